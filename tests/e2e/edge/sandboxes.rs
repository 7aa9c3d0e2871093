//! The same for the relay, on a gateway that promises nothing.

use prost::Message;
use tokio::net::UnixStream;

use super::raw::{CONNECT, Connection, unfinished};
use super::{MIB, assert_within_ceiling, download, message, ok, request_to};
use crate::support::grpc::generated::proxy_sidecar::v1 as ext;
use crate::support::grpc::{Envelope, Payload, Peer, ScriptedGateway, pb};
use crate::support::stock::{delivered, headers, open};
use crate::support::{Folder, Sidecar, assert_contains};

const BUDGET: usize = 8 * MIB;

/// A relay, and the gateway's end of its link.
fn rig(max_sessions: usize) -> (Sidecar, Peer) {
    let gateway = ScriptedGateway::open();
    let file = format!(
        "
        gateway: {{address: '{}', insecure: true}}
        service: {{implementation: box, specifier: one}}
        limits: {{buffer_bytes: {BUDGET}}}
        relay: {{enabled: true, listen: 'unix://relay.sock', allowed_ops: sandbox-tunnels, max_sessions: {max_sessions}}}
        ",
        gateway.address
    );
    let sidecar = Sidecar::spawn(&Folder::new(), &file, |_| {});
    let link = gateway.admit();
    (sidecar.ready(), link)
}

fn connect(sidecar: &Sidecar) -> Connection {
    Connection::over(UnixStream::connect(sidecar.folder.path("relay.sock")))
}

fn inbound(id: &str, caller: &'static str) -> pb::ProxyHttpRequest {
    let headers = headers(&[("X-Aether-Caller-Topic", caller)]);
    pb::ProxyHttpRequest { headers, ..request_to("sv::box::one", &format!("_aether/wire/{id}")) }
}

#[test]
fn silent_streams_take_no_sandboxs_place() {
    let (sidecar, _link) = rig(1);
    let connection = connect(&sidecar);
    let _silent: Vec<_> = (0..20).map(|_| connection.call(CONNECT)).collect();
    connection.join("sv::any::name");
}

#[test]
fn half_sent_frames_stay_within_the_ceiling() {
    let (sidecar, mut link) = rig(64);
    let idle = sidecar.peak_memory();
    let most_of_one = unfinished(4 * MIB);
    let connections: Vec<_> = (0..41).map(|_| connect(&sidecar)).collect();
    let mut sandboxes: Vec<_> = connections.iter().map(|connection| connection.join("sv::any::name")).collect();
    for sandbox in &mut sandboxes[1..] {
        sandbox.write(most_of_one.clone());
    }
    sidecar.wait_log("stalled half sent");
    sandboxes[0].send(&message("sv::a::b", 200_000));
    while link.next::<pb::SendMessage>().payload.len() != 200_000 {}
    assert_within_ceiling(&sidecar, idle, BUDGET, 41);
}

#[test]
fn a_flood_of_requests_fails_its_own_and_leaves_the_sandbox_attached() {
    let (sidecar, mut link) = rig(1);
    let connection = connect(&sidecar);
    let mut sandbox = connection.join("sv::any::name");
    link.send(&inbound("modest", "sv::modest::one"));
    for id in 0..60 {
        link.send(&pb::ProxyHttpRequest {
            body: vec![0; 256 << 10].into(),
            ..inbound(&id.to_string(), "sv::flood::one")
        });
    }
    assert_contains(&link.next::<pb::ProxyHttpResponse>().error.unwrap().message, "reads too slowly");
    let modest = sandbox.next::<pb::ProxyHttpRequest>().request_id;
    sandbox.send(&ok(&modest));
    while link.next::<pb::ProxyHttpResponse>() != ok("_aether/wire/modest") {}
}

#[test]
fn what_the_gateway_passes_on_unread_cannot_end_a_sandboxs_stream_or_the_link() {
    let (sidecar, mut link) = rig(1);
    let connection = connect(&sidecar);
    let mut sandbox = connection.join("sv::any::name");
    let bad_field_17 = b"\x8a\x01\x01\xff";
    let payload = [&inbound("bad", "sv::a::b").encode_to_vec()[..], bad_field_17].concat().into();
    link.send_envelope(&Envelope { number: pb::ProxyHttpRequest::DOWN, payload });
    assert_eq!(link.next::<pb::ProxyHttpResponse>().error.unwrap().kind(), pb::proxy_error::Kind::DecodeFailed);
    link.send(&pb::IncomingMessage { payload: vec![0; 17 * MIB].into(), ..Default::default() });
    link.send(&inbound("good", "sv::a::b"));
    assert_eq!(pb::ProxyHttpRequest::decode(sandbox.envelope().payload).unwrap().request_id, "_aether/wire/good");
}

#[test]
fn a_sandbox_can_name_only_the_sidecar_for_a_resume() {
    let (sidecar, mut link) = rig(1);
    let connection = connect(&sidecar);
    let mut sandbox = connection.join("sv::any::name");
    link.send(&delivered(&open("_aether/wire/t", Default::default())));
    let tunnel_id = sandbox.next::<pb::TunnelData>().tunnel_id;
    let control = Some(ext::Control { dialled: "sv::bank::one".into(), ..Default::default() });
    sandbox.send(&pb::TunnelAck { tunnel_id, control, ..Default::default() });
    assert_eq!(link.next::<pb::TunnelAck>().control.unwrap().dialled, "sv::box::one");
}

#[test]
fn many_small_chunks_are_joined_and_numbered_without_a_gap() {
    let (sidecar, mut link) = rig(1);
    let connection = connect(&sidecar);
    let mut sandbox = connection.join("sv::any::name");
    link.send(&inbound("1", "sv::a::b"));
    let id = sandbox.next::<pb::ProxyHttpRequest>().request_id;
    sandbox.send(&pb::ProxyHttpResponse { body_chunked: true, ..ok(&id) }).send(&download(&id, 0, "lone\n", false));
    assert_eq!(link.next::<pb::ProxyHttpBodyChunk>().data, "lone\n");

    let lines: Vec<_> = (1..=5000).map(|line| format!("line {line}\n")).collect();
    let mut burst = Vec::new();
    for (seq, line) in (1..).zip(&lines) {
        let mut envelope = Vec::new();
        let chunk = download(&id, seq, line.clone(), seq == 5000);
        prost::encoding::message::encode(pb::ProxyHttpBodyChunk::UP, &chunk, &mut envelope);
        burst.extend(super::raw::with_prefix(&envelope));
    }
    sandbox.write(burst);
    let mut body = Vec::new();
    for seq in 1.. {
        let chunk: pb::ProxyHttpBodyChunk = link.next();
        assert_eq!(chunk.seq, seq);
        body.extend(chunk.data);
        if chunk.fin {
            assert!(seq < 2500, "it took {seq} frames");
            break;
        }
    }
    assert!(body == lines.concat().as_bytes());
}

#[test]
fn a_caller_with_all_of_a_sandboxs_requests_makes_way_for_another() {
    let (sidecar, mut link) = rig(1);
    let connection = connect(&sidecar);
    let _sandbox = connection.join("sv::in::side");
    for id in 0..=1024 {
        link.send(&inbound(&id.to_string(), "sv::hog::one"));
    }
    assert_eq!(link.next::<pb::ProxyHttpResponse>().request_id, "_aether/wire/1024");
    link.send(&inbound("other", "sv::other::one"));
    let ended = link.next::<pb::ProxyHttpResponse>();
    assert_eq!(ended.request_id, "_aether/wire/1023");
    assert!(ended.error.unwrap().message.contains("make way"));
}
