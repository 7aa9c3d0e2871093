//! What a client's `Host` decides.

use crate::support::chain::{Chain, HTTP_PORT, http_backend, initiator_yaml};
use crate::support::http::{self, Message};
use crate::support::{Port, Sidecar};

fn ask(chain: &Chain, host: &str) -> Message {
    http::ask(chain.http(), format!("GET / HTTP/1.1\r\nhost: {host}\r\n\r\n"))
}

fn start(initiator_keys: &str) -> Chain {
    Chain::start(&http_backend(http::backend(|_| http::ok("served")), ""), initiator_keys)
}

#[test]
fn a_loopback_port_refuses_a_name_that_a_web_page_could_have_pointed_at_it() {
    let chain = start("allow_hosts: ['*.known.test'], routes: [{host: routed.test}]");
    let port = chain.http().port();
    for name in ["evil.test", "EVIL.test.", "localhost.evil.test", "127.0.0.1.evil.test", "known.test"] {
        ask(&chain, &format!("{name}:{port}")).assert_failure(421, "ACL_DENIED", "allow_hosts");
    }
    let absolute = format!("GET http://evil.test:{port}/ HTTP/1.1\r\nhost: localhost\r\n\r\n");
    assert_eq!(http::ask(chain.http(), absolute).status(), 421);
    for name in ["localhost", "a.localhost", "127.0.0.1", "[::1]", "a.known.test", "routed.test"] {
        assert_eq!(ask(&chain, &format!("{name}:{port}")).status(), 200, "{name}");
    }
    assert_eq!(["evil.test", "evil.test:1"].map(|host| ask(&chain, host).status()), [200; 2]);
}

#[test]
fn a_port_on_every_interface_answers_to_any_name() {
    let chain = start("");
    let open =
        Sidecar::start(&initiator_yaml(chain.hub(), "").replace("127.0.0.1:0", "0.0.0.0:0").replace("web", "open"));
    let port = open.address(HTTP_PORT).port();
    let request = format!("GET / HTTP/1.1\r\nhost: sidecar.example:{port}\r\n\r\n");
    assert_eq!(http::ask(([127, 0, 0, 1], port).into(), request).status(), 200);
}

#[test]
fn a_host_can_name_the_instance_but_nothing_more() {
    let chain = start("routes: [{host: '*.api.test', topic: 'sv::api::$1'}]");
    assert_eq!(ask(&chain, "one.api.test").text(), "served");
    ask(&chain, "two.api.test").assert_failure(503, "SIDECAR_UNAVAILABLE", "sv::api::two");
    ask(&chain, "one::x.api.test:80").assert_failure(403, "ACL_DENIED", "one valid part");
}

#[test]
fn a_route_has_its_own_timeout_which_may_be_unlimited() {
    let backend = Port::open();
    let routes = "routes: [{path: /patient, timeout_ms: unlimited}]";
    let keys = format!("timeout_ms: 200ms, stream_idle_timeout_ms: unlimited, {routes}");
    let chain = Chain::start(&http_backend(backend.address, "idle_timeout_ms: unlimited"), &keys);
    let mut patient = chain.client("GET /patient HTTP/1.1\r\nhost: test\r\n\r\n");
    let (mut server, _) = backend.request();
    ask(&chain, "test").assert_failure(504, "TIMEOUT", "200ms");
    server.send(http::CHUNKED_OK).send(http::chunk("late"));
    let head = patient.head();
    server.send(http::chunk(""));
    assert_eq!(patient.finish(head).unwrap().text(), "late");
}
