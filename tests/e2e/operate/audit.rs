//! What traffic leaves behind: audit lines, log lines and metrics.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::chain::{Chain, FORWARD, gateway_yaml, http_backend, initiator_yaml, tcp_backend};
use crate::support::http::{self, GET};
use crate::support::{Sidecar, assert_contains, converse, dial, echo, wait_for, wait_until};

const AUDIT: &str = "audit: {path: audit.jsonl}\n";
const TRACE_ID: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

fn lines(sidecar: &Sidecar, file: &str) -> Vec<Value> {
    fs::read_to_string(sidecar.folder.path(file)).unwrap_or_default().lines().flat_map(serde_json::from_str).collect()
}

/// Waits for a line that has all the fields of `expected`.
#[track_caller]
fn audited(sidecar: &Sidecar, expected: Value) -> Value {
    let has_all = |line: &Value| expected.as_object().unwrap().iter().all(|(key, value)| line[key] == *value);
    wait_for(&expected.to_string(), || lines(sidecar, "audit.jsonl").into_iter().find(has_all))
}

#[test]
fn all_six_events_are_audited_with_their_parties_and_bytes() {
    let backend = http::backend(|request| match request.body.repeat(2) {
        large if large.len() > 100 => [http::CHUNKED_OK.into(), http::chunk(large), http::chunk("")].concat(),
        small => http::ok(small),
    });
    let backends = [http_backend(backend, "allow_paths: ['/v1/*']"), tcp_backend(echo(), "allow_remote_hints: [db]")];
    let chain = Chain::with(&backends.join(","), &format!("{FORWARD}, connect: {{enabled: true}}"), AUDIT);
    let post = |path: &str, length| http::with_body(&format!("POST {path} HTTP/1.1\r\nhost: test"), vec![0; length]);
    for request in [post("/v1/small?token=x", 10), post("/v1/large", 400_000), post("/admin", 0)] {
        http::ask(chain.http(), request);
    }
    http::ask(chain.http(), "CONNECT other:1 HTTP/1.1\r\nhost: other:1\r\n\r\n");
    converse(&dial(chain.forward(0)), b"hello").unwrap();
    for sidecar in [&chain.terminator, &chain.initiator] {
        for expected in [
            json!({"operation": "proxy_http_routed", "path": "/v1/small", "method": "POST", "status": 200,
                   "request_bytes": 10, "response_bytes": 20, "authority_mode": "direct"}),
            json!({"operation": "proxy_http_stream_closed", "request_bytes": 400_000, "response_bytes": 800_000}),
            json!({"operation": "proxy_http_failed", "path": "/admin", "kind": "ACL_DENIED"}),
            json!({"operation": "tunnel_opened", "protocol": "tcp"}),
            json!({"operation": "tunnel_open_failed", "remote_hint": "other:1"}),
            json!({"operation": "tunnel_closed", "request_bytes": 5, "response_bytes": 5, "reason": "normal"}),
        ] {
            assert_eq!(audited(sidecar, expected)["caller"], "sv::web::one");
        }
    }
    audited(&chain.terminator, json!({"path": "/v1/small", "target": "sv::api::one", "backend": "api"}));
    assert_eq!(chain.terminator.metric("http_requests_total", &["backend=\"api\"", "status=\"2xx\""]), 2.0);
    assert_eq!(chain.terminator.metric("http_bytes_total", &["direction=\"response\""]), 800_020.0);
}

#[test]
fn the_audit_file_is_reopened_on_sighup_and_flushed_at_exit() {
    let mut chain = Chain::with(&http_backend(http::backend(|_| http::ok("")), ""), "", AUDIT);
    http::get(chain.http(), "/before");
    audited(&chain.terminator, json!({"path": "/before"}));
    fs::rename(chain.terminator.folder.path("audit.jsonl"), chain.terminator.folder.path("rotated")).unwrap();
    chain.terminator.try_reload("not: [valid").unwrap_err();
    wait_until("a new file", || chain.terminator.folder.path("audit.jsonl").exists());
    let mut client = http::Connection::open(chain.http());
    for _ in 0..100 {
        client.send(GET).receive();
    }
    chain.terminator.signal(Signal::TERM);
    chain.terminator.wait_exit();
    let routed =
        |file| lines(&chain.terminator, file).iter().filter(|line| line["operation"] == "proxy_http_routed").count();
    assert_eq!(["rotated", "audit.jsonl"].map(routed), [1, 100]);
}

#[test]
fn the_trace_id_is_recorded_and_credentials_are_not() {
    let backend = http::backend(|request| http::ok(request.header("traceparent").unwrap()));
    let rules = http_backend(backend, "allow_paths: [/open], header_mode: both");
    let chain = Chain::with(&rules, "", &format!("{AUDIT}logging: {{level: debug}}\n"));
    let traceparent = format!("00-{TRACE_ID}-00f067aa0ba902b7-01");
    let ask = |path| {
        let headers = format!("host: test\r\ntraceparent: {traceparent}\r\nauthorization: Bearer hunter2");
        http::ask(chain.http(), format!("GET {path}?token=hunter2 HTTP/1.1\r\n{headers}\r\n\r\n"))
    };
    assert_eq!(ask("/open").text(), traceparent);
    assert_eq!(ask("/closed").status(), 403);
    for sidecar in [&chain.initiator, &chain.terminator] {
        assert_eq!(sidecar.wait_log("request failed")["trace_id"], TRACE_ID);
        audited(sidecar, json!({"path": "/closed", "trace_id": TRACE_ID}));
        let (status, metrics) = (sidecar.admin("/status").text(), sidecar.admin("/metrics").text());
        assert_contains(&status, "/closed");
        let everything = [sidecar.log(), json!(lines(sidecar, "audit.jsonl")).to_string(), status, metrics.clone()];
        assert!(!everything.concat().contains("hunter2") && !metrics.contains("/closed"));
    }
}

#[test]
fn ready_and_status_ask_the_running_process() {
    let (chain, _) = Chain::to_http("");
    let admin = format!("admin: {{listen: '{}'}}\n", chain.initiator.address("admin.listen"));
    chain.initiator.rewrite(&(initiator_yaml(chain.hub(), "") + &admin));
    let run = |name| chain.initiator.command(name).output().unwrap();
    assert!(run("ready").status.success());
    assert_contains(&String::from_utf8_lossy(&run("status").stdout), "sv::web::one");
    drop(chain.gateway);
    wait_until("the probe to fail", || run("ready").status.code() == Some(1));
}

#[test]
fn the_gateway_audits_what_it_refuses() {
    let chain = Chain::start(&http_backend(echo(), ""), "routes: [{topic: 'sv::nobody'}], connect: {enabled: true}");
    chain.gateway.reload(&(gateway_yaml("") + AUDIT));
    http::ask(chain.http(), GET);
    http::ask(chain.http(), "CONNECT db:1 HTTP/1.1\r\nhost: db:1\r\n\r\n");
    for operation in ["proxy_http_failed", "tunnel_open_failed"] {
        let expected =
            json!({"operation": operation, "surface": "gateway", "caller": "sv::web::one", "target": "sv::nobody"});
        audited(&chain.gateway, expected);
    }
}
