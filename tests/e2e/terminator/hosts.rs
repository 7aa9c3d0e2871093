//! Hosts, the URLs that depend on them, kept headers, and the log's advice on both.

use crate::support::chain::Chain;
use crate::support::http::{self, Message};
use crate::support::stock::{headers, request};
use crate::support::{Port, assert_contains};

/// Returns what the backend got, and what the client got. `head` and `answer` are heads without their empty line.
fn exchange(chain: &Chain, backend: &Port, head: &str, answer: &str) -> (Message, Message) {
    let mut client = chain.client(format!("{head}\r\n\r\n"));
    let (mut server, request) = backend.request();
    server.send(http::with_body(&format!("HTTP/1.1 {answer}\r\nconnection: close"), ""));
    (request, client.receive())
}

#[test]
fn the_host_is_the_urls_the_callers_or_a_fixed_one() {
    for (keys, host) in [("", None), ("preserve_host: true", Some("wiki:81")), ("host_header: set", Some("set"))] {
        let (chain, backend) = Chain::to_http(keys);
        let (request, _) = exchange(&chain, &backend, "GET / HTTP/1.1\r\nhost: wiki:81", "200 OK");
        assert_eq!(request.header("host").unwrap(), host.map_or(backend.address.to_string(), String::from));
        assert_eq!(request.header("x-forwarded-host"), Some("wiki:81"));
        assert_eq!(request.header("x-forwarded-proto"), Some("http"));
    }
}

#[test]
fn a_clients_own_forwarded_headers_stand_and_an_sdk_gets_none() {
    let (chain, backend) = Chain::to_http("preserve_host: true");
    let head = "GET / HTTP/1.1\r\nhost: inner\r\nx-forwarded-host: outer\r\nx-forwarded-proto: https";
    let (seen, _) = exchange(&chain, &backend, head, "200 OK");
    assert_eq!((seen.header("x-forwarded-host"), seen.header("x-forwarded-proto")), (Some("outer"), Some("https")));

    let mut call = request("1", "GET", "/");
    call.headers = headers(&[("Host", "not a host")]);
    let mut caller = chain.stock_caller();
    caller.send(&call);
    let (_server, seen) = backend.request();
    assert_eq!(seen.header("host").unwrap(), backend.address.to_string());
    assert_eq!(seen.header("x-forwarded-proto"), None);
}

#[test]
fn a_move_is_translated_both_ways_and_its_destination_is_judged() {
    let backend = Port::open();
    let url = format!("http://{}/dav", backend.address);
    let chain = Chain::start(&format!("{{url: '{url}', allow_methods: [MOVE], allow_paths: ['/pub/*']}}"), "");
    let head = |destination| format!("MOVE /pub/a HTTP/1.1\r\nhost: files\r\ndestination: {destination}");
    let created = format!("201 Created\r\nlocation: {url}/pub/b");
    let (request, response) = exchange(&chain, &backend, &head("http://files/pub/b"), &created);
    assert_eq!(request.line, "MOVE /dav/pub/a HTTP/1.1");
    assert_eq!(request.header("destination").unwrap(), format!("{url}/pub/b"));
    assert_eq!(response.header("location"), Some("/pub/b"));
    for outside in ["http://files/secret", "/pub/../secret", "http://other/etc", "secret", "http://other/dav/secret"] {
        http::ask(chain.http(), head(outside) + "\r\n\r\n").assert_failure(403, "ACL_DENIED", "Destination");
    }
}

#[test]
fn a_copy_cannot_write_to_a_path_that_an_earlier_backend_guards() {
    let backend = Port::open();
    let shared = format!("url: 'http://{}', allow_methods: ['*']", backend.address);
    let guarded = format!("{{{shared}, allow_paths: ['/admin/*'], allow_callers: ['sv::ops::*']}}");
    let chain = Chain::start(&format!("{guarded}, {{{shared}}}"), "");
    let head = |destination| format!("COPY /db/doc HTTP/1.1\r\nhost: files\r\ndestination: {destination}");
    for guarded in [
        "/admin/x",
        "http://files/admin/x",
        "admin/x",
        "../admin/x",
        "http:admin/x",
        "ad\tmin/x",
        "\\admin/x",
        "//h\\admin/x",
    ] {
        http::ask(chain.http(), head(guarded) + "\r\n\r\n").assert_failure(403, "ACL_DENIED", "Destination");
    }
    for free in ["/db/other", "other_doc", "other?rev=1-a", "user:bob"] {
        let (request, _) = exchange(&chain, &backend, &head(free), "201 Created");
        assert_eq!(request.header("destination"), Some(free));
    }
    let _latin_1 = chain.client([head("/caf").as_bytes(), b"\xe9\r\n\r\n"].concat());
    assert_eq!(backend.request().1.header("destination"), Some("/caf%E9"));
}

#[test]
fn kept_headers_pass_in_strict_mode_and_their_neighbours_do_not() {
    let (chain, backend) = Chain::to_http("keep_headers: [Authorization, X-Auth-Token]");
    let head = "GET / HTTP/1.1\r\nhost: a\r\nauthorization: Basic k\r\nx-auth-token: t\r\nx-auth-other: o";
    let (request, _) = exchange(&chain, &backend, head, "200 OK");
    let seen = ["authorization", "x-auth-token", "x-auth-other"].map(|name| request.header(name));
    assert_eq!(seen, [Some("Basic k"), Some("t"), None]);
}

#[test]
fn the_log_names_each_key_once_and_only_when_it_would_help() {
    let (chain, backend) = Chain::to_http("");
    let ask = |header, status| exchange(&chain, &backend, &format!("GET / HTTP/1.1\r\nhost: a\r\n{header}"), status);
    let own_origin = format!("origin: http://{}", backend.address);
    for (header, status) in [("accept: *", "401 No"), ("origin: http://a", "500 No"), (&own_origin, "403 No")] {
        ask(header, status);
    }
    for status in ["401 No", "401 No"] {
        ask("authorization: Bearer secret", status);
    }
    assert_contains(&chain.terminator.wait_log("keep_headers").to_string(), "api");
    assert!(chain.terminator.logged("preserve_host").is_empty());
    for status in ["403 No", "400 No"] {
        ask("origin: http://a", status);
    }
    chain.terminator.wait_log("preserve_host");
    assert_eq!(["keep_headers", "preserve_host", "secret"].map(|key| chain.terminator.logged(key).len()), [1, 1, 0]);
}
