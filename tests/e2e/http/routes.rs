//! Which terminator and which backend get a request.

use crate::support::chain::{Chain, HTTP_PORT, client_yaml, http_backend};
use crate::support::http::{self, GET};
use crate::support::{Sidecar, dial};

fn named(name: &'static str, keys: &str) -> String {
    format!("{{name: {name}, url: 'http://{}', {keys}}}", http::backend(move |_| http::ok(name)))
}

#[test]
fn the_first_route_and_the_first_backend_that_match_win() {
    let backends = [named("reads", "allow_methods: [GET]"), named("v2", "allow_paths: ['/v2/*']"), named("rest", "")];
    let routes = "routes: [{host: '*.billing', path: '/v2/*', backend_name: v2}, {host: named, backend_name: v2}, \
                  {host: typo, backend_name: v3}, {host: '*.billing', backend_name: rest}]";
    let chain = Chain::start(&backends.join(","), routes);
    let ask = |line: &str, host: &str| http::ask(chain.http(), format!("{line} HTTP/1.1\r\nhost: {host}\r\n\r\n"));
    for (line, host, served_by) in [
        ("GET /v2/a", "other", "reads"),
        ("PUT /v2/a", "other", "v2"),
        ("PUT /v1/a", "other", "rest"),
        ("GET /v2/a?x=/y", "EU.Billing:8888", "v2"),
        ("GET /v1/a", "eu.billing", "rest"),
        ("GET http://eu.billing/v2/a", "other", "v2"),
        ("GET http://eu.billing", "other", "rest"),
        ("GET http://eu.billing?q", "other", "rest"),
    ] {
        assert_eq!(ask(line, host).text(), served_by, "{line} at {host}");
    }
    ask("GET /v1/a", "named").assert_failure(403, "ACL_DENIED", "allow_paths");
    ask("GET /v1/a", "typo").assert_failure(403, "ACL_DENIED", "v3");
}

#[test]
fn a_request_that_no_route_takes_is_refused() {
    let (chain, _) = Chain::to_http("");
    let section = "initiator: {enabled: true, listen: {bind: '127.0.0.1:0'}, routes: [{host: api, topic: 'sv::api'}]}";
    let initiator = Sidecar::start(&(client_yaml(chain.hub(), "narrow") + section));
    http::ask(initiator.address(HTTP_PORT), GET).assert_failure(403, "ACL_DENIED", "initiator.routes");
}

#[test]
fn redirects_are_returned_to_the_client() {
    let backend = http::backend(|_| http::with_body("HTTP/1.1 302 Found\r\nlocation: /next", ""));
    let response = http::ask(Chain::start(&http_backend(backend, ""), "").http(), GET);
    assert_eq!((response.status(), response.header("location")), (302, Some("/next")));
}

#[test]
fn localhost_is_every_address_family_that_the_host_has() {
    let (chain, _) = Chain::to_http("");
    let section = "initiator: {enabled: true, listen: {bind: 'localhost:0'}, target: {topic: 'sv::api'}}";
    let initiator = Sidecar::start(&(client_yaml(chain.hub(), "dual") + section));
    let port = initiator.address(HTTP_PORT).port();
    dial((std::net::Ipv4Addr::LOCALHOST, port).into());
    if std::net::TcpListener::bind("[::1]:0").is_ok() {
        dial((std::net::Ipv6Addr::LOCALHOST, port).into());
    }
}
