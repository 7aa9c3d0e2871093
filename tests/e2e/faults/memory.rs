//! Peers that stall are slowed or refused, and hold up nobody else.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use crate::support::chain::{Chain, FORWARD, http_backend, tcp_backend};
use crate::support::grpc::pb;
use crate::support::http::{self, GET, POST};
use crate::support::stock::{data, open, request};
use crate::support::{Port, assert_contains, assert_joined, dial, noise, wait_until};

const BUDGET: u32 = 8 << 20;

/// A chain with a small budget. `/` is answered at once; the test plays the HTTP backend for other paths, and the TCP one.
fn start() -> (Chain, Port) {
    let (prompt, backend) = (http::backend(|request| http::ok(request.body)), Port::open());
    let backends = [
        format!("{{url: 'http://{prompt}', allow_paths: [/]}}"),
        http_backend(backend.address, "max_body_bytes: 1000000000"),
        tcp_backend(backend.address, ""),
    ];
    (Chain::with(&backends.join(","), FORWARD, &format!("limits: {{buffer_bytes: {BUDGET}}}\n")), backend)
}

/// Writes until none of them takes any more.
fn fill(writers: &[TcpStream]) {
    let (block, mut written) = (vec![0; 64 << 10], 0);
    writers.iter().for_each(|writer| writer.set_nonblocking(true).unwrap());
    let mut quiet_rounds = 0;
    while quiet_rounds < 20 {
        let taken: usize = writers.iter().map(|mut writer| writer.write(&block).unwrap_or(0)).sum();
        written += taken;
        assert!(written < writers.len() * (40 << 20), "nothing slows the writers");
        quiet_rounds = if taken == 0 { quiet_rounds + 1 } else { 0 };
        std::thread::sleep(Duration::from_millis(if taken == 0 { 10 } else { 0 }));
    }
}

#[track_caller]
fn assert_within_budget_and_serving(chain: &Chain) {
    for process in [&chain.initiator, &chain.terminator, &chain.gateway] {
        assert!(process.metric("buffered_bytes", &[]) <= f64::from(BUDGET));
    }
    let (body, response) = (noise(1 << 20), http::ask(chain.http(), http::with_body(POST, noise(1 << 20))));
    assert!(response.body == body, "{}", response.line);
}

#[test]
fn clients_that_stop_reading_slow_their_backends() {
    let (chain, backend) = start();
    let download = |_| {
        let client = chain.client("GET /large HTTP/1.1\r\nhost: test\r\n\r\n");
        let (mut server, _) = backend.request();
        server.send("HTTP/1.1 200 OK\r\ncontent-length: 1000000000\r\n\r\n");
        (client, server.0.into_inner())
    };
    let (clients, servers): (Vec<_>, Vec<_>) = (0..16).map(download).unzip();
    fill(&servers);
    assert_within_budget_and_serving(&chain);
    drop(clients);
    chain.wait_idle();
}

#[test]
fn backends_that_stop_reading_slow_their_clients() {
    let (chain, backend) = start();
    let upload =
        || chain.client("PUT /large HTTP/1.1\r\nhost: test\r\ncontent-length: 1000000000\r\n\r\n").0.into_inner();
    let connect = |index| (if index < 8 { upload() } else { dial(chain.forward(0)) }, backend.accept());
    let (clients, servers): (Vec<_>, Vec<_>) = (0..16).map(connect).unzip();
    fill(&clients);
    assert_within_budget_and_serving(&chain);
    assert_joined(&dial(chain.forward(0)), &backend.accept());
    drop((servers, clients));
    chain.wait_idle();
}

#[test]
#[cfg(target_os = "linux")]
fn an_upload_that_times_out_lets_go_of_a_backend_that_does_not_read() {
    let backend = Port::open();
    let chain =
        Chain::start(&http_backend(backend.address, "max_body_bytes: 1000000000"), "stream_idle_timeout_ms: 500");
    let descriptors = || chain.terminator.metric("process_open_fds", &[]);
    let mut client = chain.client(format!("{POST}\r\ncontent-length: 1000000000\r\n\r\n"));
    let _server = backend.accept();
    // The least of several, since an earlier admin connection may not be closed yet.
    let while_connected = (0..5).map(|_| descriptors()).fold(f64::MAX, f64::min);
    client.send(vec![0; 32 << 20]).receive().assert_failure(504, "TIMEOUT", "500ms");
    wait_until("the backend's socket to close", || descriptors() < while_connected);
}

#[test]
fn clients_that_announce_a_body_and_send_none_starve_nobody() {
    let (chain, _backend) = start();
    let _silent: Vec<_> = (0..64).map(|_| chain.client(format!("{POST}\r\ncontent-length: 262144\r\n\r\n"))).collect();
    wait_until("their admission", || {
        chain.initiator.metric("http_requests_open", &[]) + chain.initiator.metric("failures_total", &[]) == 64.0
    });
    assert_within_budget_and_serving(&chain);
}

#[test]
fn a_stock_caller_that_ignores_its_window_loses_only_its_own_tunnel() {
    let (chain, backend) = start();
    let mut caller = chain.stock_caller();
    caller.send(&open("flood", Default::default()));
    let _not_reading = backend.accept();
    for seq in 0..128 {
        caller.send(&data("flood", seq, vec![0; 256 << 10]));
    }
    assert_contains(&caller.next::<pb::TunnelClose>().detail, "limits.buffer_bytes");
    wait_until("its bytes to be freed", || chain.terminator.metric("tunnels_open", &[]) == 0.0);
    assert_within_budget_and_serving(&chain);
}

#[test]
fn a_request_over_the_cap_is_refused_at_once() {
    let backend = Port::open();
    let chain = Chain::with(&http_backend(backend.address, ""), "", "limits: {max_requests: 1}\n");
    let (mut first, (mut server, _)) = (chain.client(GET), backend.request());
    http::ask(chain.http(), GET).assert_failure(503, "SIDECAR_UNAVAILABLE", "limits.max_requests");
    let refusal = chain.stock_caller().call(&request("1", "GET", "/")).unwrap_err();
    assert_contains(&refusal.message, "limits.max_requests");
    server.send(http::ok("served"));
    assert_eq!(first.receive().text(), "served");
}
