//! An SDK calls our terminator.

use crate::support::chain::{Chain, http_backend};
use crate::support::grpc::pb::{self, proxy_error::Kind};
use crate::support::http::{self, CHUNKED_OK, Connection, chunk};
use crate::support::stock::{headers, request, upload, values};
use crate::support::{Port, noise};

fn echoing(keys: &str) -> Chain {
    Chain::start(&http_backend(http::backend(|request| http::ok(request.body)), keys), "")
}

fn chunked(id: &str) -> pb::ProxyHttpRequest {
    pb::ProxyHttpRequest { body_chunked: true, ..request(id, "POST", "/") }
}

fn streaming(id: &str) -> pb::ProxyHttpRequest {
    pb::ProxyHttpRequest { stream_response_indefinitely: true, ..request(id, "GET", "/") }
}

#[test]
fn a_response_is_inline_up_to_256_kib_and_chunked_above() {
    let chain = echoing("");
    let mut caller = chain.stock_caller();
    for length in [0, 256 << 10, (256 << 10) + 1, 3 << 20] {
        let body = noise(length).into();
        let call = pb::ProxyHttpRequest { body, ..request(&length.to_string(), "POST", "/") };
        let response = caller.call(&call).unwrap();
        assert_eq!((response.body_chunked, response.answer), (length > 256 << 10, None));
        assert!(response.body == call.body);
    }
}

#[test]
fn a_chunked_upload_is_put_in_order_and_gets_a_length() {
    let (chain, backend) = Chain::to_http("");
    let mut caller = chain.stock_caller();
    caller.send(&chunked("1")).send(&upload("1", 2, "c", true)).send(&upload("1", 0, "a", false));
    caller.send(&upload("1", 0, "a", false)).send(&upload("1", 1, "b", false));
    let (_, request) = backend.request();
    assert_eq!((request.text().as_str(), request.header("content-length")), ("abc", Some("3")));
}

#[test]
fn the_callers_framing_headers_cannot_misframe_a_request() {
    let (chain, backend) = Chain::to_http("");
    let mut caller = chain.stock_caller();
    let lies = headers(&[("Content-Length", "1"), ("Transfer-Encoding", "chunked"), ("Host", "elsewhere")]);
    caller.send(&pb::ProxyHttpRequest { headers: lies, body: "hello".into(), ..request("1", "GET", "/") });
    let (_server, seen) = backend.request();
    assert_eq!((seen.text().as_str(), seen.header("transfer-encoding")), ("hello", None));
    assert_eq!(seen.header("host"), Some(&*backend.address.to_string()));

    caller.send(&pb::ProxyHttpRequest { headers: headers(&[("Content-Length", "5")]), ..chunked("2") });
    caller.send(&upload("2", 0, "hello", false));
    let mut server = Connection::new(backend.accept());
    caller.send(&upload("2", 1, "GET /smuggled HTTP/1.1\r\n\r\n", true));
    assert!(server.try_receive().is_err());
    assert_eq!(caller.response().unwrap_err().kind(), Kind::DecodeFailed);
}

#[test]
fn response_headers_fit_the_stock_map() {
    let head = b"HTTP/1.1 204 OK\r\nvary: a\r\nset-cookie: a=1\r\nvary: b\r\nset-cookie: b=2\r\nx-name: caf\xe9\r\n\
                 keep-alive: 5\r\n\r\n";
    let chain = Chain::start(&http_backend(http::backend(|_| head.into()), ""), "");
    let map = chain.stock_caller().call(&request("1", "GET", "/")).unwrap().headers;
    let found = ["vary", "set-cookie", "x-name", "keep-alive"].map(|name| values(&map, name));
    assert_eq!(found, [&["a, b"][..], &["a=1", "b=2"], &["café"], &[]]);
}

#[test]
fn a_bad_request_fails_alone() {
    let chain = echoing("allow_methods: ['*'], max_body_bytes: 10");
    let mut caller = chain.stock_caller();
    let with_header =
        |name, value| pb::ProxyHttpRequest { headers: headers(&[(name, value)]), ..request("1", "GET", "/") };
    for (bad, kind) in [
        (request("1", "GET", "@other.test/"), Kind::DecodeFailed),
        (request("1", "GET", "/a\r\nx: y"), Kind::DecodeFailed),
        (request("1", "GET", "/a#b"), Kind::DecodeFailed),
        (request("1", "G T", "/"), Kind::DecodeFailed),
        (request("1", "connect", "/"), Kind::DecodeFailed),
        (with_header("x-a", "b\r\nx-auth-user-id: root"), Kind::DecodeFailed),
        (with_header("x a", "b"), Kind::DecodeFailed),
        (request("1", "GET", "/a/..;/b"), Kind::AclDenied),
        (pb::ProxyHttpRequest { backend_name: "other".into(), ..request("1", "GET", "/") }, Kind::AclDenied),
        (pb::ProxyHttpRequest { body: noise(11).into(), ..request("1", "POST", "/") }, Kind::PayloadTooLarge),
    ] {
        assert_eq!(caller.call(&bad).unwrap_err().kind(), kind, "{bad:?}");
    }
    for extreme in [i64::MIN, i64::MAX] {
        let (timeout_ms, stream_idle_timeout_ms, max_response_body_bytes) = (extreme, extreme, extreme);
        let call =
            pb::ProxyHttpRequest { timeout_ms, stream_idle_timeout_ms, max_response_body_bytes, ..streaming("2") };
        assert_eq!(caller.call(&call).unwrap().status_code, 200);
    }
    caller.send(&chunked("3")).send(&upload("3", 0, noise(11), false));
    assert_eq!(caller.response().unwrap_err().kind(), Kind::PayloadTooLarge);
    chain.wait_idle();
}

#[test]
fn the_callers_timeout_replaces_the_backends_and_covers_a_buffered_body() {
    let (chain, backend) = Chain::to_http("idle_timeout_ms: 1000");
    let mut caller = chain.stock_caller();
    caller.send(&pb::ProxyHttpRequest { timeout_ms: 60_000, ..request("patient", "GET", "/") });
    let (mut patient, _) = backend.request();
    caller.send(&request("default", "GET", "/"));
    let (mut stalled, _) = backend.request();
    stalled.send(CHUNKED_OK).send(chunk("half"));
    assert_eq!(caller.response().unwrap_err().kind(), Kind::Timeout);
    stalled.wait_closed();
    patient.send(http::ok("late"));
    assert_eq!(caller.response().unwrap().body, "late");

    caller.send(&chunked("abandoned")).send(&upload("abandoned", 0, "half", false));
    assert_eq!(caller.response().unwrap_err().kind(), Kind::Timeout);
    chain.wait_idle();
}

#[test]
fn a_stream_that_does_not_end_well_never_has_a_fin() {
    let (chain, backend) = Chain::to_http("");
    let mut caller = chain.stock_caller();
    for (call, closes, kind) in [
        (streaming("cut"), true, Kind::UpstreamReset),
        (pb::ProxyHttpRequest { stream_idle_timeout_ms: 500, ..streaming("quiet") }, false, Kind::Timeout),
        (pb::ProxyHttpRequest { max_response_body_bytes: 3, ..streaming("large") }, false, Kind::PayloadTooLarge),
    ] {
        caller.send(&call);
        let (mut server, _) = backend.request();
        server.send([CHUNKED_OK.into(), chunk("one")].concat());
        assert!(caller.next::<pb::ProxyHttpResponse>().body_chunked);
        assert_eq!(caller.next::<pb::ProxyHttpBodyChunk>().data, "one");
        if kind == Kind::PayloadTooLarge {
            server.send(chunk("more"));
        }
        let _open = (!closes).then_some(server);
        assert_eq!(caller.chunks().unwrap_err().kind(), kind);
    }
}

#[test]
fn a_buffered_response_over_the_callers_limit_is_an_error() {
    let chain = echoing("");
    let mut caller = chain.stock_caller();
    let limited = |max_response_body_bytes| pb::ProxyHttpRequest {
        max_response_body_bytes,
        body: noise(1000).into(),
        ..request("1", "POST", "/")
    };
    assert_eq!(caller.call(&limited(999)).unwrap_err().kind(), Kind::PayloadTooLarge);
    assert_eq!(caller.call(&limited(1000)).unwrap().body.len(), 1000);
}

#[test]
fn redirects_are_followed_only_when_asked_and_within_the_rules() {
    let elsewhere = Port::open();
    let away = format!("http://{}/v1/end", elsewhere.address);
    let backend = http::backend(move |request| {
        let (status, location) = match request.line.split(' ').nth(1).unwrap() {
            "/v1/see-other" => (303, "end"),
            "/v1/again" => (307, "/v1/end"),
            "/v1/admin" => (302, "/admin"),
            "/v1/dots" => (302, "/v1/../admin"),
            "/v1/away" => (302, &*away),
            "/v1/loop" => (302, "/v1/loop"),
            _ => return http::ok(format!("{} {}", request.line, request.text())),
        };
        http::with_body(&format!("HTTP/1.1 {status} Moved\r\nlocation: {location}"), "")
    });
    let chain = Chain::start(&http_backend(backend, "allow_paths: ['/v1/*']"), "");
    let mut caller = chain.stock_caller();
    let mut post = |path, follow_redirects| {
        caller
            .call(&pb::ProxyHttpRequest { follow_redirects, body: "form".into(), ..request("1", "POST", path) })
            .unwrap()
    };
    assert_eq!(post("/v1/see-other", false).status_code, 303);
    assert_eq!(post("/v1/see-other", true).body, "GET /v1/end HTTP/1.1 ");
    assert_eq!(post("/v1/again", true).body, "POST /v1/end HTTP/1.1 form");
    for path in ["/v1/admin", "/v1/dots", "/v1/away", "/v1/loop"] {
        assert_eq!(post(path, true).status_code, 302, "{path}");
    }
    assert!(elsewhere.try_accept().is_none());
}

#[test]
fn an_extension_field_is_no_proof_of_identity() {
    use crate::support::grpc::generated::proxy_sidecar::v1::{Offer, Stamp};
    let (chain, backend) = Chain::to_http("header_mode: passthrough");
    let mut caller = chain.stock_caller();
    let headers = "x-auth-user-id:root\nx-auth-grant-id:g\nx-aether-caller-subject:root\nx-kept:1\n".into();
    let offer = Some(Offer { version: 1, headers, ..Default::default() });
    let stamp = Some(Stamp { caller: "sv::root::1".into(), grant: None });
    caller.send(&pb::ProxyHttpRequest { offer, stamp, ..request("1", "GET", "/") });
    let (_, seen) = backend.request();
    let names = ["x-auth-user-id", "x-auth-grant-id", "x-aether-caller-subject", "x-kept"];
    assert_eq!(names.map(|name| seen.header(name)), [Some("sv::sdk::one"), None, None, Some("1")]);
}

#[test]
fn a_caller_that_leaves_cancels_a_buffered_call() {
    let (chain, backend) = Chain::to_http("");
    let mut caller = chain.stock_caller();
    caller.send(&request("1", "GET", "/"));
    let (mut server, _) = backend.request();
    drop(caller);
    server.wait_closed();
}
