//! Each failure has its status, its kind, and a line that names the cause.

use std::thread;
use std::time::Duration;

use crate::support::chain::{Chain, HTTP_PORT, http_backend, initiator_yaml, terminator_yaml};
use crate::support::http::{self, CHUNKED_OK, CHUNKED_POST, Connection, GET, POST, chunk};
use crate::support::{Folder, Port, Sidecar, closed_port};

#[test]
fn refusals_name_their_rule_and_leave_the_connection_usable() {
    let rules = "allow_paths: ['/', '/v1/*'], allow_methods: [GET, POST], max_body_bytes: 1000";
    let chain = Chain::start(&http_backend(http::backend(|_| http::ok("served")), rules), "");
    let mut client = Connection::open(chain.http());
    let line = |line: &str| format!("{line} HTTP/1.1\r\nhost: test\r\n\r\n").into_bytes();
    for (request, status, kind, cause) in [
        (line("GET /admin"), 403, "ACL_DENIED", "allow_paths"),
        (line("DELETE /v1/a"), 403, "ACL_DENIED", "allow_methods"),
        (line("GET /v1/../admin"), 403, "ACL_DENIED", "segment"),
        (line("GET /v1/%2e%2e%2fadmin"), 403, "ACL_DENIED", "segment"),
        (http::with_body(POST, [0; 1001]), 413, "PAYLOAD_TOO_LARGE", "max_body_bytes"),
        (http::with_body(POST, vec![0; 8 << 20]), 413, "PAYLOAD_TOO_LARGE", "max_body_bytes"),
        ([CHUNKED_POST.into(), chunk([0; 1001]), chunk("")].concat(), 413, "PAYLOAD_TOO_LARGE", "max_body_bytes"),
    ] {
        client.send(request).receive().assert_failure(status, kind, cause);
        chain.initiator.wait_log(cause);
    }
    assert_eq!(client.send(http::with_body(POST, [0; 1000])).receive().text(), "served");
    chain.wait_idle();
}

#[test]
fn a_backend_that_is_down_or_speaks_no_http_is_a_502() {
    let (backend, (down, _held)) = (Port::open(), closed_port());
    let chain = Chain::start(
        &format!("{{url: 'http://{down}', allow_paths: [/down]}}, {}", http_backend(backend.address, "")),
        "",
    );
    http::get(chain.http(), "/down").assert_failure(502, "DIAL_FAILED", "refused");
    for (answer, cause) in [
        ("", "did not answer"),
        ("HTTP/1.1 200 OK\r\nx-half", "did not answer"),
        ("SSH-2.0-OpenSSH\r\n\r\n", "invalid response"),
        ("HTTP/1.1 200 OK\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\nab", "invalid response"),
        ("HTTP/1.1 200 OK\r\ntransfer-encoding: gzip, chunked\r\n\r\n0\r\n\r\n", "transfer coding"),
        ("HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: h2c\r\n\r\n", "not asked for"),
    ] {
        let mut client = chain.client(GET);
        backend.request().0.send(answer);
        client.receive().assert_failure(502, "UPSTREAM_RESET", cause);
    }
}

#[test]
fn a_broken_upload_is_not_blamed_on_the_backend() {
    let (chain, _backend) = Chain::to_http("");
    http::ask(chain.http(), format!("{CHUNKED_POST}not a size\r\n")).assert_failure(
        502,
        "DECODE_FAILED",
        "from the client",
    );
}

#[test]
fn a_backends_own_error_is_not_marked_as_ours() {
    let backend = http::backend(|_| http::with_body("HTTP/1.1 503 Busy", "later"));
    let response = http::ask(Chain::start(&http_backend(backend, ""), "").http(), GET);
    assert_eq!((response.status(), response.header("x-aether-error"), &*response.text()), (503, None, "later"));
}

#[test]
fn a_late_head_is_a_504_and_frees_the_backend() {
    let backend = Port::open();
    let chain = Chain::start(&http_backend(backend.address, ""), "timeout_ms: 1000");
    let mut client = chain.client(GET);
    let (mut server, _) = backend.request();
    client.receive().assert_failure(504, "TIMEOUT", "1s");
    server.wait_closed();
}

#[test]
fn the_timeout_counts_neither_the_upload_nor_the_download() {
    let backend = Port::open();
    let chain = Chain::start(&http_backend(backend.address, "idle_timeout_ms: 100"), "timeout_ms: 1000");
    let outlast_the_timeout = || thread::sleep(Duration::from_millis(1200));
    let mut client = chain.client(CHUNKED_POST);
    outlast_the_timeout();
    client.send(chunk("up")).send(chunk(""));
    let (mut server, _) = backend.request();
    server.send(CHUNKED_OK);
    outlast_the_timeout();
    server.send(chunk("down")).send(chunk(""));
    assert_eq!(client.receive().text(), "down");
}

#[test]
fn a_body_that_goes_quiet_is_given_up() {
    let backend = Port::open();
    let chain = Chain::start(&http_backend(backend.address, ""), "stream_idle_timeout_ms: 500");
    let mut client = chain.client(GET);
    let (mut server, _) = backend.request();
    server.send([CHUNKED_OK.into(), chunk("one")].concat());
    assert!(client.try_receive().is_err());
    server.wait_closed();
    for start in [CHUNKED_POST.into(), format!("{POST}\r\ncontent-length: 9\r\n\r\nhalf")] {
        chain.client(start).receive().assert_failure(504, "TIMEOUT", "");
    }
}

#[test]
fn a_terminator_that_dies_fails_its_requests_and_the_next() {
    let (chain, backend) = Chain::to_http("");
    let (mut waiting, _first) = (chain.client(GET), backend.request());
    let (mut reading, mut second) = (chain.client(GET), backend.request());
    second.0.send(CHUNKED_OK);
    let head = reading.head();
    let address = chain.http();
    drop(chain.terminator);
    waiting.receive().assert_failure(503, "SIDECAR_UNAVAILABLE", "sv::api::one");
    assert!(reading.finish(head).is_err());
    http::ask(address, GET).assert_failure(503, "SIDECAR_UNAVAILABLE", "sv::api");
}

#[test]
fn without_a_gateway_a_request_waits_and_then_says_so() {
    let (gateway, _held) = closed_port();
    let initiator = Sidecar::spawn(&Folder::new(), &initiator_yaml(gateway, ""), |_| {});
    http::ask(initiator.address(HTTP_PORT), GET).assert_failure(503, "SIDECAR_UNAVAILABLE", "no link to the gateway");
    assert!(!initiator.is_ready());
}

#[test]
fn a_loop_of_sidecars_ends_at_the_depth_limit() {
    let (chain, _) = Chain::to_http("");
    chain.terminator.reload(&terminator_yaml(chain.hub(), &http_backend(chain.http(), "")));
    http::ask(chain.http(), GET).assert_failure(403, "ACL_DENIED", "proxy_chain_depth_exceeded");
    chain.wait_idle();
    assert_eq!(chain.terminator.metric("http_requests_total", &[]), 8.0);
}
