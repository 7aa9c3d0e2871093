//! The ways to a gateway: each carrier, proxies, and moving between addresses.

mod doors;
mod moving;
mod paths;
mod proxies;
mod quic;

use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::chain::{GATEWAY_PORT, HTTP_PORT, http_backend, tcp_backend};
use crate::support::{Folder, Sidecar, echo, http, noise, wait_until};

const QUIC_PORT: &str = "embedded_gateway.quic";
const NODE: &str = "sv::api::one";

/// A gateway that enrolls, with an initiator that calls its node.
struct Site {
    gateway: Sidecar,
    tcp: SocketAddr,
    udp: SocketAddr,
}

fn gateway_file(listen: &str, quic: bool, advertise: &str) -> String {
    format!(
        "
        embedded_gateway:
          enabled: true
          listen: '{listen}'
          quic: {quic}
          api_keys: [{{key: sesame, identities: ['*']}}]
          enrollment: {{state_dir: state, advertise: [{advertise}]}}
        initiator:
          enabled: true
          listen: {{bind: '127.0.0.1:0'}}
          target: {{topic: 'sv::api'}}
          timeout_ms: 2m
          forwards: [{{listen: '127.0.0.1:0'}}]
        "
    )
}

fn quoted(addresses: &[String]) -> String {
    addresses.iter().map(|address| format!("'{address}',")).collect()
}

impl Site {
    fn start() -> Self {
        let gateway = Sidecar::start(&gateway_file("127.0.0.1:0", true, ""));
        Self { tcp: gateway.address(GATEWAY_PORT), udp: gateway.address(QUIC_PORT), gateway }
    }

    fn token(&self, addresses: &[String]) -> String {
        self.gateway.reload(&gateway_file("127.0.0.1:0", true, &quoted(addresses)));
        run(self.gateway.command("token").arg(NODE))
    }

    /// It has the addresses from its token alone.
    #[track_caller]
    fn node(&self, addresses: &[String], backend: SocketAddr) -> Sidecar {
        Sidecar::start(&node_file(&self.token(addresses), backend))
    }

    fn http(&self) -> SocketAddr {
        self.gateway.address(HTTP_PORT)
    }

    fn forward(&self) -> SocketAddr {
        self.gateway.address("initiator.forwards[0].listen")
    }

    #[track_caller]
    fn assert_echoes(&self, length: usize) {
        let response = http::ask(self.http(), http::with_body(http::POST, noise(length)));
        assert!(response.body == noise(length), "{}", response.line);
    }
}

fn node_file(token: &str, backend: SocketAddr) -> String {
    format!(
        "gateway: {{enrollment: {{state_dir: state, token: '{token}'}}}}\n\
         terminator: {{enabled: true, backends: [{}, {}]}}",
        http_backend(backend, ""),
        tcp_backend(echo(), "")
    )
}

fn echoing() -> SocketAddr {
    http::backend(|request| http::ok(request.body))
}

fn link(sidecar: &Sidecar) -> Value {
    serde_json::from_slice::<Value>(&sidecar.admin("/status").body).unwrap()["link"].take()
}

#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// Enrollment, bulk, `connect`, `rotate`, a restart from the stored addresses, and revocation.
fn everything_works_on(carrier: &str, address: impl Fn(&Site) -> String) {
    let site = Site::start();
    let node = site.node(&[address(&site)], echoing());
    assert_eq!(link(&node)["carrier"], carrier);
    site.assert_echoes(5 << 20);

    let mut connect = node.command("connect").arg(NODE).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    connect.stdin.take().unwrap().write_all(b"hello").unwrap();
    assert_eq!(connect.wait_with_output().unwrap().stdout, b"hello");
    run(&mut node.command("rotate"));

    let folder: Folder = node.folder.clone();
    assert!(fs::read_to_string(folder.path("state/node.pem")).unwrap().starts_with("format: 2\n"));
    drop(node);
    let mut node = Sidecar::spawn(&folder, &node_file("", echoing()), |_| {}).ready();
    site.assert_echoes(100);
    wait_until("nothing to be held", || site.gateway.metric("buffered_bytes", &[]) == 0.0);
    run(site.gateway.command("revoke").arg(NODE));
    assert_eq!(node.wait_exit().code(), Some(1));
}

#[test]
fn everything_works_on_a_websocket() {
    everything_works_on("websocket", |site| format!("ws://{}/any/path?and=query", site.tcp));
}

#[test]
fn everything_works_on_a_websocket_in_tls() {
    everything_works_on("websocket", |site| format!("wss://{}", site.tcp));
}

#[test]
fn everything_works_on_quic() {
    everything_works_on("quic", |site| format!("quic://{}", site.udp));
}

#[test]
fn the_gateway_of_its_own_process_is_reached_in_memory() {
    assert_eq!(link(&Site::start().gateway)["carrier"], "memory");
}
