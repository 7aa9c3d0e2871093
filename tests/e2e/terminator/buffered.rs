//! The body of a buffered call is collected before its head is sent.

use super::Served;
use crate::support::chain::http_backend;
use crate::support::grpc::pb::{self, proxy_error::Kind};
use crate::support::stock::{request, values};
use crate::support::{Port, http, noise};

/// The first frame of the answer, from a backend that promises `length` bytes and closes after `sent`.
fn cut(sections: &str, length: usize, sent: usize) -> (pb::ProxyHttpResponse, Result<Vec<u8>, pb::ProxyError>) {
    let backend = Port::open();
    let served = Served::start(&http_backend(backend.address, ""), sections);
    let mut caller = served.caller("sdk");
    caller.send(&request("1", "GET", "/"));
    backend.request().0.send(format!("HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\n")).send(vec![0; sent]);
    let head: pb::ProxyHttpResponse = caller.next();
    let body = head.error.clone().map_or_else(|| caller.chunks(), Err);
    (head, body)
}

#[test]
fn a_cut_body_of_known_length_is_an_error_and_no_head() {
    let (head, body) = cut("", 16 << 20, (16 << 20) - 1);
    assert_eq!((head.status_code, body.unwrap_err().kind()), (0, Kind::UpstreamReset));
}

#[test]
fn a_body_that_cannot_be_collected_has_its_length_and_then_its_error() {
    for (sections, length, sent) in [("", (16 << 20) + 1, 1000), ("limits: {buffer_bytes: 8MiB}\n", 7 << 20, 6 << 20)] {
        let (head, body) = cut(sections, length, sent);
        assert_eq!(values(&head.headers, "content-length"), [length.to_string()]);
        assert_eq!(body.unwrap_err().kind(), Kind::UpstreamReset);
    }
}

#[test]
fn a_body_in_many_small_chunks_arrives_whole() {
    let body = noise(700_000);
    let chunks: Vec<u8> = body.chunks(333).chain([&[][..]]).flat_map(http::chunk).collect();
    let backend = http::backend(move |_| [http::CHUNKED_OK.as_bytes(), &chunks].concat());
    let served = Served::start(&http_backend(backend, ""), "");
    let response = served.caller("sdk").call(&request("1", "GET", "/")).unwrap();
    assert_eq!(values(&response.headers, "content-length"), ["700000"]);
    assert!(response.body == body);
}
