//! Whatever callers and backends make the terminator keep, it stays under its ceiling and serves somebody else.

#![cfg(target_os = "linux")]

use std::io::Write;
use std::net::TcpStream;
use std::sync::mpsc;
use std::time::Duration;

use tokio_tungstenite::tungstenite;

use super::Served;
use crate::support::grpc::pb::tunnel_open::Protocol;
use crate::support::grpc::{Peer, pb};
use crate::support::http::{self, Connection};
use crate::support::stock::{open, request};
use crate::support::{serve, wait_until};

const BUDGET: usize = 8 << 20;
/// Each test's load would take several times the ceiling if it were not charged.
const COUNT: usize = 400;

struct Load {
    served: Served,
    hog: Peer,
    at_start: f64,
    /// The backend's sockets, which stay open here.
    played: mpsc::Receiver<TcpStream>,
}

impl Load {
    /// `play` does the backend's part on each connection to a backend of this kind.
    fn start(kind: &str, play: fn(&TcpStream)) -> Self {
        let (done, played) = mpsc::channel();
        let address = serve(move |socket| {
            socket.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
            play(&socket);
            drop(done.send(socket));
        });
        let well = http::backend(|_| http::ok("well"));
        let backends = format!(
            "{{name: well, url: 'http://{well}', allow_paths: [/well]}}, {{kind: {kind}, url: '{kind}://{address}'}}"
        );
        let served = Served::start(&backends, &format!("limits: {{buffer_bytes: {BUDGET}}}\n"));
        let mut hog = served.caller("hog");
        hog.call(&request("warm", "GET", "/well")).unwrap();
        Self { at_start: served.terminator.metric("process_resident_memory_bytes", &[]), served, hog, played }
    }

    fn requests(&mut self, head: &pb::ProxyHttpRequest) {
        for number in 0..COUNT {
            self.hog.send(&pb::ProxyHttpRequest { request_id: number.to_string(), ..head.clone() });
        }
    }

    fn tunnels(&mut self, open: &pb::TunnelOpen) {
        for number in 0..COUNT {
            self.hog.send(&pb::TunnelOpen { tunnel_id: number.to_string(), ..open.clone() });
        }
    }

    fn assert_contained(mut self) {
        // Whatever its answer, all that was sent before it has arrived.
        self.hog.send(&request("last", "GET", "/well"));
        while self.hog.next::<pb::ProxyHttpResponse>().request_id != "last" {}
        let terminator = &self.served.terminator;
        let mut peak = 0.0f64;
        let mut held = Vec::new();
        wait_until("the backend to have done its part", || {
            peak = peak.max(terminator.metric("process_resident_memory_bytes", &[]));
            held.extend(self.played.try_iter());
            self.played.recv_timeout(Duration::from_millis(1200)).map(|socket| held.push(socket)).is_err()
        });
        assert!(!held.is_empty(), "no work reached the backend");
        let growth = (peak.max(terminator.metric("process_resident_memory_bytes", &[])) - self.at_start) as usize;
        assert!(growth < BUDGET * 3 / 2 + (8 << 20), "it grew by {} MiB", growth >> 20);
        assert_eq!(self.served.caller("other").call(&request("1", "GET", "/well")).unwrap().body, "well");
    }
}

/// Answers a request. The terminator may close the connection at any time.
fn answer(mut socket: &TcpStream, parts: &[&[u8]]) {
    if Connection::new(socket).try_receive().is_ok() {
        drop(socket.write_all(&parts.concat()));
    }
}

#[test]
fn large_heads_that_are_never_answered() {
    let mut load = Load::start("http", |_| {});
    let headers = vec![pb::MapEntry { key: "Large".into(), value: vec![b'a'; 120_000].into() }];
    load.requests(&pb::ProxyHttpRequest { headers, ..request("", "GET", "/") });
    load.assert_contained();
}

#[test]
fn heads_of_many_small_fields() {
    let mut load = Load::start("http", |_| {});
    let headers = (0..1000).map(|name| pb::MapEntry { key: format!("{name:x}").into(), value: "".into() }).collect();
    load.requests(&pb::ProxyHttpRequest { headers, ..request("", "GET", "/") });
    load.assert_contained();
}

#[test]
fn half_sent_response_heads() {
    let mut load = Load::start("http", |socket| answer(socket, &[b"HTTP/1.1 200 OK\r\nlarge: ", &[b'a'; 120_000]]));
    load.requests(&request("", "GET", "/"));
    load.assert_contained();
}

#[test]
fn response_heads_of_many_small_fields_whose_bodies_never_come() {
    let mut load = Load::start("http", |socket| {
        let fields: String = (0..1000).map(|name| format!("{name:x}:\r\n")).collect();
        answer(socket, &[b"HTTP/1.1 200 OK\r\ncontent-length: 1\r\n", fields.as_bytes(), b"\r\n"]);
    });
    load.requests(&request("", "GET", "/"));
    load.assert_contained();
}

#[test]
fn bodies_that_stop_half_way() {
    let mut load = Load::start("http", |socket| {
        answer(socket, &[b"HTTP/1.1 200 OK\r\ncontent-length: 1000000\r\n\r\n", &vec![0; 300_000]]);
    });
    load.requests(&request("", "GET", "/"));
    load.assert_contained();
}

#[test]
fn opens_with_much_metadata() {
    let mut load = Load::start("tcp", |_| {});
    let metadata = (0..1000).map(|key| (format!("{key:x}"), "v".into())).collect();
    load.tunnels(&pb::TunnelOpen { metadata, ..open("", Protocol::Tcp) });
    load.assert_contained();
}

#[test]
fn websocket_messages_that_are_never_finished() {
    let mut load = Load::start("ws", |mut socket| {
        if tungstenite::accept(socket).is_ok() {
            let binary_frame_of_a_megabyte = [&[0x82, 127][..], &1_000_000u64.to_be_bytes()].concat();
            drop(socket.write_all(&[binary_frame_of_a_megabyte, vec![0; 300_000]].concat()));
        }
    });
    load.tunnels(&open("", Protocol::Websocket));
    load.assert_contained();
}
