//! A terminator behind a gateway that replays its log, or whose session goes deaf.

use std::time::SystemTime;

use crate::support::chain::{http_backend, terminator_yaml};
use crate::support::grpc::generated::proxy_sidecar::v1::Offer;
use crate::support::grpc::{Peer, ScriptedGateway, pb};
use crate::support::stock::request;
use crate::support::{Folder, Sidecar, assert_contains, http};

fn now_ms() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64
}

fn start() -> (Sidecar, ScriptedGateway) {
    let gateway = ScriptedGateway::open();
    let backend = http_backend(http::backend(|_| http::ok("ran")), "");
    (Sidecar::spawn(&Folder::new(), &terminator_yaml(gateway.address, &backend), |_| {}), gateway)
}

/// Delivers a POST that one of our initiators sent at that time. Returns the refusal, if it was not run.
#[track_caller]
fn refusal(link: &mut Peer, id: &str, sent_unix_ms: i64) -> Option<String> {
    let offer =
        Some(Offer { version: 1, sent_unix_ms, deadline_unix_ms: sent_unix_ms + 600_000, ..Default::default() });
    let call = pb::ProxyHttpRequest { offer, ..request(&format!("_aether/wire/{id}"), "POST", "/pay") };
    link.send(&call);
    let mut heads = std::iter::repeat_with(|| link.next::<pb::ProxyHttpResponse>());
    heads.find(|head| head.request_id == call.request_id).unwrap().error.map(|error| error.message)
}

fn echo_of(message: pb::SendMessage) -> pb::IncomingMessage {
    pb::IncomingMessage { source_topic: message.target_topic, payload: message.payload, ..Default::default() }
}

#[test]
fn what_an_earlier_process_may_have_run_is_refused_until_our_own_message_returns() {
    let (earlier, gateway) = start();
    let old_message: pb::SendMessage = gateway.admit().next();
    let sent_to_the_earlier = now_ms() - 1;
    drop(earlier);

    let (_terminator, gateway) = start();
    let mut link = gateway.admit();
    let message: pb::SendMessage = link.next();
    assert_eq!(message.target_topic, "sv::api::one");
    link.send(&echo_of(old_message));
    assert_contains(&refusal(&mut link, "replayed", sent_to_the_earlier).unwrap(), "may have run");
    assert_eq!(refusal(&mut link, "fresh", now_ms()), None);
    link.send(&echo_of(message));
    assert_eq!(refusal(&mut link, "from a slow clock", now_ms() - 3_600_000), None);
}

#[test]
fn a_session_on_which_nothing_arrives_is_made_again() {
    let (terminator, gateway) = start();
    let mut deaf = gateway.accept();
    deaf.send(&pb::ConnectionAck { session_id: "old".into(), server_version: "0.2.2".into(), ..Default::default() });
    terminator.wait_log("not even a message that we sent to ourselves");
    let mut link = gateway.accept();
    assert_eq!(link.next::<pb::InitConnection>().resume_session_id, "");
    link.send(&pb::ConnectionAck::default());
    assert_eq!(refusal(&mut link, "heard", now_ms()), None);
}
