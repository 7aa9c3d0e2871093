//! gRPC, and other HTTP/2, to a backend. The test plays both ends frame by frame.

use std::io::{Read, Write};
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, Request, Response};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::WebPkiClientVerifier;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use crate::support::chain::Chain;
use crate::support::grpc::RUNTIME;
use crate::support::http::{Connection, GET};
use crate::support::pki::Ca;
use crate::support::{Folder, PATIENCE, Port, assert_contains, noise};

fn wait<T>(work: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, work).await }).unwrap()
}

/// A call as the backend has it.
struct Served {
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
    /// The number of its connection.
    connection: usize,
}

impl Served {
    fn answer(&mut self) -> SendStream<Bytes> {
        self.respond.send_response(head().body(()).unwrap(), false).unwrap()
    }
}

fn head() -> http::response::Builder {
    Response::builder().header("content-type", "application/grpc")
}

fn status(code: &str) -> HeaderMap {
    HeaderMap::from_iter([("grpc-status".parse().unwrap(), code.parse().unwrap())])
}

/// It takes one stream at a time on each connection, and says GOAWAY after a call to `/last`.
async fn serve(socket: impl AsyncRead + AsyncWrite + Unpin, connection: usize, calls: mpsc::Sender<Served>) {
    let mut server = h2::server::Builder::new().max_concurrent_streams(1).handshake(socket).await.unwrap();
    while let Some(Ok((request, respond))) = server.accept().await {
        if request.uri().path() == "/last" {
            server.graceful_shutdown();
        }
        drop(calls.send(Served { request, respond, connection }));
    }
}

struct Rig {
    chain: Chain,
    client: SendRequest<Bytes>,
    calls: mpsc::Receiver<Served>,
}

impl Rig {
    fn start(scheme: &str, keys: &str, tls: Option<TlsAcceptor>) -> Self {
        let listener = wait(TcpListener::bind("127.0.0.1:0")).unwrap();
        let chain = Chain::start(&format!("{{url: '{scheme}://{}', {keys}}}", listener.local_addr().unwrap()), "");
        let (sender, calls) = mpsc::channel();
        RUNTIME.spawn(async move {
            for number in 0.. {
                let (socket, _) = listener.accept().await.unwrap();
                socket.set_nodelay(true).unwrap();
                match &tls {
                    Some(tls) => tokio::spawn(serve(tls.accept(socket).await.unwrap(), number, sender.clone())),
                    None => tokio::spawn(serve(socket, number, sender.clone())),
                };
            }
        });
        let socket = wait(TcpStream::connect(chain.http())).unwrap();
        let mut builder = h2::client::Builder::new();
        let (client, connection) = wait(builder.initial_connection_window_size(1 << 30).handshake(socket)).unwrap();
        RUNTIME.spawn(connection);
        Self { chain, client, calls }
    }

    fn plain() -> Self {
        Self::start("http", "", None)
    }

    fn call(&mut self, path: &str) -> (ResponseFuture, SendStream<Bytes>, Served) {
        let request = Request::post(format!("http://test{path}")).header("content-type", "application/grpc+proto");
        let request = request.header("te", "trailers").header("key-bin", "AAEC").body(()).unwrap();
        let (response, upload) = wait(self.client.clone().ready()).unwrap().send_request(request, false).unwrap();
        (response, upload, self.next())
    }

    fn next(&self) -> Served {
        self.calls.recv_timeout(PATIENCE).unwrap()
    }

    /// A whole call. Returns the number of its connection.
    fn unary(&mut self, path: &str) -> usize {
        let (response, mut upload, mut served) = self.call(path);
        upload.send_data("ask".into(), true).unwrap();
        assert_eq!(rest(served.request.body_mut()).unwrap(), b"ask");
        let mut download = served.answer();
        download.send_data("answer".into(), false).unwrap();
        download.send_trailers(status("0")).unwrap();
        let mut body = wait(response).unwrap().into_body();
        assert_eq!(rest(&mut body).unwrap(), b"answer");
        assert_eq!(wait(body.trailers()).unwrap(), Some(status("0")));
        served.connection
    }
}

fn piece(body: &mut RecvStream) -> Option<Result<Bytes, h2::Error>> {
    let piece = wait(body.data())?;
    Some(piece.inspect(|piece| body.flow_control().release_capacity(piece.len()).unwrap()))
}

fn rest(body: &mut RecvStream) -> Result<Vec<u8>, h2::Error> {
    Ok(std::iter::from_fn(|| piece(body)).collect::<Result<Vec<_>, _>>()?.concat())
}

#[test]
fn a_call_takes_turns_and_ends_with_its_trailers_while_the_client_still_talks() {
    let mut rig = Rig::plain();
    let (response, mut upload, mut served) = rig.call("/lab.Echo/Chat");
    let seen = ["key-bin", "te", "x-aether-caller-topic"].map(|name| served.request.headers()[name].clone());
    assert_eq!(seen, ["AAEC", "trailers", "sv::web::one"]);
    let mut download = served.answer();
    let mut body = wait(response).unwrap().into_body();
    for turn in ["one", "two", "three"] {
        upload.send_data(turn.into(), false).unwrap();
        download.send_data(piece(served.request.body_mut()).unwrap().unwrap(), false).unwrap();
        assert_eq!(piece(&mut body).unwrap().unwrap(), turn);
    }
    download.send_trailers(status("9")).unwrap();
    assert_eq!(rest(&mut body).unwrap(), b"");
    assert_eq!(wait(body.trailers()).unwrap(), Some(status("9")));
    drop((upload, body));
    rig.chain.wait_idle();
}

#[test]
fn a_reply_of_trailers_only_is_one_frame_at_the_client_too() {
    let mut rig = Rig::plain();
    let (response, _upload, mut served) = rig.call("/lab.Echo/Miss");
    served.respond.send_response(head().header("grpc-status", "5").body(()).unwrap(), true).unwrap();
    let response = wait(response).unwrap();
    assert_eq!(response.headers()["grpc-status"], "5");
    assert!(response.body().is_end_stream());
}

#[test]
fn a_cancelled_call_does_not_look_finished_at_the_backend() {
    let mut rig = Rig::plain();
    let (_response, mut upload, mut served) = rig.call("/lab.Echo/Wait");
    upload.send_reset(Reason::CANCEL);
    assert!(rest(served.request.body_mut()).is_err());
}

#[test]
fn a_stalled_call_holds_up_no_other_and_loses_none_of_its_messages() {
    let mut rig = Rig::plain();
    let (stalled, _upload, mut served) = rig.call("/lab.Echo/Flood");
    let (mut download, all) = (served.answer(), Bytes::from(noise(6 << 20)));
    let (tiny, bulk) = all.split_at(1 << 20);
    for message in tiny.chunks(300).chain([bulk]) {
        download.send_data(all.slice_ref(message), false).unwrap();
    }
    download.send_trailers(status("0")).unwrap();
    rig.unary("/lab.Echo/Shout");
    assert!(rest(wait(stalled).unwrap().body_mut()).unwrap() == all);
}

#[test]
fn a_connection_is_used_again_until_its_goaway() {
    let mut rig = Rig::plain();
    assert_eq!(["/a", "/b", "/last", "/c"].map(|path| rig.unary(path)), [0, 0, 0, 1]);
}

#[test]
fn a_stream_that_the_backend_refuses_is_sent_again_with_its_body() {
    let mut rig = Rig::plain();
    rig.unary("/warm");
    let (response, mut upload, mut refused) = rig.call("/lab.Echo/Shout");
    upload.send_data("first ".into(), false).unwrap();
    piece(refused.request.body_mut());
    refused.respond.send_reset(Reason::REFUSED_STREAM);
    let mut again = rig.next();
    upload.send_data("second".into(), true).unwrap();
    assert_eq!(rest(again.request.body_mut()).unwrap(), b"first second");
    again.answer().send_trailers(status("0")).unwrap();
    assert_eq!(wait(response).unwrap().status(), 200);
}

#[test]
fn https_agrees_on_http2_and_shows_its_certificates() {
    let (ca, folder) = (Ca::new("private"), Folder::new());
    let (server, client) = (ca.issue("backend", 600), ca.issue("sidecar", 600));
    let mut roots = rustls::RootCertStore::empty();
    roots.add(ca.0.der().clone()).unwrap();
    #[allow(deprecated, reason = "the product has no other provider")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
    let key = PrivatePkcs8KeyDer::from(server.key.serialize_der()).into();
    let config = rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let config = config.with_client_cert_verifier(verifier);
    let mut config = config.with_single_cert(vec![server.certificate.der().clone()], key).unwrap();
    config.alpn_protocols = vec![b"h2".into()];
    let files =
        [("ca_file", ca.0.pem()), ("cert_file", client.certificate.pem()), ("key_file", client.key.serialize_pem())];
    let keys = files.map(|(key, pem)| format!("{key}: '{}'", folder.write(key, pem).display())).join(", ");
    Rig::start("https", &format!("tls: {{{keys}}}"), Some(Arc::new(config).into())).unary("/lab.Echo/Shout");
}

#[test]
fn an_h2c_backend_gets_plain_requests_and_its_reset_never_ends_a_body() {
    let rig = Rig::start("h2c", "host_header: wiki", None);
    let mut client = rig.chain.client(GET);
    let mut served = rig.next();
    assert_eq!(served.request.uri(), "http://wiki/");
    let mut download = served.respond.send_response(Response::new(()), false).unwrap();
    download.send_data("half".into(), false).unwrap();
    let head = client.head();
    download.send_reset(Reason::NO_ERROR);
    assert!(client.finish(head).is_err());
}

#[test]
fn an_h2c_backend_invites_an_upload() {
    let rig = Rig::start("h2c", "", None);
    let mut client =
        rig.chain.client("PUT / HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ncontent-length: 300000\r\n\r\n");
    let mut served = rig.next();
    assert_eq!(served.request.headers()["expect"], "100-continue");
    served.respond.send_informational(Response::builder().status(100).body(()).unwrap()).unwrap();
    assert_eq!(client.receive().status(), 100);
    client.send(noise(300_000));
    assert!(rest(served.request.body_mut()).unwrap() == noise(300_000));
}

#[test]
fn a_backend_without_http2_is_named_as_such() {
    let backend = Port::open();
    let chain = Chain::start(&format!("{{url: 'h2c://{}'}}", backend.address), "");
    let mut client: Connection = chain.client(GET);
    let mut server = backend.accept();
    server.read_exact(&mut [0; 24]).unwrap();
    server.write_all(b"HTTP/1.1 400 Bad Request\r\ncontent-length: 0\r\n\r\n").unwrap();
    assert_contains(&client.receive().text(), "did not answer in HTTP/2");
}
