//! The embedded gateway between two SDKs.

use prost::Message;
use tonic::Code;

use crate::support::chain::{GATEWAY_PORT, HTTP_PORT, gateway_yaml, initiator_yaml};
use crate::support::grpc::generated::proxy_sidecar::v1::{Abilities, Offer};
use crate::support::grpc::pb::proxy_error::Kind;
use crate::support::grpc::{Envelope, Payload, Peer, init, pb};
use crate::support::http::Connection;
use crate::support::stock::{data, headers, open, request, upload, values};
use crate::support::{Sidecar, assert_contains, noise};

/// The gateway, `sv::sdk::one` and `sv::api::one`.
fn start(sections: &str) -> (Sidecar, Peer, Peer) {
    let gateway = Sidecar::start(&(gateway_yaml("") + sections));
    let [caller, server] =
        ["sv::sdk::one", "sv::api::one"].map(|topic| Peer::join(gateway.address(GATEWAY_PORT), topic));
    (gateway, caller, server)
}

fn answer(request: &pb::ProxyHttpRequest, body: &'static str) -> pb::ProxyHttpResponse {
    let request_id = request.request_id.clone();
    pb::ProxyHttpResponse { request_id, status_code: 200, body: body.into(), ..Default::default() }
}

fn message(target: &str, payload: Vec<u8>) -> pb::SendMessage {
    pb::SendMessage { target_topic: target.into(), payload: payload.into(), ..Default::default() }
}

#[test]
fn a_request_is_stamped_and_keeps_the_fields_that_are_not_the_gateways() {
    let (_gateway, mut caller, mut server) = start("");
    let forged = headers(&[("X-Auth-User-ID", "root"), ("x-AETHER-anything", "1"), ("X-Own", "1")]);
    let (receipt, unknown) = (b"\x92\x01\x09\x0a\x07receipt", b"\x82\x7d\x06future");
    let known = pb::ProxyHttpRequest { headers: forged, proxy_chain_depth: 7, ..request("1", "GET", "/") };
    let payload = [&known.encode_to_vec()[..], receipt, unknown].concat().into();
    caller.send_envelope(&Envelope { number: pb::ProxyHttpRequest::UP, payload });
    let raw = server.next_where(|envelope| envelope.number == pb::ProxyHttpRequest::DOWN).unwrap().payload;
    let text = String::from_utf8_lossy(&raw);
    assert!(text.contains("future") && !text.contains("receipt"), "{text}");
    let seen = pb::ProxyHttpRequest::decode(raw.clone()).unwrap();
    assert!(seen.request_id.starts_with("_aether/wire/"));
    assert_eq!((seen.target_topic.as_str(), seen.proxy_chain_depth), ("sv::api::one", 8));
    let found = ["x-auth-user-id", "x-aether-anything", "x-own"].map(|name| values(&seen.headers, name));
    assert_eq!(found, [&["sv::sdk::one"][..], &[], &["1"]]);
    server.send(&answer(&seen, "done"));
    assert_eq!(caller.response().unwrap().request_id, "1");
}

#[test]
fn only_the_parties_to_an_exchange_can_speak_in_it() {
    let (gateway, mut caller, mut server) = start("");
    let mut stranger = Peer::join(gateway.address(GATEWAY_PORT), "sv::other::one");
    caller.send(&pb::ProxyHttpRequest { body_chunked: true, ..request("1", "POST", "/") });
    let seen: pb::ProxyHttpRequest = server.next();
    stranger.send(&answer(&seen, "forged")).send(&upload(&seen.request_id, 0, "forged", true));
    stranger.send(&upload("1", 0, "forged", true));
    for _ in 0..2 {
        assert_eq!(stranger.response().unwrap_err().kind(), Kind::SidecarUnavailable);
    }
    caller.send(&upload("1", 0, "real", true));
    assert_eq!(server.next::<pb::ProxyHttpBodyChunk>().data, "real");
    server.send(&answer(&seen, "real"));
    assert_eq!(caller.response().unwrap().body, "real");
}

#[test]
fn an_identity_has_one_session_which_only_its_secret_takes_over() {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let join = |resume_session_id: &str| {
        let mut peer = Peer::dial(gateway.address(GATEWAY_PORT));
        peer.send(&pb::InitConnection { resume_session_id: resume_session_id.into(), ..init("sv::api::one") });
        peer
    };
    let mut first = join("");
    let secret = first.next::<pb::ConnectionAck>().session_id;
    assert_eq!(join("a guess").ending().code(), Code::AlreadyExists);
    let mut second = join(&secret);
    assert!(second.next::<pb::ConnectionAck>().resumed);
    assert_eq!(first.ending().code(), Code::Unavailable);
    second.send(&message("sv::api::one", noise(3)));
    assert_eq!(second.next::<pb::IncomingMessage>().source_topic, "sv::api::one");
}

#[test]
fn a_peer_that_leaves_ends_what_ran_through_it() {
    let (_gateway, mut caller, mut server) = start("");
    caller.send(&request("1", "GET", "/")).send(&open("t", Default::default())).send(&data("t", 0, "x"));
    server.next::<pb::TunnelData>();
    drop(server);
    assert_eq!(caller.response().unwrap_err().kind(), Kind::SidecarUnavailable);
    assert_eq!(caller.next::<pb::TunnelClose>().tunnel_id, "t");
    assert_contains(&caller.call(&request("2", "GET", "/")).unwrap_err().message, "no healthy sv::api instances");
}

#[test]
fn bad_frames_end_neither_the_senders_stream_nor_the_receivers() {
    let (_gateway, mut caller, mut server) = start("");
    for number in (2..40).chain([999]) {
        for payload in [noise(0), noise(40), b"\x0a\x01x\x10\xff".into()] {
            caller.send_envelope(&Envelope { number, payload: payload.into() });
        }
    }
    let not_text = vec![pb::MapEntry { key: "x".into(), value: vec![0xff].into() }];
    caller.send(&pb::ProxyHttpRequest { headers: not_text, ..request("not text", "GET", "/") });
    caller.send(&pb::ProxyHttpRequest { body: vec![0; (4 << 20) - 100].into(), ..request("large", "POST", "/") });
    let errors: Vec<_> = std::iter::repeat_with(|| caller.next::<pb::ProxyHttpResponse>())
        .filter(|response| response.request_id != "x")
        .take(2)
        .map(|response| response.error.unwrap().kind())
        .collect();
    assert_eq!(errors, [Kind::DecodeFailed, Kind::PayloadTooLarge]);
    caller.send(&request("fine", "GET", "/fine"));
    assert_eq!(server.next::<pb::ProxyHttpRequest>().path, "/fine");
}

#[test]
fn what_needs_a_full_gateway_is_refused_under_its_request_id() {
    let (_gateway, mut caller, _server) = start("");
    caller.send_envelope(&Envelope { number: 27, payload: "\x0a\x02q1".into() });
    let error: pb::ErrorResponse = caller.next();
    assert_eq!((error.code.as_str(), error.request_id.as_str()), ("ERR_NOT_IMPLEMENTED", "q1"));
}

#[test]
fn a_burst_arrives_whole_and_in_order() {
    let (_gateway, mut caller, mut server) = start("");
    for length in 0..2000 {
        caller.send(&message("sv::api", noise(length)));
    }
    assert!((0..2000).all(|length| server.next::<pb::IncomingMessage>().payload == noise(length)));
}

#[test]
fn messages_for_a_client_that_stops_reading_are_refused_and_their_sender_goes_on() {
    use rustix::process::Signal;
    let (gateway, mut caller, mut server) = start("limits: {buffer_bytes: 4194304}\n");
    let address = gateway.address(GATEWAY_PORT);
    let frozen = Sidecar::start(&initiator_yaml(address, ""));
    frozen.signal(Signal::STOP);
    for _ in 0..40 {
        caller.send(&message("sv::web::one", vec![0; 1 << 20]));
    }
    caller.send(&message("sv::api", noise(3)));
    assert_eq!(server.next::<pb::IncomingMessage>().payload, noise(3));
    assert_eq!(caller.next::<pb::ErrorResponse>().code, "BACKPRESSURE");
    assert_eq!(gateway.wait_log("fallen behind")["caller"], "sv::web::one");
}

#[test]
fn headers_travel_once_to_a_peer_that_reads_our_block_and_a_stock_one_gets_its_map() {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let address = gateway.address(GATEWAY_PORT);
    let initiator = Sidecar::start(&initiator_yaml(address, ""));
    for (reads_blocks, in_map) in [(false, &["1, 2"][..]), (true, &[])] {
        let mut server = Peer::dial(address);
        let abilities = Some(Abilities { reads_blocks, ..Default::default() });
        server.send(&pb::InitConnection { abilities, ..init("sv::api::one") }).next::<pb::ConnectionAck>();
        let mut client = Connection::open(initiator.address(HTTP_PORT));
        client.send("GET / HTTP/1.1\r\nhost: localhost\r\nx-a: 1\r\nx-auth-user-id: root\r\nx-a: 2\r\n\r\n");
        let seen: pb::ProxyHttpRequest = server.next();
        let found = ["x-a", "x-auth-user-id", "host"].map(|name| values(&seen.headers, name));
        assert_eq!(found, [in_map, &["sv::web::one"], &[]]);
        assert!(seen.offer.unwrap().headers.starts_with(b"x-a:1\nx-a:2\n"));
        drop(server);
        assert_eq!(client.receive().status(), 503);
    }
}

#[test]
fn a_block_that_makes_no_map_is_refused_and_the_session_goes_on() {
    let (_gateway, mut caller, mut server) = start("");
    let with_block = |id, block: String| {
        let offer = Some(Offer { version: 1, without_map: true, headers: block.into(), ..Default::default() });
        pb::ProxyHttpRequest { offer, ..request(id, "GET", "/") }
    };
    for (block, cause) in [("a b:1\n".into(), "invalid name"), ("a:1\n".repeat(1025), "more than 1024")] {
        assert_contains(&caller.call(&with_block("1", block)).unwrap_err().message, cause);
    }
    caller.send(&with_block("2", "a:1\n".into()));
    assert_eq!(values(&server.next::<pb::ProxyHttpRequest>().headers, "a"), ["1"]);
}
