//! Clients that speak HTTP/2 without TLS.

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, RecvStream, SendStream};
use http::{Request, Response};

use crate::support::chain::{Chain, tcp_backend};
use crate::support::grpc::RUNTIME;
use crate::support::http::{CHUNKED_OK, Connection, chunk, ok};
use crate::support::{PATIENCE, Port};

fn wait<T>(work: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, work).await }).unwrap()
}

struct Client(SendRequest<Bytes>);

impl Client {
    fn open(chain: &Chain) -> Self {
        let socket = wait(tokio::net::TcpStream::connect(chain.http())).unwrap();
        let (sender, connection) = wait(h2::client::handshake(socket)).unwrap();
        RUNTIME.spawn(connection);
        Self(sender)
    }

    fn start(&mut self, head: http::request::Builder, ends: bool) -> (ResponseFuture, SendStream<Bytes>) {
        self.0 = wait(self.0.clone().ready()).unwrap();
        self.0.send_request(head.body(()).unwrap(), ends).unwrap()
    }
}

fn body(response: &mut Response<RecvStream>) -> Result<Vec<u8>, h2::Error> {
    let pieces: Result<Vec<_>, _> = std::iter::from_fn(|| wait(response.body_mut().data())).collect();
    pieces.map(|pieces| pieces.concat())
}

#[test]
fn requests_share_a_connection_and_reach_the_backend_as_http_1() {
    let (chain, backend) = Chain::to_http("");
    let mut client = Client::open(&chain);
    let (slow, _) =
        client.start(Request::get("http://test/slow").header("cookie", "a=1").header("cookie", "b=2"), true);
    let (mut slow_server, request) = backend.request();
    assert_eq!((request.line.as_str(), request.header("cookie")), ("GET /slow HTTP/1.1", Some("a=1; b=2")));

    let (quick, mut upload) = client.start(Request::post("http://test/quick").header("te", "trailers"), false);
    upload.send_data("up".into(), true).unwrap();
    let (mut server, request) = backend.request();
    assert_eq!(request.text(), "up");
    server.send(CHUNKED_OK).send("4\r\ndown\r\n0\r\ngrpc-status: 0\r\n\r\n");
    let mut response = wait(quick).unwrap();
    assert_eq!(body(&mut response).unwrap(), b"down");
    assert_eq!(wait(response.body_mut().trailers()).unwrap().unwrap()["grpc-status"], "0");

    slow_server.send(ok("late"));
    assert_eq!(body(&mut wait(slow).unwrap()).unwrap(), b"late");
}

#[test]
fn an_upload_that_is_reset_never_looks_whole() {
    let (chain, backend) = Chain::to_http("");
    let mut client = Client::open(&chain);
    for (reason, answered) in [Reason::CANCEL, Reason::NO_ERROR].into_iter().flat_map(|why| [(why, false), (why, true)])
    {
        let (response, mut upload) = client.start(Request::post("http://test/"), false);
        upload.send_data("half".into(), false).unwrap();
        let mut server = Connection::new(backend.accept());
        let head = server.head();
        server.chunk().unwrap();
        let _response = if answered {
            server.send(CHUNKED_OK);
            Ok(wait(response).unwrap())
        } else {
            Err(response)
        };
        upload.send_reset(reason);
        assert!(server.finish(head).is_err(), "{reason}, answered: {answered}");
    }
}

#[test]
fn a_response_that_is_cut_resets_only_its_stream() {
    let (chain, backend) = Chain::to_http("");
    let mut client = Client::open(&chain);
    for is_whole in [false, true] {
        let (response, _) = client.start(Request::get("http://test/"), true);
        let (mut server, _) = backend.request();
        server.send(CHUNKED_OK).send(chunk("some"));
        let mut response = wait(response).unwrap();
        server.send(if is_whole { chunk("") } else { Vec::new() });
        drop(server);
        assert_eq!(body(&mut response).is_ok(), is_whole);
    }
}

#[test]
fn an_offer_to_upgrade_to_h2c_is_served_as_plain_http() {
    let (chain, backend) = Chain::to_http("");
    let offer = "connection: Upgrade, HTTP2-Settings\r\nupgrade: h2c\r\nhttp2-settings: AAMAAABk";
    let mut client = chain.client(format!("GET / HTTP/1.1\r\nhost: test\r\n{offer}\r\n\r\n"));
    let (mut server, request) = backend.request();
    assert_eq!(["connection", "upgrade", "http2-settings"].map(|name| request.header(name)), [None; 3]);
    server.send(ok("plain"));
    assert_eq!(client.receive().text(), "plain");
}

#[test]
fn connect_is_refused_because_a_reset_would_look_like_an_end() {
    let backend = Port::open();
    let chain = Chain::start(&tcp_backend(backend.address, ""), "connect: {enabled: true}");
    let (response, _upload) = Client::open(&chain).start(Request::connect("db:1"), false);
    assert_eq!(wait(response).unwrap().status(), 505);
}
