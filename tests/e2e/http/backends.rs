//! How the terminator reaches a backend, and when it reuses a connection.

use std::os::unix::net::UnixListener;
use std::sync::Arc;

use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::support::chain::{Chain, initiator_yaml, terminator_yaml};
use crate::support::http::{self, Connection, GET, POST};
use crate::support::{Folder, Port, Sidecar, wait_for};

/// A connection that has served one request, and is in the pool.
fn pooled(chain: &Chain, backend: &Port) -> Connection {
    let mut client = chain.client(GET);
    let (mut server, _) = backend.request();
    server.send(http::ok(""));
    assert_eq!(client.receive().status(), 200);
    server
}

#[test]
fn a_connection_that_the_backend_closed_while_idle_costs_no_request() {
    let (chain, backend) = Chain::to_http("");
    let mut idle = pooled(&chain, &backend);
    idle.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    idle.wait_closed();
    let mut client = chain.client(http::with_body(POST, "once"));
    backend.request().0.send(http::ok("done"));
    assert_eq!(client.receive().text(), "done");
}

#[test]
fn a_get_is_sent_again_when_a_kept_connection_dies_under_it() {
    let (chain, backend) = Chain::to_http("");
    let mut kept = pooled(&chain, &backend);
    let mut client = chain.client(GET);
    kept.receive();
    drop(kept);
    backend.request().0.send(http::ok("second try"));
    assert_eq!(client.receive().text(), "second try");
}

#[test]
fn a_post_is_never_sent_twice() {
    let (chain, backend) = Chain::to_http("");
    let mut kept = pooled(&chain, &backend);
    let mut client = chain.client(http::with_body(POST, "once"));
    // If this machine was slow, the terminator found the kept connection too old for a POST.
    assert_eq!(kept.try_receive().unwrap_or_else(|_| backend.request().1).text(), "once");
    drop(kept);
    client.receive().assert_failure(502, "UPSTREAM_RESET", "did not answer");
    assert!(backend.try_accept().is_none());
}

#[test]
fn bytes_after_a_response_never_answer_the_next_request() {
    let (chain, backend) = Chain::to_http("");
    let mut client = chain.client(GET);
    let (mut server, _) = backend.request();
    server.send([http::ok("first"), http::ok("stray")].concat());
    assert_eq!(client.receive().text(), "first");
    client.send(GET);
    backend.request().0.send(http::ok("second"));
    assert_eq!(client.receive().text(), "second");
}

#[test]
fn a_url_may_have_a_base_path_and_a_password() {
    let backend = Port::open();
    let chain = Chain::start(&format!("{{url: 'http://ann:secret@{}/base/'}}", backend.address), "");
    let _client = chain.client("GET /a?b HTTP/1.1\r\nhost: test\r\nauthorization: mine\r\n\r\n");
    let (_, request) = backend.request();
    assert_eq!(request.line, "GET /base/a?b HTTP/1.1");
    assert_eq!(request.header("authorization"), Some("Basic YW5uOnNlY3JldA=="));
}

#[test]
fn a_backend_may_be_a_unix_socket() {
    let folder = Folder::new();
    let listener = UnixListener::bind(folder.path("api.sock")).unwrap();
    listener.set_nonblocking(true).unwrap();
    let chain = Chain::start(&format!("{{url: 'unix://{}'}}", folder.path("api.sock").display()), "");
    let mut client = chain.client(GET);
    let (socket, _) = wait_for("a connection", || listener.accept().ok());
    socket.set_nonblocking(false).unwrap();
    let mut server = Connection::new(socket);
    assert_eq!(server.receive().line, "GET / HTTP/1.1");
    server.send(http::ok("local"));
    assert_eq!(client.receive().text(), "local");
}

#[test]
fn an_https_backend_must_have_a_trusted_certificate_for_its_name() {
    let (backend, folder) = (Port::open(), Folder::new());
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let other = rcgen::generate_simple_self_signed(["elsewhere.test".into()]).unwrap();
    let unknown = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let roots = folder.write("roots.pem", issued.cert.pem() + &other.cert.pem());
    let (chain, _) = Chain::to_http("");
    let yaml = terminator_yaml(chain.hub(), &format!("{{url: 'https://{}'}}", backend.address));
    let _terminator = Sidecar::spawn(&folder, &yaml.replace("implementation: api", "implementation: tls"), |command| {
        command.env("SSL_CERT_FILE", roots);
    })
    .ready();
    chain.initiator.reload(&initiator_yaml(chain.hub(), "routes: [{topic: 'sv::tls::one'}]"));
    let serve = |identity: &rcgen::CertifiedKey<rcgen::KeyPair>| {
        let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
        #[allow(deprecated, reason = "the product has no other provider")]
        let config = ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let config = config.with_single_cert(vec![identity.cert.der().clone()], key.into()).unwrap();
        let mut client = chain.client(GET);
        let session = ServerConnection::new(Arc::new(config)).unwrap();
        let mut server = Connection::new(StreamOwned::new(session, backend.accept()));
        if server.try_receive().is_ok() {
            server.send("HTTP/1.1 200 OK\r\ncontent-length: 6\r\nconnection: close\r\n\r\nsecure");
        }
        drop(server);
        client.receive()
    };
    assert_eq!(serve(&issued).text(), "secure");
    serve(&other).assert_failure(502, "DIAL_FAILED", "certificate");
    serve(&unknown).assert_failure(502, "DIAL_FAILED", "certificate");
}
