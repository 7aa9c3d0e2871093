//! SIGTERM.

use rustix::process::Signal;

use crate::support::chain::{Chain, FORWARD, http_backend, tcp_backend, terminator_yaml};
use crate::support::grpc::pb;
use crate::support::http::{self, CHUNKED_OK, GET, chunk};
use crate::support::stock::request;
use crate::support::{Port, Sidecar, assert_contains, assert_joined, assert_reset, dial, noise, wait_until};

/// Longer than a test waits, so only finished work can end the drain.
const NO_DEADLINE: &str = "shutdown: {drain_timeout_ms: 600000}\n";

fn start_draining(sidecar: &Sidecar) {
    sidecar.signal(Signal::TERM);
    wait_until("unreadiness", || !sidecar.is_ready());
    assert_contains(&sidecar.admin("/readyz").text(), "draining");
    assert_eq!(sidecar.admin("/healthz").status(), 200);
}

#[test]
fn idle_connections_keep_no_process_from_stopping() {
    let mut chain = Chain::with(&http_backend(http::backend(|_| http::ok("")), ""), "", NO_DEADLINE);
    let mut kept_alive = chain.client(GET);
    kept_alive.receive();
    let _silent = dial(chain.http());
    for process in [&mut chain.gateway, &mut chain.terminator, &mut chain.initiator] {
        process.signal(Signal::TERM);
        assert!(process.wait_exit().success());
    }
}

#[test]
fn running_work_finishes_whichever_processes_are_told_to_stop() {
    let backend = Port::open();
    let backends = [http_backend(backend.address, ""), tcp_backend(backend.address, "")].join(",");
    let mut chain = Chain::with(&backends, FORWARD, NO_DEADLINE);
    let tunnel = (dial(chain.forward(0)), backend.accept());
    let (mut client, (mut server, _)) = (chain.client(GET), backend.request());
    [&chain.initiator, &chain.terminator, &chain.gateway].into_iter().for_each(start_draining);
    assert_joined(&tunnel.0, &tunnel.1);
    drop(tunnel);
    let body = noise(8 << 20);
    std::thread::scope(|scope| {
        scope.spawn(|| server.send(http::ok(&body)));
        assert!(client.receive().body == body);
    });
    for process in [&mut chain.initiator, &mut chain.terminator, &mut chain.gateway] {
        assert!(process.wait_exit().success());
    }
}

#[test]
fn new_work_goes_to_the_instance_that_is_not_draining() {
    let (chain, backend) = Chain::to_http("");
    let _running = (chain.client(GET), backend.request());
    let other = terminator_yaml(chain.hub(), &http_backend(http::backend(|_| http::ok("other")), ""));
    let _other = Sidecar::start(&other.replace("specifier: one", "specifier: two"));
    start_draining(&chain.terminator);
    let mut caller = chain.stock_caller();
    let by_name =
        pb::ProxyHttpRequest { target_topic: "sv::api::one".into(), timeout_ms: 50, ..request("1", "GET", "/") };
    wait_until("its withdrawal", || caller.call(&by_name).unwrap_err().message.contains("shutting down"));
    for _ in 0..20 {
        assert_eq!(http::ask(chain.http(), GET).text(), "other");
    }
}

#[test]
fn a_draining_sidecars_own_application_can_still_call_out() {
    let (chain, backend) = Chain::to_http("");
    let _running = (chain.client(GET), backend.request());
    start_draining(&chain.initiator);
    let mut client = chain.client(GET);
    backend.request().0.send(http::ok("served"));
    assert_eq!(client.receive().text(), "served");
}

#[test]
fn the_deadline_or_a_second_signal_closes_what_is_left_visibly() {
    for sections in ["shutdown: {drain_timeout_ms: 200}\n", NO_DEADLINE] {
        let backend = Port::open();
        let backends = [http_backend(backend.address, ""), tcp_backend(backend.address, "")].join(",");
        let mut chain = Chain::with(&backends, FORWARD, sections);
        let tunnel = (dial(chain.forward(0)), backend.accept());
        let (mut waiting, _unanswered) = (chain.client(GET), backend.request());
        let (mut reading, (mut server, _)) = (chain.client(GET), backend.request());
        server.send(CHUNKED_OK).send(chunk("some"));
        let head = reading.head();
        chain.terminator.signal(Signal::TERM);
        if sections == NO_DEADLINE {
            chain.terminator.wait_log("draining");
            chain.terminator.signal(Signal::TERM);
        }
        waiting.receive().assert_failure(503, "SIDECAR_UNAVAILABLE", "shutting down");
        assert!(reading.finish(head).is_err());
        assert_reset(tunnel.0);
        assert_reset(tunnel.1);
        assert!(chain.terminator.wait_exit().success());
    }
}
