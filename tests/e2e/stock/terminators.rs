//! Our initiator calls Aether's own terminator, which the test plays from behind a gateway that promises nothing.

use std::io::Write;
use std::net::Shutdown;

use crate::support::chain::{FORWARD, HTTP_PORT, initiator_yaml};
use crate::support::grpc::{Peer, ScriptedGateway, pb};
use crate::support::http::{self, Connection, GET, POST};
use crate::support::stock::{data, fin, headers, values};
use crate::support::{Folder, Sidecar, dial, noise, read_to_end};

fn start(keys: &str) -> (Sidecar, Peer) {
    let gateway = ScriptedGateway::open();
    let initiator = Sidecar::spawn(&Folder::new(), &initiator_yaml(gateway.address, keys), |_| {});
    let link = gateway.admit();
    (initiator.ready(), link)
}

fn call(initiator: &Sidecar, link: &mut Peer, request: impl AsRef<[u8]>) -> (Connection, pb::ProxyHttpRequest) {
    let mut client = Connection::open(initiator.address(HTTP_PORT));
    client.send(request);
    (client, link.next())
}

fn head(request: &pb::ProxyHttpRequest, body_chunked: bool) -> pb::ProxyHttpResponse {
    pb::ProxyHttpResponse {
        request_id: request.request_id.clone(),
        status_code: 200,
        body_chunked,
        ..Default::default()
    }
}

fn piece(request: &pb::ProxyHttpRequest, seq: u32, data: &'static str, fin: bool) -> pb::ProxyHttpBodyChunk {
    pb::ProxyHttpBodyChunk { request_id: request.request_id.clone(), seq, data: data.into(), fin, ..Default::default() }
}

#[test]
fn a_small_request_goes_inline_with_its_headers_in_the_map() {
    let (initiator, mut link) = start("");
    let (mut client, request) =
        call(&initiator, &mut link, http::with_body(&format!("{POST}\r\nx-a: 1\r\nx-a: 2"), "up"));
    assert_eq!((&request.body[..], request.body_chunked, request.follow_redirects), (&b"up"[..], false, false));
    assert_eq!(values(&request.headers, "x-a"), ["1, 2"]);
    let stale = headers(&[("Content-Length", "99"), ("Transfer-Encoding", "chunked"), ("Keep-Alive", "5")]);
    link.send(&pb::ProxyHttpResponse { body: "down".into(), headers: stale, ..head(&request, false) });
    let response = client.receive();
    assert_eq!((response.text().as_str(), response.header("keep-alive")), ("down", None));
}

#[test]
fn a_large_upload_needs_no_credit() {
    let ((initiator, mut link), body) = (start(""), noise(3 << 20));
    let (address, request) = (initiator.address(HTTP_PORT), http::with_body(POST, &body));
    let client = std::thread::spawn(move || http::ask(address, request).status());
    let (request, mut received) = (link.next::<pb::ProxyHttpRequest>(), Vec::new());
    for seq in 0.. {
        let chunk: pb::ProxyHttpBodyChunk = link.next();
        assert_eq!(chunk.seq, seq);
        received.extend(chunk.data);
        if chunk.fin {
            break;
        }
    }
    link.send(&head(&request, false));
    assert!(received == body && client.join().unwrap() == 200);
}

#[test]
fn chunks_that_pass_their_head_or_each_other_are_put_in_order() {
    let (initiator, mut link) = start("");
    let (mut client, request) = call(&initiator, &mut link, GET);
    link.send(&piece(&request, 2, "c", true)).send(&piece(&request, 0, "a", false)).send(&head(&request, true));
    link.send(&piece(&request, 0, "a", false)).send(&piece(&request, 1, "b", false));
    assert_eq!(client.receive().text(), "abc");
}

#[test]
fn a_body_with_a_hole_or_an_error_is_cut() {
    let (initiator, mut link) = start("");
    let [(mut holed, first), (mut failed, second)] = [(); 2].map(|()| call(&initiator, &mut link, GET));
    link.send(&head(&first, true)).send(&piece(&first, 0, "a", false)).send(&piece(&first, 2, "c", true));
    link.send(&head(&second, true)).send(&piece(&second, 0, "a", false));
    // A gateway follows the error about a departed peer with a `fin`.
    link.send(&pb::ProxyHttpResponse { error: Some(Default::default()), ..head(&second, false) });
    link.send(&piece(&second, 0, "", true));
    assert!(failed.try_receive().is_err() && holed.try_receive().is_err());
}

#[test]
fn a_response_that_http_cannot_carry_is_a_502() {
    let (initiator, mut link) = start("");
    for (status_code, value) in [(0, "b"), (100, "b"), (101, "b"), (70000, "b"), (200, "b\r\nx-injected: 1")] {
        let (mut client, request) = call(&initiator, &mut link, GET);
        link.send(&pb::ProxyHttpResponse { status_code, headers: headers(&[("a", value)]), ..head(&request, false) });
        client.receive().assert_failure(502, "DECODE_FAILED", "");
    }
}

#[test]
fn a_head_that_the_gateway_lost_fails_by_its_deadline_and_is_not_sent_again() {
    let (initiator, mut link) = start("timeout_ms: 1500");
    let (mut client, _) = call(&initiator, &mut link, http::with_body(POST, "once"));
    client.receive().assert_failure(504, "TIMEOUT", "initiator.timeout_ms");
    assert_eq!(call(&initiator, &mut link, GET).1.method, "GET");
}

#[test]
fn a_forward_works_without_a_confirmed_dial_and_closes_its_tunnel() {
    let (initiator, mut link) = start(FORWARD);
    let mut client = dial(initiator.address("initiator.forwards[0].listen"));
    client.write_all(b"question").unwrap();
    client.shutdown(Shutdown::Write).unwrap();
    let id = link.next::<pb::TunnelOpen>().tunnel_id;
    assert_eq!(link.tunnel_bytes(8), b"question");
    assert!(link.next::<pb::TunnelData>().fin);
    link.send(&fin(&id, 2)).send(&data(&id, 1, "answer"));
    assert_eq!(read_to_end(client).unwrap(), b"answer");
    assert_eq!(link.next::<pb::TunnelClose>().reason(), pb::tunnel_close::Reason::Normal);
}
