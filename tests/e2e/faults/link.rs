//! A terminator and a gateway that misbehaves, played by the test.

use std::time::{Duration, SystemTime};

use crate::support::chain::{GATEWAY_PORT, gateway_yaml, http_backend, tcp_backend, terminator_yaml};
use crate::support::grpc::generated::proxy_sidecar::v1::{Offer, Stamp};
use crate::support::grpc::pb::proxy_error::Kind;
use crate::support::grpc::{Envelope, Peer, ScriptedGateway, pb};
use crate::support::stock::{data, delivered, fin, open, request, upload};
use crate::support::{Folder, Port, Sidecar, assert_contains, http, noise, read_to_end, wait_until};

fn start(backends: &str) -> (Sidecar, ScriptedGateway) {
    let gateway = ScriptedGateway::open();
    (Sidecar::spawn(&Folder::new(), &terminator_yaml(gateway.address, backends), |_| {}), gateway)
}

fn echoing() -> (Sidecar, ScriptedGateway) {
    start(&http_backend(http::backend(|request| http::ok(request.body)), ""))
}

#[track_caller]
fn assert_serves(link: &mut Peer) {
    let call = pb::ProxyHttpRequest { body: "served".into(), ..request("_aether/wire/check", "POST", "/") };
    assert_eq!(link.call(&call).unwrap().body, "served");
}

#[test]
fn a_gateway_that_hangs_up_is_tried_at_growing_intervals_with_the_old_session() {
    let (terminator, gateway) = echoing();
    for attempt in 0..4 {
        let mut link = gateway.accept();
        let resumes = link.next::<pb::InitConnection>().resume_session_id;
        assert_eq!(resumes, if attempt == 0 { String::new() } else { format!("session-{}", attempt - 1) });
        link.send(&pb::ConnectionAck { session_id: format!("session-{attempt}"), ..Default::default() });
        wait_until("the ack to arrive", || terminator.logged("connected to the gateway").len() > attempt);
    }
    let mut lasting = gateway.admit();
    assert_serves(&mut lasting);
    let pauses: Vec<_> = terminator.logged("retry_in_ms").iter().map(|line| line["retry_in_ms"].as_u64()).collect();
    assert!(pauses.len() == 4 && pauses.is_sorted() && pauses[3] >= Some(500), "{pauses:?}");
}

#[test]
fn a_mute_gateway_is_given_up_after_ten_seconds() {
    let (terminator, gateway) = echoing();
    let _mute = gateway.accept();
    assert_serves(&mut gateway.admit());
    terminator.wait_log("did not answer within 10 s");
}

#[test]
fn a_gateway_that_asks_us_to_leave_is_rejoined() {
    let (_terminator, gateway) = echoing();
    let mut first = gateway.admit();
    first.send(&pb::Signal { r#type: pb::signal::SignalType::GracefulDisconnect.into(), reason: "bye".into() });
    assert_serves(&mut gateway.admit());
}

#[test]
fn an_identity_that_is_still_held_is_waited_for() {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let (address, backend) = (gateway.address(GATEWAY_PORT), Port::open());
    let old_session = Peer::join(address, "sv::api::one");
    let terminator =
        Sidecar::spawn(&Folder::new(), &terminator_yaml(address, &http_backend(backend.address, "")), |_| {});
    terminator.wait_log("already connected");
    assert_contains(&terminator.admin("/readyz").text(), "already connected");
    drop(old_session);
    terminator.ready();
}

#[test]
fn only_the_backlog_is_judged_by_the_callers_clock() {
    let (_terminator, gateway) = echoing();
    let due = |id: &str, seconds_ago| {
        let deadline = SystemTime::now() - Duration::from_secs(seconds_ago);
        let deadline_unix_ms = deadline.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_millis() as i64;
        let offer = Some(Offer { version: 1, deadline_unix_ms, ..Default::default() });
        pb::ProxyHttpRequest { offer, ..request(&format!("_aether/wire/{id}"), "GET", "/") }
    };
    let status = |link: &mut Peer, request: pb::ProxyHttpRequest| {
        link.send(&request);
        let mut heads = std::iter::repeat_with(|| link.next::<pb::ProxyHttpResponse>());
        let head = heads.find(|head| head.request_id == request.request_id).unwrap();
        head.error.map_or(Ok(head.status_code), |error| Err(error.kind()))
    };
    let mut link = gateway.accept();
    assert_eq!(status(&mut link, due("stale", 60)), Err(Kind::Timeout));
    assert_eq!(status(&mut link, due("barely late", 1)), Ok(200));
    link.send(&pb::ConnectionAck::default());
    assert_eq!(status(&mut link, due("just after the ack", 60)), Err(Kind::Timeout));
    let mut ids = (0..).map(|number: u32| number.to_string());
    wait_until("the backlog to end", || status(&mut link, due(&ids.next().unwrap(), 60)) == Ok(200));
}

#[test]
fn frames_that_pass_their_head_or_open_are_kept() {
    let (web, db) = (Port::open(), Port::open());
    let (_terminator, gateway) = start(&[http_backend(web.address, ""), tcp_backend(db.address, "")].join(","));
    let (mut link, call, tunnel) = (gateway.admit(), "_aether/wire/1", "_aether/wire/2");
    link.send(&upload(call, 1, "b", true)).send(&upload(call, 0, "a", false));
    link.send(&fin(tunnel, 2)).send(&data(tunnel, 0, "c")).send(&data(tunnel, 1, "d"));
    link.send(&pb::ProxyHttpRequest { body_chunked: true, ..request(call, "POST", "/") });
    link.send(&delivered(&open(tunnel, Default::default())));
    assert_eq!(web.request().1.text(), "ab");
    assert_eq!(read_to_end(db.accept()).unwrap(), b"cd");
}

#[test]
fn a_gateway_that_promises_no_stamps_is_not_believed_on_who_opened_a_tunnel() {
    let backend = Port::open();
    let (_terminator, gateway) = start(&tcp_backend(backend.address, "allow_callers: ['sv::web::*']"));
    let stamp = Some(Stamp { caller: "sv::web::one".into(), grant: None });
    let mut link = gateway.admit();
    link.send(&delivered(&pb::TunnelOpen { stamp, ..open("_aether/wire/1", Default::default()) }));
    assert_contains(&link.next::<pb::TunnelClose>().detail, "does not say who is calling");
}

#[test]
fn malformed_frames_and_a_flood_for_unknown_ids_harm_nothing() {
    let (terminator, gateway) = echoing();
    let mut link = gateway.admit();
    // Number 3 is a signal, which means something even when it is empty.
    for number in (1..45).filter(|number| *number != 3) {
        for payload in [noise(0), noise(40), b"\x0a\x01x\x18\xff".into(), b"\x0a\x01\xff".into()] {
            link.send_envelope(&Envelope { number, payload: payload.into() });
        }
    }
    for id in 0..100 {
        link.send(&upload(&format!("_aether/wire/{id}"), 0, vec![0; 256 << 10], false));
    }
    assert_serves(&mut link);
    assert!(terminator.metric("buffered_bytes", &[]) <= f64::from(9 << 20));
}
