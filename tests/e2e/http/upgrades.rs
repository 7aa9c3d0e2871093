//! Connections that switch to another protocol.

use std::net::TcpStream;
use std::thread;

use tokio_tungstenite::tungstenite::{self, Message};

use crate::support::chain::{Chain, http_backend};
use crate::support::http::{self, GET};
use crate::support::{Port, assert_joined, assert_reset, converse, dial, noise, reset};

fn asking_for(protocol: &str, path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nhost: test\r\nconnection: keep-alive, Upgrade\r\nupgrade: {protocol}\r\n\r\n")
}

fn switching_to(protocol: &str) -> String {
    format!("HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: {protocol}\r\n\r\n")
}

/// The client's and the backend's end.
fn upgraded(chain: &Chain, backend: &Port) -> (TcpStream, TcpStream) {
    let mut client = chain.client(asking_for("websocket", "/"));
    let (mut server, _) = backend.request();
    server.send(switching_to("websocket"));
    assert_eq!(client.head().status(), 101);
    (client.0.into_inner(), server.0.into_inner())
}

#[test]
fn a_websocket_client_reaches_an_http_backend() {
    let (chain, backend) = Chain::to_http("");
    let server = thread::spawn(move || {
        let mut socket = tungstenite::accept(backend.accept()).unwrap();
        let message = socket.read().unwrap();
        socket.send(message).unwrap();
    });
    let (mut client, _) = tungstenite::client("ws://test/chat", dial(chain.http())).unwrap();
    client.send(Message::text("hello")).unwrap();
    assert_eq!(client.read().unwrap(), Message::text("hello"));
    server.join().unwrap();
}

#[test]
fn an_upgrade_has_the_backends_rules_and_identity_headers() {
    let (chain, backend) = Chain::to_http("allow_paths: [/chat], allow_upgrades: [spdy/3.1]");
    http::ask(chain.http(), asking_for("SPDY/3.1", "/admin")).assert_failure(403, "ACL_DENIED", "allow_paths");
    let mut client = chain.client(asking_for("websocket, SPDY/3.1", "/chat") + "eager");
    let (mut server, request) = backend.request();
    assert_eq!(["upgrade", "x-auth-user-id"].map(|name| request.header(name)), ["SPDY/3.1", "sv::web::one"].map(Some));
    server.send(switching_to("SPDY/3.1") + "first");
    assert_eq!(client.head().header("upgrade"), Some("SPDY/3.1"));
    assert_eq!([server.exactly(5).unwrap(), client.exactly(5).unwrap()], [b"eager", b"first"]);
}

#[test]
fn an_upgrade_that_the_backend_declines_opens_no_way_past_the_rules() {
    let (chain, backend) = Chain::to_http("allow_paths: [/chat]");
    let mut client = chain.client(asking_for("websocket", "/chat") + GET);
    let (mut server, _) = backend.request();
    server.send(http::with_body("HTTP/1.1 426 Upgrade Required", "no"));
    assert_eq!(client.receive().status(), 426);
    client.receive().assert_failure(403, "ACL_DENIED", "allow_paths");
}

#[test]
fn an_upgraded_connection_has_no_size_limit_and_passes_half_closes() {
    let (chain, backend) = Chain::to_http("max_body_bytes: 1000");
    let (client, server) = upgraded(&chain, &backend);
    let echo = thread::spawn(move || std::io::copy(&mut &server, &mut &server).unwrap());
    let bytes = noise(5 << 20);
    assert!(converse(&client, &bytes).unwrap() == bytes);
    echo.join().unwrap();
    chain.wait_idle();
}

#[test]
fn a_reset_of_an_upgraded_connection_arrives_as_one() {
    let (chain, backend) = Chain::to_http("");
    for by_client in [true, false] {
        let (client, server) = upgraded(&chain, &backend);
        assert_joined(&client, &server);
        let (resets, hears) = if by_client { (client, server) } else { (server, client) };
        reset(resets);
        assert_reset(hears);
    }
}

#[test]
fn a_quiet_upgraded_connection_ends_at_the_idle_timeout() {
    let backend = Port::open();
    let chain = Chain::start(&http_backend(backend.address, ""), "stream_idle_timeout_ms: 1000");
    let (client, server) = upgraded(&chain, &backend);
    assert_reset(client);
    assert_reset(server);
}
