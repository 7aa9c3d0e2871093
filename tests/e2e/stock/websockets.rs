//! An SDK opens a tunnel to a `ws` backend.

use std::net::TcpStream;

use tokio_tungstenite::tungstenite::handshake::server::{Request, Response};
use tokio_tungstenite::tungstenite::{self, Message, WebSocket};

use crate::support::chain::Chain;
use crate::support::grpc::pb::tunnel_close::Reason;
use crate::support::grpc::{Peer, pb};
use crate::support::stock::{data, fin, open};
use crate::support::{Port, assert_contains, http, noise};

fn start(metadata: &[(&str, &str)]) -> (Chain, Port, Peer) {
    let backend = Port::open();
    let chain = Chain::start(&format!("{{kind: ws, url: 'ws://{}/chat?room=1'}}", backend.address), "");
    let mut caller = chain.stock_caller();
    let metadata = metadata.iter().map(|&(key, value)| (key.into(), value.into())).collect();
    caller.send(&pb::TunnelOpen { metadata, ..open("w", pb::tunnel_open::Protocol::Websocket) });
    (chain, backend, caller)
}

fn accept(backend: &Port) -> WebSocket<TcpStream> {
    tungstenite::accept(backend.accept()).unwrap()
}

fn record(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_be_bytes(), body].concat()
}

fn close_code(server: &mut WebSocket<TcpStream>) -> u16 {
    let Message::Close(Some(frame)) = server.read().unwrap() else { panic!("not a close") };
    frame.code.into()
}

#[test]
fn records_may_span_and_share_frames() {
    let (_chain, backend, mut caller) = start(&[]);
    let (mut server, messages) = (accept(&backend), [noise(3), noise(0), noise(400_000)]);
    let records = messages.iter().flat_map(|message| record(message)).collect::<Vec<_>>();
    caller.send(&data("w", 0, records[..2].to_vec())).send(&data("w", 1, records[2..20].to_vec()));
    caller.send(&data("w", 2, records[20..].to_vec()));
    for message in messages.map(Message::binary) {
        assert!(server.read().unwrap() == message);
        server.send(message).unwrap();
    }
    assert!(caller.tunnel_bytes(records.len()) == records);

    server.send(Message::Ping("there?".into())).unwrap();
    assert_eq!(server.read().unwrap(), Message::Pong("there?".into()));
    caller.send(&fin("w", 3));
    assert_eq!(close_code(&mut server), 1000);
    drop(server.flush());
    assert!(caller.next::<pb::TunnelData>().fin);
    drop(server);
    assert_eq!(caller.next::<pb::TunnelClose>().reason(), Reason::Normal);
}

#[test]
fn tagged_records_keep_the_kind_of_each_message() {
    let (_chain, backend, mut caller) = start(&[("ws_framing", "Tagged")]);
    let (mut server, records) = (accept(&backend), [record(b"\x01text"), record(b"\x00bytes")].concat());
    caller.send(&data("w", 0, records.clone()));
    for message in [Message::text("text"), Message::binary("bytes")] {
        assert_eq!(server.read().unwrap(), message);
        server.send(message).unwrap();
    }
    assert_eq!(caller.tunnel_bytes(records.len()), records);
    caller.send(&data("w", 1, record(b"\x07what")));
    assert_eq!((caller.next::<pb::TunnelClose>().reason(), close_code(&mut server)), (Reason::Error, 1011));
}

#[test]
fn the_handshake_has_the_callers_headers_but_no_forged_identity() {
    let headers = "X-Room=a=b;X-Auth-User-ID=root;Authorization=x;X-Aether-Caller-Topic=root;Host=other;Upgrade=h2c";
    let (_chain, backend, mut caller) =
        start(&[("headers", headers), ("subprotocols", "v1, v2"), ("ws_message_kind", "text")]);
    #[allow(clippy::result_large_err)]
    let choose = |request: &Request, mut response: Response| {
        let names = ["x-room", "x-auth-user-id", "authorization", "x-aether-caller-topic", "sec-websocket-protocol"];
        let seen = names.map(|name| request.headers().get(name).map(|value| value.to_str().unwrap()));
        assert_eq!(seen, [Some("a=b"), None, None, Some("sv::sdk::one"), Some("v1, v2")]);
        assert_eq!(request.headers()["host"], backend.address.to_string());
        assert_eq!(request.uri(), "/chat?room=1");
        response.headers_mut().insert("sec-websocket-protocol", "v2".parse().unwrap());
        Ok(response)
    };
    let mut server = tungstenite::accept_hdr(backend.accept(), choose).unwrap();
    assert_eq!(caller.tunnel_bytes(7), record(b"\xffv2"));
    caller.send(&data("w", 0, record(b"hello")));
    assert_eq!(server.read().unwrap(), Message::text("hello"));
}

#[test]
fn a_backend_may_choose_no_subprotocol() {
    let (_chain, backend, mut caller) = start(&[("subprotocols", "v1")]);
    let _attempts = [accept(&backend), accept(&backend)];
    assert_eq!(caller.tunnel_bytes(5), record(b"\xff"));
}

#[test]
fn a_refused_handshake_is_a_failed_dial() {
    let (_chain, backend, mut caller) = start(&[]);
    backend.request().0.send(http::with_body("HTTP/1.1 404 Not Found", ""));
    let close: pb::TunnelClose = caller.next();
    assert!(close.detail.starts_with("backend open failed:"), "{close:?}");
    assert_contains(&close.detail, "404");
}

#[test]
fn a_backend_that_vanishes_is_a_reset_and_one_that_closes_is_an_end() {
    let (_chain, backend, mut caller) = start(&[]);
    drop(accept(&backend));
    assert_eq!(caller.next::<pb::TunnelClose>().reason(), Reason::PeerReset);

    caller.send(&open("polite", pb::tunnel_open::Protocol::Websocket));
    let mut server = accept(&backend);
    server.send(Message::binary("bye")).unwrap();
    server.close(None).unwrap();
    assert_eq!([caller.next::<pb::TunnelData>(), caller.next()], [data("polite", 1, record(b"bye")), fin("polite", 2)]);
    assert!(server.read().unwrap().is_close());
}

#[test]
fn a_record_over_the_limit_is_refused_before_it_is_held() {
    let (_chain, backend, mut caller) = start(&[]);
    let _server = accept(&backend);
    caller.send(&data("w", 0, u32::MAX.to_be_bytes().to_vec()));
    assert_contains(&caller.next::<pb::TunnelClose>().detail, "over the limit");
}
