//! `DIAL_FAILED` tells a caller that it may send the request elsewhere, so it is kept for one that has run nowhere.

use super::Served;
use crate::support::chain::http_backend;
use crate::support::grpc::pb::{self, proxy_error::Kind};
use crate::support::stock::request;
use crate::support::{Port, assert_contains, http};

#[test]
fn a_dial_that_fails_after_a_redirect_is_a_reset() {
    let backend = Port::open();
    let served = Served::start(&http_backend(backend.address, ""), "");
    let mut caller = served.caller("sdk");
    caller.send(&pb::ProxyHttpRequest { follow_redirects: true, ..request("1", "POST", "/order") });
    let (mut server, _) = backend.request();
    drop(backend);
    server.send(http::with_body("HTTP/1.1 303 See Other\r\nlocation: /done", ""));
    let error = caller.response().unwrap_err();
    assert_eq!(error.kind(), Kind::UpstreamReset);
    assert_contains(&error.message, "refused");
    assert_eq!(caller.call(&request("2", "POST", "/order")).unwrap_err().kind(), Kind::DialFailed);
}

#[test]
fn a_dial_that_fails_for_a_repeat_is_a_reset() {
    let backend = Port::open();
    let served = Served::start(&http_backend(backend.address, ""), "");
    let mut caller = served.caller("sdk");
    caller.send(&request("1", "GET", "/"));
    let (mut server, _) = backend.request();
    server.send(http::ok(""));
    caller.response().unwrap();
    caller.send(&request("2", "DELETE", "/"));
    server.receive();
    drop((backend, server));
    assert_eq!(caller.response().unwrap_err().kind(), Kind::UpstreamReset);
}
