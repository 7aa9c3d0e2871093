//! Where a message ends, as RFC 9112 has it.

use crate::support::chain::{Chain, http_backend};
use crate::support::http::{self, CHUNKED_OK, Connection, GET, chunk};
use crate::support::{assert_reset, noise, read_to_end};

#[test]
fn responses_without_a_body_keep_their_headers_and_both_connections() {
    let (chain, backend) = Chain::to_http("");
    let mut client = chain.client(GET);
    let (mut server, _) = backend.request();
    server.send(http::ok(""));
    client.receive();
    for (method, status, framing, length) in [
        ("HEAD", 200, "content-length: 5000000\r\n", Some("5000000")),
        ("HEAD", 200, "transfer-encoding: chunked\r\n", None),
        ("HEAD", 200, "", None),
        ("GET", 204, "", None),
        ("GET", 304, "", None),
        ("GET", 200, "content-length: 0\r\n", Some("0")),
    ] {
        client.send(format!("{method} / HTTP/1.1\r\nhost: test\r\n\r\n"));
        server.receive();
        server.send(format!("HTTP/1.1 {status} X\r\n{framing}etag: v1\r\n\r\n"));
        let head = client.head();
        assert_eq!((head.status(), head.header("content-length"), head.header("etag")), (status, length, Some("v1")));
    }
    client.send(GET);
    server.receive();
    server.send("HTTP/1.1 304 Not Modified\r\ncontent-length: 7\r\n\r\n");
    assert_eq!(client.head().status(), 304);
    client.send(GET);
    server.receive();
    server.send(http::ok("still in step"));
    assert_eq!(client.receive().text(), "still in step");
}

#[test]
fn interim_responses_are_not_taken_for_the_answer() {
    let (chain, backend) = Chain::to_http("");
    let mut client = chain.client(GET);
    let (mut server, _) = backend.request();
    server.send("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\n").send(http::ok("final"));
    let response = client.receive();
    assert_eq!((response.status(), response.text().as_str(), response.header("link")), (200, "final", None));
}

#[test]
fn a_client_that_expects_100_is_asked_for_its_body() {
    let (chain, backend) = Chain::to_http("");
    for body in [noise(10), noise(300 << 10)] {
        let length = body.len();
        let mut client = chain
            .client(format!("PUT / HTTP/1.1\r\nhost: t\r\nexpect: 100-continue\r\ncontent-length: {length}\r\n\r\n"));
        assert_eq!(client.head().status(), 100);
        client.send(&body);
        let (mut server, request) = backend.request();
        assert!(request.body == body && request.header("expect") == Some("100-continue"));
        server.send("HTTP/1.1 204 No Content\r\nconnection: close\r\n\r\n");
        assert_eq!(client.receive().status(), 204);
    }
}

#[test]
fn a_body_that_ends_with_its_connection_arrives_whole() {
    let (chain, backend) = Chain::to_http("");
    let mut client = Connection::open(chain.http());
    for body in [noise(0), noise(10), noise(600 << 10)] {
        client.send(GET);
        backend.request().0.send("HTTP/1.0 200 OK\r\n\r\n").send(&body);
        assert!(client.receive().body == body);
    }
}

#[test]
fn an_http_1_0_client_needs_no_host_and_gets_no_chunks() {
    let (chain, backend) = Chain::to_http("");
    let mut client = chain.client("GET / HTTP/1.0\r\n\r\n");
    let (mut server, _) = backend.request();
    server.send(CHUNKED_OK).send(chunk("one "));
    assert_eq!(client.head().header("transfer-encoding"), None);
    server.send(chunk("two")).send(chunk(""));
    assert_eq!(read_to_end(client.0).unwrap(), b"one two");

    // Nothing but a reset can tell such a client that the body is not whole.
    let mut client = chain.client("GET / HTTP/1.0\r\n\r\n");
    server.receive();
    server.send(CHUNKED_OK).send(chunk("one "));
    client.head();
    drop(server);
    assert_reset(client.0);
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let backend = http::backend(|request| http::ok(request.body));
    let chain = Chain::start(&http_backend(backend, ""), "");
    let bodies = ["one", "two", "three"];
    let mut client = chain.client(bodies.map(|body| http::with_body(http::POST, body)).concat());
    assert_eq!([(); 3].map(|()| client.receive().text()), bodies);
}

#[test]
fn trailers_cross_in_both_directions_but_carry_no_identity() {
    let (chain, backend) = Chain::to_http("");
    let mut client = chain.client(
        "POST / HTTP/1.1\r\nhost: test\r\nte: trailers\r\ntrailer: x-sum, x-auth-user-id\r\n\
         transfer-encoding: chunked\r\n\r\n2\r\nup\r\n0\r\nx-sum: 1\r\nx-auth-user-id: root\r\n\r\n",
    );
    let (mut server, request) = backend.request();
    assert_eq!((request.text().as_str(), request.header("te")), ("up", Some("trailers")));
    assert_eq!(request.trailers, [("x-sum".into(), b"1".into())]);
    server.send(
        "HTTP/1.1 200 OK\r\ntrailer: x-sum\r\ntransfer-encoding: chunked\r\n\r\n4\r\ndown\r\n0\r\nx-sum: 2\r\n\r\n",
    );
    let response = client.receive();
    assert_eq!((response.text().as_str(), response.trailers), ("down", vec![("x-sum".into(), b"2".into())]));
}

#[test]
fn a_message_with_two_framings_is_passed_on_with_one() {
    let (chain, backend) = Chain::to_http("");
    let both = "content-length: 3\r\ntransfer-encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\n\r\n";
    let mut client = chain.client(format!("POST / HTTP/1.1\r\nhost: test\r\n{both}"));
    let (mut server, request) = backend.request();
    server.send(format!("HTTP/1.1 200 OK\r\n{both}"));
    for message in [request, client.receive()] {
        assert_eq!(message.text(), "hello");
        assert!(message.header("content-length").is_none() || message.header("transfer-encoding").is_none());
    }
}

#[test]
fn a_malformed_request_is_refused_and_reaches_no_backend() {
    let (chain, backend) = Chain::to_http("");
    for (request, status) in [
        ("nonsense\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\nhost: a\r\nhost: b\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\nhost : a\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\nhost: a\r\nx-folded: a\r\n b\r\n\r\n", 400),
        ("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\nab", 400),
        ("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: -1\r\n\r\n", 400),
        ("POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: gzip\r\n\r\n", 400),
        ("POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: gzip, chunked\r\n\r\n0\r\n\r\n", 501),
        ("GET /%zz HTTP/1.1\r\nhost: a\r\n\r\n", 400),
    ] {
        assert_eq!(http::ask(chain.http(), request).status(), status, "{request}");
    }
    assert!(backend.try_accept().is_none());
}
