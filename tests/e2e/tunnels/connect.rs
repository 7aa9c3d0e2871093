//! HTTP `CONNECT`, and the `connect` command.

use std::io::Write;
use std::process::{Child, Stdio};

use crate::support::chain::{Chain, tcp_backend};
use crate::support::http::{self, Connection};
use crate::support::{
    Port, assert_contains, assert_joined, assert_reset, closed_port, noise, read_to_end, reset, wait_until,
};

const ENABLED: &str = "connect: {enabled: true}";

fn connect(place: impl std::fmt::Display) -> String {
    format!("CONNECT {place} HTTP/1.1\r\nhost: {place}\r\n\r\n")
}

#[test]
fn connect_dials_an_allowed_address_and_keeps_what_came_with_the_request() {
    let (wanted, (default, _held)) = (Port::open(), closed_port());
    let chain = Chain::start(&tcp_backend(default, &format!("allow_remote_hints: ['{}']", wanted.address)), ENABLED);
    for request in [connect(wanted.address), format!("CONNECT {} HTTP/1.0\r\n\r\n", wanted.address)] {
        let mut client = chain.client(request + "eager");
        let head = client.head();
        assert_eq!((head.status(), head.header("content-length"), head.header("transfer-encoding")), (200, None, None));
        let mut server = Connection::new(wanted.accept());
        assert_eq!(server.exactly(5).unwrap(), b"eager");
        assert_joined(client.0.get_ref(), server.0.get_ref());
        reset(server.0.into_inner());
        assert_reset(client.0);
    }
}

#[test]
fn each_failure_to_connect_is_a_status() {
    let (down, _held) = closed_port();
    let backend = tcp_backend(down, &format!("allow_remote_hints: ['{down}']"));
    let chain = Chain::start(&backend, &format!("{ENABLED}, routes: [{{host: offline, topic: 'sv::nobody'}}]"));
    let mut client = Connection::open(chain.http());
    client.send(connect(down)).receive().assert_failure(502, "DIAL_FAILED", "refused");
    client.send(connect("other.test:22")).receive().assert_failure(403, "ACL_DENIED", "allow_remote_hints");
    client.send(connect("offline:22")).receive().assert_failure(503, "SIDECAR_UNAVAILABLE", "sv::nobody");
    client.send(connect("portless")).receive().assert_failure(400, "DECODE_FAILED", "port");
}

#[test]
fn connect_is_off_unless_enabled() {
    let (chain, _) = Chain::to_http("");
    http::ask(chain.http(), connect("db:1")).assert_failure(403, "ACL_DENIED", "initiator.connect.enabled");
}

#[test]
fn a_tunnel_over_the_cap_is_refused_until_one_closes() {
    let backend = Port::open();
    let chain = Chain::with(&tcp_backend(backend.address, ""), ENABLED, "limits: {max_tunnels: 1}\n");
    let mut first = chain.client(connect("db:1"));
    assert_eq!(first.head().status(), 200);
    http::ask(chain.http(), connect("db:1")).assert_failure(503, "SIDECAR_UNAVAILABLE", "limits.max_tunnels");
    drop((first, backend.accept()));
    wait_until("room for a tunnel", || chain.client(connect("db:1")).head().status() == 200);
}

fn run_connect(chain: &Chain, operands: &[&str]) -> Child {
    let mut command = chain.terminator.command("connect");
    command.args(operands).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

#[test]
fn several_connect_commands_run_beside_the_sidecar_of_their_file() {
    let (chain, backend) = Chain::to_tcp("");
    let sessions = [(); 2].map(|()| (run_connect(&chain, &["sv::api"]), backend.accept()));
    for (mut child, mut server) in sessions {
        child.stdin.take().unwrap().write_all(b"question").unwrap();
        assert_eq!(read_to_end(&server).unwrap(), b"question");
        let answer = noise(500_000);
        server.write_all(&answer).unwrap();
        drop(server);
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success() && output.stdout == answer && output.stderr.is_empty(), "{}", output.status);
    }
    assert_eq!(chain.terminator.metric("gateway_reconnects_total", &[]), 0.0);
}

#[test]
fn the_connect_command_fails_with_one_line_that_names_the_cause() {
    let (chain, backend) = Chain::to_tcp("allow_remote_hints: [db]");
    let fails_with = |mut child: Child, cause| {
        let _still_open = child.stdin.take();
        let output = child.wait_with_output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), output.stdout.len(), said.lines().count()), (Some(1), 0, 1), "{said}");
        assert_contains(&said, cause);
    };
    fails_with(run_connect(&chain, &["sv::api", "other"]), "ACL_DENIED");
    fails_with(run_connect(&chain, &["sv::nobody"]), "sv::nobody");
    let child = run_connect(&chain, &["sv::api", "db"]);
    reset(backend.accept());
    fails_with(child, "reset");
}
