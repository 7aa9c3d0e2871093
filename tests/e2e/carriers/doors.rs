//! No carrier is a weaker door than gRPC.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};

use tokio_tungstenite::tungstenite::{self, Message, WebSocket};

use super::{Site, echoing, link};
use crate::support::chain::http_backend;
use crate::support::{Folder, Sidecar, assert_contains, dial, http, read_to_end, wait_until};

const UPGRADE: &str = "GET / HTTP/1.1\r\nhost: gateway\r\nconnection: upgrade\r\nupgrade: websocket\r\n\
                       sec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n";
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

fn websocket(address: SocketAddr) -> WebSocket<TcpStream> {
    tungstenite::client(format!("ws://{address}/"), dial(address)).unwrap().0
}

fn with_key(site: &Site, address: &str, key: &str) -> Sidecar {
    let yaml = format!(
        "gateway: {{address: '{address}', api_key: '{key}', tls: {{ca_file: '{}'}}}}\n\
         service: {{implementation: api, specifier: one}}\n\
         terminator: {{enabled: true, backends: [{}]}}",
        site.gateway.folder.path("state/ca.pem").display(),
        http_backend(echoing(), "")
    );
    Sidecar::spawn(&Folder::new(), &yaml, |_| {})
}

#[test]
fn a_page_a_plain_request_and_a_huge_head_are_refused() {
    let site = Site::start();
    assert_eq!(http::ask(site.tcp, format!("{UPGRADE}\r\n")).status(), 101);
    for origin in ["https://evil.example", "null", ""] {
        assert_eq!(http::ask(site.tcp, format!("{UPGRADE}Origin: {origin}\r\n\r\n")).status(), 403);
    }
    let plain = http::get(site.tcp, "/");
    assert_eq!(plain.status(), 426);
    assert_contains(&plain.text(), "pass the Upgrade and Connection headers on");
    let mut socket = dial(site.tcp);
    let _ = write!(socket, "{UPGRADE}x: {}\r\n\r\n", "x".repeat(20_000));
    assert!(!read_to_end(socket).unwrap_or_default().starts_with(b"HTTP/1.1 101"));
}

#[test]
fn a_websocket_holds_the_same_tls_and_nothing_else() {
    let site = Site::start();
    let nested = format!("{UPGRADE}\r\n").into_bytes();
    for message in [Message::binary(HTTP2_PREFACE), Message::binary(nested), Message::text("hello")] {
        let mut socket = websocket(site.tcp);
        socket.send(message).unwrap();
        // All that may come back is the alert that ends a TLS handshake.
        while let Ok(Message::Binary(answer)) = socket.read() {
            assert_eq!(answer[0], 21, "{answer:?}");
        }
    }
    let mut oversized = websocket(site.tcp).into_inner();
    oversized.write_all(&[&[0x82, 0xff][..], &(1_u64 << 30).to_be_bytes(), &[0; 4]].concat()).unwrap();
    drop(read_to_end(oversized));
    site.gateway.wait_log("Message too long");
}

#[test]
fn strangers_on_websockets_are_held_within_the_lobby_and_a_node_still_gets_in() {
    let site = Site::start();
    let before = site.gateway.peak_memory();
    let half_sent = [&[0x82, 0xff][..], &(128_u64 << 10).to_be_bytes(), &[0; 4], &[0; 120 << 10]].concat();
    let strangers: Vec<_> = (0..600)
        .map(|_| websocket(site.tcp).into_inner())
        .inspect(|mut socket| drop(socket.write_all(&half_sent)))
        .collect();
    let _node = site.node(&[format!("ws://{}", site.tcp)], echoing());
    assert!(site.gateway.peak_memory() - before < 40 << 20);
    drop(read_to_end(&strangers[0]));
}

#[test]
fn each_carrier_asks_for_the_credential_and_others_failures_do_not_hold_up_a_good_one() {
    let site = Site::start();
    for address in [format!("ws://{}", site.tcp), format!("wss://{}", site.tcp), format!("quic://{}", site.udp)] {
        let wrong: Vec<_> = (0..6).map(|_| with_key(&site, &address, "wrong")).collect();
        wait_until("the throttle", || wrong.iter().any(|node| !node.logged("throttled").is_empty()));
        assert!(wrong.iter().all(|node| link(node)["state"] != "up"));
        let mut good = with_key(&site, &address, "sesame").ready();
        site.assert_echoes(10);
        good.signal(rustix::process::Signal::TERM);
        good.wait_exit();
    }
}
