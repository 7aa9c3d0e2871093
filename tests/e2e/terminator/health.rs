//! Health checks of backends.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Served;
use crate::support::chain::{GATEWAY_PORT, http_backend, tcp_backend, terminator_yaml};
use crate::support::stock::request;
use crate::support::{Folder, Port, Sidecar, assert_contains, closed_port, http, wait_until};

const CHECK: &str = "health_check: {path: /healthz, interval_ms: 50}";

#[test]
fn a_failing_replica_is_unready_and_passed_over_until_it_recovers() {
    let is_well = Arc::new(AtomicBool::new(true));
    let state = is_well.clone();
    let app = http::backend(move |request| match request.line.as_str() {
        "GET /healthz HTTP/1.1" if !state.load(Relaxed) => http::with_body("HTTP/1.1 500 Oops", ""),
        _ => http::ok("checked"),
    });
    let served = Served::start(&http_backend(app, CHECK), "");
    let spare = http_backend(http::backend(|_| http::ok("spare")), "");
    let yaml = terminator_yaml(served.gateway.address(GATEWAY_PORT), &spare);
    let _spare = Sidecar::start(&yaml.replace("specifier: one", "specifier: two"));
    let mut caller = served.caller("sdk");
    let mut only_the_spare_serves = || (0..20).all(|_| caller.call(&request("1", "GET", "/")).unwrap().body == "spare");

    is_well.store(false, Relaxed);
    wait_until("it to turn unready", || !served.terminator.is_ready());
    assert_contains(&served.terminator.admin("/readyz").text(), "api");
    wait_until("it to be passed over", &mut only_the_spare_serves);
    is_well.store(true, Relaxed);
    wait_until("it to come back", || served.terminator.is_ready() && !only_the_spare_serves());
    assert_eq!(served.terminator.logged("the health check fails").len(), 1);
}

#[test]
fn checks_follow_reloads() {
    let (closed, _reserved) = closed_port();
    let Served { terminator, gateway } = Served::start(&tcp_backend(closed, ""), "");
    let reload = |backend: String| terminator.reload(&terminator_yaml(gateway.address(GATEWAY_PORT), &backend));
    reload(tcp_backend(closed, "health_check: {interval_ms: 1h}"));
    wait_until("a refused connection to count", || !terminator.is_ready());
    reload(tcp_backend(closed, ""));
    wait_until("a removed check to be forgotten", || terminator.is_ready());

    let silent = Port::open();
    reload(http_backend(silent.address, CHECK));
    assert_contains(&terminator.wait_log("no answer within").to_string(), "api");
    assert!(!terminator.is_ready());
}

#[test]
fn a_new_replica_is_passed_over_until_its_first_check_has_passed() {
    let served = Served::start(&http_backend(http::backend(|_| http::ok("old")), ""), "");
    let check = Port::open();
    let backends = [
        http_backend(http::backend(|_| http::ok("new")), ""),
        format!("{{url: 'http://{}', health_check: {{path: /healthz, interval_ms: 1h}}}}", check.address),
    ];
    let yaml = terminator_yaml(served.gateway.address(GATEWAY_PORT), &backends.join(","));
    let new = Sidecar::spawn(&Folder::new(), &yaml.replace("specifier: one", "specifier: two"), |_| {});
    let (mut app, _) = check.request();
    wait_until("it to connect", || new.metric("gateway_connected", &[]) == 1.0);
    let mut caller = served.caller("sdk");
    let mut only_the_old_serves = || (0..20).all(|_| caller.call(&request("1", "GET", "/")).unwrap().body == "old");
    wait_until("it to be passed over", &mut only_the_old_serves);
    assert!(new.logged("the health check fails").is_empty());
    app.send(http::ok(""));
    wait_until("it to serve", || !only_the_old_serves());
}
