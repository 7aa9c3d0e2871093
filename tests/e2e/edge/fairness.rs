//! Nobody pays for another.

use std::io::{Read, Write};

use prost::Message;

use super::raw::Connection;
use super::{MIB, download, gateway, ok, request_to, sync};
use crate::support::chain::{http_backend, tcp_backend, terminator_yaml};
use crate::support::grpc::generated::proxy_sidecar::v1 as ext;
use crate::support::grpc::{Envelope, Payload, Peer, pb};
use crate::support::stock::{data, open, upload};
use crate::support::{Sidecar, assert_contains, http, noise, serve};

const SERVER: &str = "sv::api::one";
const CHUNK: usize = 256 << 10;

/// Answers the next request with so many chunks, as fast as it can.
fn pour(server: &mut Peer, chunks: u32) -> String {
    let id = server.next::<pb::ProxyHttpRequest>().request_id;
    server.send(&pb::ProxyHttpResponse { body_chunked: true, ..ok(&id) });
    let block = bytes::Bytes::from(noise(CHUNK));
    for seq in 0..chunks {
        server.send(&download(&id, seq, block.clone(), seq + 1 == chunks));
    }
    id
}

#[test]
fn a_sender_that_cannot_be_paced_fails_only_the_exchange_that_is_not_read() {
    let (_gateway, address) = gateway(16 * MIB);
    let [mut server, mut prompt] = [SERVER, "sv::prompt::one"].map(|topic| Peer::join(address, topic));
    let connection = Connection::open(address);
    let mut deaf = connection.join("sv::deaf::one");
    deaf.send(&request_to(SERVER, "unread"));
    let unread = pour(&mut server, 100);
    assert_eq!(server.next::<pb::ProxyHttpResponse>().request_id, unread);

    prompt.send(&request_to(SERVER, "read"));
    pour(&mut server, 200);
    assert_eq!(prompt.response().unwrap().body.len(), 200 * CHUNK);

    assert_eq!(deaf.next::<pb::ProxyHttpResponse>().status_code, 200);
    assert_contains(&deaf.next::<pb::ProxyHttpResponse>().error.unwrap().message, "fallen behind");
}

#[test]
fn a_stock_caller_that_pauses_gets_a_large_download_whole_from_our_terminator() {
    let (_gateway, address) = gateway(4 * MIB);
    let body = noise(24 * MIB);
    let answer = http::ok(&body);
    let backend =
        http::backend(move |request| if request.line.contains("/large") { answer.clone() } else { http::ok("") });
    let _terminator = Sidecar::start(&terminator_yaml(address, &http_backend(backend, "")));
    let connection = Connection::open(address);
    let mut slow = connection.join("sv::slow::one");
    let large =
        pb::ProxyHttpRequest { path: "/large".into(), max_response_body_bytes: 1 << 40, ..request_to(SERVER, "1") };
    slow.send(&pb::ProxyHttpRequest { stream_response_indefinitely: true, ..large }).next::<pb::ProxyHttpResponse>();
    // Longer than the gateway would ever hold up a sender.
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert_eq!(Peer::join(address, "sv::other::one").call(&request_to(SERVER, "1")).unwrap().status_code, 200);
    let mut received = Vec::new();
    while received.len() < body.len() {
        let envelope = slow.envelope();
        assert_eq!(envelope.number, pb::ProxyHttpBodyChunk::DOWN, "after {} bytes", received.len());
        received.extend(pb::ProxyHttpBodyChunk::decode(envelope.payload).unwrap().data);
    }
    assert!(received == body);
}

#[test]
fn a_flood_neither_disconnects_a_server_nor_keeps_a_modest_caller_waiting() {
    let (_gateway, address) = gateway(16 * MIB);
    let connection = Connection::open(address);
    let mut server = connection.join(SERVER);
    let mut flood: Vec<_> = (0..4).map(|number| Peer::join(address, &format!("sv::flood::{number}"))).collect();
    for caller in &mut flood {
        for id in 0..30 {
            caller.send(&pb::ProxyHttpRequest { body: vec![0; CHUNK].into(), ..request_to(SERVER, &id.to_string()) });
        }
        sync(caller);
        assert_contains(&caller.response().unwrap_err().message, "fallen behind");
    }
    let mut modest = Peer::join(address, "sv::modest::one");
    sync(modest.send(&request_to(SERVER, "small")));
    let heads = [(); 2].map(|()| server.next::<pb::ProxyHttpRequest>());
    let small = heads.iter().find(|head| head.body.is_empty()).expect("it passes all but the frame that had begun");
    server.send(&ok(&small.request_id));
    assert_eq!(modest.response().unwrap().status_code, 200);
}

#[test]
fn one_identity_cannot_keep_all_pins_however_many_sessions_it_has() {
    let (_gateway, address) = gateway(4 * MIB);
    let [mut server, mut modest] = [SERVER, "sv::modest::one"].map(|topic| Peer::join(address, topic));
    let guest = Some(ext::Guest { specifier: "one".into() });
    let init = pb::InitConnection { guest, ..crate::support::grpc::init("sv::greedy::guest") };
    let mut greedy: Vec<_> = (0..30).map(|_| Peer::dial(address)).collect();
    for session in &mut greedy {
        session.send(&init);
        for id in 0..30 {
            session.send(&request_to(SERVER, &format!("{id:01000}")));
        }
        sync(session);
    }
    assert_contains(&greedy[29].response().unwrap_err().message, "has its share open");
    for id in 0..300 {
        modest.send(&pb::ProxyHttpRequest { path: "/modest".into(), ..request_to(SERVER, &id.to_string()) });
    }
    let heads = std::iter::repeat_with(|| server.next::<pb::ProxyHttpRequest>());
    assert_eq!(heads.filter(|head| head.path == "/modest").take(300).count(), 300);
}

#[test]
fn a_late_chunks_refusal_does_not_pass_the_response() {
    let (_gateway, address) = gateway(64 * MIB);
    let mut server = Peer::join(address, SERVER);
    let connection = Connection::open(address);
    let mut caller = connection.join("sv::caller::one");
    caller.send(&pb::ProxyHttpRequest { body_chunked: true, ..request_to(SERVER, "1") });
    pour(&mut server, 4);
    sync(&mut server);
    caller.send(&crate::support::stock::upload("1", 0, "late", true));
    let numbers = [(); 6].map(|()| caller.envelope().number);
    assert_eq!(numbers, [23, 24, 24, 24, 24, 23]);
}

#[test]
fn a_server_can_name_only_itself_and_cannot_send_what_would_end_its_callers_stream() {
    let (_gateway, address) = gateway(64 * MIB);
    let [mut server, mut caller] = [SERVER, "sv::caller::one"].map(|topic| Peer::join(address, topic));
    caller.send(&open("t", Default::default())).send(&request_to(SERVER, "1")).send(&request_to(SERVER, "2"));
    let tunnel_id = server.next::<pb::TunnelData>().tunnel_id;
    let [first, second] = [(); 2].map(|()| server.next::<pb::ProxyHttpRequest>().request_id);

    let control = |dialled: String| Some(ext::Control { dialled, serial: 7, ..Default::default() });
    server.send(&pb::TunnelAck {
        tunnel_id: tunnel_id.clone(),
        control: control("sv::bank::one".into()),
        ..Default::default()
    });
    assert_eq!(caller.next::<pb::TunnelAck>().control, control(SERVER.into()));
    let answer = Some(ext::Answer { instance: "sv::bank::one".into(), ..Default::default() });
    server.send(&pb::ProxyHttpResponse { answer, ..ok(&first) });
    assert_eq!(caller.response().unwrap().answer.unwrap().instance, SERVER);

    server.send(&pb::TunnelData { control: control("x".repeat(3 * MIB)), ..data(&tunnel_id, 1, "x") });
    assert_contains(&caller.next::<pb::TunnelClose>().detail, "dialled is over");
    let two_keys = b"\x1a\x06\x0a\x01\xff\x0a\x01a";
    let payload = [&ok(&second).encode_to_vec()[..], two_keys].concat().into();
    server.send_envelope(&Envelope { number: pb::ProxyHttpResponse::UP, payload });
    assert_eq!(caller.response().unwrap_err().kind(), pb::proxy_error::Kind::DecodeFailed);
}

#[test]
fn a_stock_caller_that_pauses_gets_many_downloads_whole_at_once() {
    let (_gateway, address) = gateway(16 * MIB);
    let (finished, answered) = std::sync::mpsc::channel();
    let backend = http::backend(move |_| finished.send(()).map(|()| http::ok(vec![0; MIB])).unwrap());
    let _terminator = Sidecar::start(&terminator_yaml(address, &http_backend(backend, "")));
    let connection = Connection::open(address);
    let mut slow = connection.join("sv::slow::one");
    for id in 0..32 {
        slow.send(&request_to(SERVER, &id.to_string()));
    }
    assert_eq!(answered.iter().take(32).count(), 32);
    // Longer than the gateway would ever hold up a sender.
    std::thread::sleep(std::time::Duration::from_secs(2));
    let mut received = 0;
    while received < 32 * MIB {
        let envelope = slow.envelope();
        if envelope.number == pb::ProxyHttpResponse::DOWN {
            assert_eq!(pb::ProxyHttpResponse::decode(envelope.payload).unwrap().error, None);
        } else {
            received += pb::ProxyHttpBodyChunk::decode(envelope.payload).unwrap().data.len();
        }
    }
}

#[test]
fn a_caller_whose_requests_all_fail_is_refused_before_their_notices_cut_off_the_server() {
    let (gateway, address) = gateway(4 * MIB);
    let connection = Connection::open(address);
    let _server = connection.join(SERVER);
    let mut caller = Peer::join(address, "sv::flood::one");
    for id in (0..20_000).map(|id| id.to_string()) {
        let chunk = download(&id, 0, "", false).encode_to_vec();
        caller.send(&request_to(SERVER, &id));
        caller.send_envelope(&Envelope { number: pb::ProxyHttpBodyChunk::UP, payload: chunk.repeat(2).into() });
    }
    sync(&mut caller);
    assert_eq!(gateway.logged("a client left"), [""; 0]);
}

#[test]
fn a_stock_caller_that_pauses_gets_the_data_of_many_tunnels_whole() {
    let (_gateway, address) = gateway(16 * MIB);
    let backend = serve(|mut socket| {
        socket.write_all(&vec![0; MIB]).unwrap();
        let _ = socket.read(&mut [0]);
    });
    let _terminator = Sidecar::start(&terminator_yaml(address, &tcp_backend(backend, "")));
    let connection = Connection::open(address);
    let mut slow = connection.join("sv::slow::one");
    for id in 0..32 {
        slow.send(&open(&id.to_string(), Default::default()));
    }
    // Longer than the gateway would ever hold up a sender.
    std::thread::sleep(std::time::Duration::from_secs(2));
    let mut received = 0;
    while received < 32 * MIB {
        let envelope = slow.envelope();
        assert_eq!(envelope.number, pb::TunnelData::DOWN, "after {received} bytes");
        received += pb::TunnelData::decode(envelope.payload).unwrap().data.len();
    }
}

#[test]
fn a_client_that_sends_thousands_of_frames_before_it_reads_gets_every_answer() {
    let (_gateway, address) = gateway(64 * MIB);
    let connection = Connection::open(address);
    let mut client = connection.join("sv::hasty::one");
    for id in 0..12_000 {
        client.send(&request_to("sv::nobody::here", &id.to_string()));
    }
    for id in 0..12_000 {
        assert_eq!(client.next::<pb::ProxyHttpResponse>().request_id, id.to_string());
    }
}

#[test]
fn one_of_our_callers_that_pauses_gets_hundreds_of_whole_responses() {
    const COUNT: usize = 200;
    let (_gateway, address) = gateway(32 * MIB);
    let backend = http::backend(|_| http::ok(vec![0; 100_000]));
    let _terminator = Sidecar::start(&terminator_yaml(address, &http_backend(backend, "")));
    let connection = Connection::open(address);
    let mut slow = connection.join("sv::slow::one");
    for id in 0..COUNT {
        slow.send(&pb::ProxyHttpRequest { offer: Some(Default::default()), ..request_to(SERVER, &id.to_string()) });
    }
    // Longer than the gateway would ever hold up a sender.
    std::thread::sleep(std::time::Duration::from_secs(2));
    let control = Some(ext::Control { bare: true, serial: 1, has_head: true, ..Default::default() });
    let mut answered = 0;
    while answered < COUNT {
        let envelope = slow.envelope();
        if envelope.number == pb::ProxyHttpResponse::DOWN {
            let head = pb::ProxyHttpResponse::decode(envelope.payload).unwrap();
            assert_eq!((head.error, head.body.len()), (None, 100_000));
            slow.send(&pb::ProxyHttpBodyChunk { control: control.clone(), ..upload(&head.request_id, 0, "", false) });
            answered += 1;
        }
    }
}
