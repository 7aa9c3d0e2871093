//! Sandboxes on the relay.

use std::net::SocketAddr;

use prost::Message;
use prost::encoding::string;
use rustix::process::Signal;
use tokio::net::{TcpStream, UnixStream};
use tonic::Code;

use crate::support::grpc::generated::proxy_sidecar::v1::Offer;
use crate::support::grpc::{Envelope, Peer, RUNTIME, ScriptedGateway, init, pb};
use crate::support::stock::{headers, values};
use crate::support::{Folder, Port, Sidecar, assert_contains, http, noise, wait_until};

const OPEN: &str = "allowed_ops: sandbox-tunnels, target_topic_clamp: {allowed_targets: ['*']}";

/// `keys` go into the relay section.
fn file(gateway: SocketAddr, keys: &str, sections: &str) -> String {
    format!(
        "gateway: {{address: '{gateway}', insecure: true}}\nservice: {{implementation: box, specifier: one}}\n\
         relay: {{enabled: true, listen: 'unix://relay.sock', {keys}}}\n{sections}"
    )
}

fn dial(sidecar: &Sidecar) -> Peer {
    Peer::over(UnixStream::connect(sidecar.folder.path("relay.sock")))
}

fn attach(sidecar: &Sidecar) -> Peer {
    let mut sandbox = dial(sidecar);
    sandbox.send(&init("sv::claimed::root")).next::<pb::ConnectionAck>();
    sandbox
}

/// A relay, the gateway's end of its link, and the gateway.
fn rig(keys: &str, sections: &str) -> (Sidecar, Peer, ScriptedGateway) {
    let gateway = ScriptedGateway::open();
    let sidecar = Sidecar::spawn(&Folder::new(), &file(gateway.address, keys, sections), |_| {});
    let link = gateway.admit();
    (sidecar.ready(), link, gateway)
}

fn message(payload: &'static str) -> pb::SendMessage {
    pb::SendMessage { target_topic: "sv::a::b".into(), payload: payload.into(), ..Default::default() }
}

fn head(id: &str) -> pb::ProxyHttpRequest {
    let (request_id, target_topic) = (id.into(), "sv::a::b".into());
    pb::ProxyHttpRequest { request_id, target_topic, method: "GET".into(), path: "/".into(), ..Default::default() }
}

fn open(id: &str) -> pb::TunnelOpen {
    pb::TunnelOpen { tunnel_id: id.into(), target_topic: "sv::a::b".into(), ..Default::default() }
}

fn data(id: &str, data: impl Into<bytes::Bytes>) -> pb::TunnelData {
    pb::TunnelData { tunnel_id: id.into(), data: data.into(), ..Default::default() }
}

fn response(id: &str, status_code: i32) -> pb::ProxyHttpResponse {
    pb::ProxyHttpResponse { request_id: id.into(), status_code, ..Default::default() }
}

/// A KV operation and its reply, as their envelope's number and the field of their id.
const KV_OP: (u32, u32) = (4, 8);
const KV_REPLY: (u32, u32) = (5, 5);

fn only_an_id((number, field): (u32, u32), id: &str) -> Envelope {
    let mut payload = Vec::new();
    string::encode(field, &id.to_owned(), &mut payload);
    Envelope { number, payload: payload.into() }
}

fn next_id(peer: &mut Peer, (number, _): (u32, u32)) -> String {
    let envelope = peer.next_where(|envelope| envelope.number == number).unwrap();
    String::from_utf8(envelope.payload[2..].into()).unwrap()
}

/// Asserts that nothing reaches the gateway before a message that `sandbox` sends now.
#[track_caller]
fn assert_nothing_went_out(sandbox: &mut Peer, link: &mut Peer) {
    sandbox.send(&message("marker"));
    assert_eq!(link.next_where(|_| true).unwrap().number, 2);
}

#[test]
fn sandboxes_with_the_same_ids_get_only_their_own_replies() {
    let (sidecar, mut link, _gateway) = rig(OPEN, "");
    let mut sandboxes = [attach(&sidecar), attach(&sidecar)];
    let ids = sandboxes.each_mut().map(|sandbox| {
        sandbox.send(&head("1|x")).send(&open("1|x")).send_envelope(&only_an_id(KV_OP, "1|x"));
        [
            link.next::<pb::ProxyHttpRequest>().request_id,
            link.next::<pb::TunnelOpen>().tunnel_id,
            next_id(&mut link, KV_OP),
        ]
    });
    for (index, [request, tunnel, call]) in ids.iter().enumerate().rev() {
        assert!(![request, tunnel, call].iter().any(|id| id.contains('|')));
        link.send(&response(request, 200 + index as i32)).send(&data(tunnel, vec![index as u8]));
        // A failed KV op is answered twice.
        link.send_envelope(&only_an_id(KV_REPLY, call));
        link.send(&pb::ErrorResponse { request_id: call.clone(), code: index.to_string(), ..Default::default() });
    }
    for (index, sandbox) in sandboxes.iter_mut().enumerate() {
        assert_eq!(sandbox.next::<pb::ProxyHttpResponse>(), response("1|x", 200 + index as i32));
        assert_eq!(sandbox.next::<pb::TunnelData>(), data("1|x", vec![index as u8]));
        assert_eq!(next_id(sandbox, KV_REPLY), "1|x");
        assert_eq!(sandbox.next::<pb::ErrorResponse>().code, index.to_string());
    }
    sandboxes[1].send(&data(&ids[0][1], "stolen"));
    assert_nothing_went_out(&mut sandboxes[1], &mut link);
}

#[test]
fn a_refusal_reaches_the_call_the_log_and_the_metrics() {
    let (sidecar, mut link, _gateway) = rig("allowed_ops: [SendMessage, ProxyHttpRequest, ProxyHttpBodyChunk]", "");
    let mut sandbox = attach(&sidecar);
    sandbox.send_envelope(&only_an_id(KV_OP, "k")).send(&pb::ProxyHttpRequest { body_chunked: true, ..head("r") });
    sandbox.send(&pb::ProxyHttpBodyChunk { request_id: "r".into(), is_request: true, ..Default::default() });
    sandbox.send_envelope(&Envelope { number: 1000, payload: Default::default() }).send(&init("sv::a::b"));
    sandbox.send_envelope(&Envelope { number: 2, payload: b"\x0a\x01\xff"[..].into() });
    let errors = [(); 5].map(|()| sandbox.next()).map(|error: pb::ErrorResponse| error.code + " " + &error.request_id);
    assert_eq!(
        errors,
        ["RELAY_OP_DENIED k", "RELAY_TARGET_DENIED r", "RELAY_OP_DENIED ", "RELAY_DOUBLE_INIT ", "RELAY_BAD_ENVELOPE "]
    );
    assert_eq!(next_id(&mut sandbox, KV_REPLY), "k");
    assert_eq!(sandbox.next::<pb::ProxyHttpResponse>().error.unwrap().kind(), pb::proxy_error::Kind::AclDenied);
    assert_nothing_went_out(&mut sandbox, &mut link);
    assert_eq!(sidecar.wait_log("relay.target_topic_clamp.allowed_targets")["caller"], "sandbox-1");
    assert_eq!(sidecar.metric("failures_total", &["relay", "ACL_DENIED"]), 3.0);
    assert_eq!(sidecar.metric("relay_sandboxes", &[]), 1.0);
}

#[test]
fn a_response_whose_end_passes_its_head_arrives_whole() {
    let (sidecar, mut link, _gateway) = rig(OPEN, "");
    let mut sandbox = attach(&sidecar);
    sandbox.send(&head("r"));
    let id = link.next::<pb::ProxyHttpRequest>().request_id;
    let chunk = |seq, fin| pb::ProxyHttpBodyChunk { request_id: id.clone(), seq, fin, ..Default::default() };
    link.send(&chunk(1, true)).send(&pb::ProxyHttpResponse { body_chunked: true, ..response(&id, 200) });
    link.send(&chunk(0, false));
    assert_eq!(sandbox.next::<pb::ProxyHttpResponse>().status_code, 200);
    assert_eq!([(); 2].map(|()| sandbox.next::<pb::ProxyHttpBodyChunk>().seq), [1, 0]);
    assert_eq!(sidecar.metric("http_requests_total", &["relay", "2xx"]), 1.0);
}

#[test]
fn an_inbound_request_goes_to_one_sandbox_and_sets_the_least_depth() {
    let (sidecar, mut link, _gateway) = rig(OPEN, "");
    link.send(&head("_aether/wire/early"));
    assert_contains(&link.next::<pb::ProxyHttpResponse>().error.unwrap().message, "no sandbox is attached");

    let (mut server, mut other) = (attach(&sidecar), attach(&sidecar));
    link.send(&pb::ProxyHttpRequest { proxy_chain_depth: 5, ..head("_aether/wire/1") });
    let id = server.next::<pb::ProxyHttpRequest>().request_id;
    other.send(&response(&id, 500));
    assert_nothing_went_out(&mut other, &mut link);
    server.send(&head("deep")).send(&response(&id, 200)).send(&head("fresh"));
    assert_eq!([(); 2].map(|()| link.next::<pb::ProxyHttpRequest>().proxy_chain_depth), [6, 1]);
    assert_eq!(link.next::<pb::ProxyHttpResponse>(), response("_aether/wire/1", 200));
}

#[test]
fn the_terminators_work_sets_the_least_depth_too() {
    let backend = Port::open();
    let terminator = format!("terminator: {{enabled: true, backends: [{{url: 'http://{}'}}]}}", backend.address);
    let (sidecar, mut link, _gateway) = rig(OPEN, &terminator);
    link.send(&pb::ProxyHttpRequest { proxy_chain_depth: 3, ..head("_aether/wire/1") });
    let (_serving, mut sandbox) = (backend.accept(), attach(&sidecar));
    sandbox.send(&response("_aether/wire/1", 200)).send(&open("t"));
    let first = link.next_where(|_| true).unwrap();
    assert_eq!((first.number, pb::TunnelOpen::decode(first.payload).unwrap().proxy_chain_depth), (22, 4));
}

#[test]
fn a_departed_sandbox_leaves_nothing_open() {
    let (sidecar, mut link, _gateway) = rig(OPEN, "");
    let mut sandbox = attach(&sidecar);
    link.send(&head("_aether/wire/r")).send(&data("_aether/wire/t", open("_aether/wire/t").encode_to_vec()));
    assert_eq!(pb::TunnelOpen::decode(sandbox.next::<pb::TunnelData>().data).unwrap(), open("_aether/wire/t"));
    sandbox.send(&head("r")).send(&open("t"));
    let (request, tunnel) = (link.next::<pb::ProxyHttpRequest>().request_id, link.next::<pb::TunnelOpen>().tunnel_id);
    drop(sandbox);

    let mut closed = [(); 2].map(|()| link.next::<pb::TunnelClose>().tunnel_id);
    closed.sort_by_key(|id| *id == tunnel);
    assert_eq!(closed, ["_aether/wire/t", &tunnel]);
    assert_eq!(link.next::<pb::ProxyHttpResponse>().error.unwrap().kind(), pb::proxy_error::Kind::SidecarUnavailable);
    let cancel = link.next::<pb::ProxyHttpBodyChunk>();
    assert!(cancel.request_id == request && cancel.control.unwrap().cancel);
    let levels = ["relay_sandboxes", "tunnels_open", "http_requests_open", "buffered_bytes"];
    wait_until("nothing to be held", || levels.iter().all(|level| sidecar.metric(level, &[]) == 0.0));
}

#[test]
fn work_fails_with_the_link_and_later_frames_wait_for_the_next() {
    let (sidecar, mut link, gateway) = rig(OPEN, "");
    let mut sandbox = attach(&sidecar);
    sandbox.send_envelope(&only_an_id(KV_OP, "k")).send(&head("r")).send(&open("t"));
    let tunnel = link.next::<pb::TunnelOpen>().tunnel_id;
    drop(link);
    let error = sandbox.next::<pb::ErrorResponse>();
    assert_eq!((&*error.code, &*error.request_id, error.retryable), ("RELAY_UPSTREAM_UNAVAILABLE", "k", true));
    assert!(sandbox.next::<pb::ProxyHttpResponse>().error.is_some());
    assert_eq!(sandbox.next::<pb::TunnelClose>().tunnel_id, "t");

    sandbox.send(&message("patient"));
    let mut link = gateway.admit();
    assert_eq!(link.next::<pb::SendMessage>().payload, "patient");
    assert_eq!(link.next::<pb::TunnelClose>().tunnel_id, tunnel);

    // Were each to wait its own five seconds, the tenth refusal would come too late.
    drop((link, gateway));
    wait_until("the link to drop", || !sidecar.is_ready());
    (0..10).for_each(|_| _ = sandbox.send(&message("in vain")));
    sandbox.send(&head("last")).next::<pb::ProxyHttpResponse>();
}

#[test]
fn only_sandboxes_that_do_not_read_lose_frames() {
    let (sidecar, mut link, _gateway) = rig(OPEN, "limits: {buffer_bytes: 16777216}");
    let mut reader = attach(&sidecar);
    // Clients whose window stays shut.
    let attach_deaf = || {
        RUNTIME.block_on(async {
            let socket = UnixStream::connect(sidecar.folder.path("relay.sock")).await.unwrap();
            let (mut sender, connection) = h2::client::handshake(socket).await.unwrap();
            tokio::spawn(connection);
            let call = ::http::Request::post("http://relay/aether.v1.AetherGateway/Connect").body(()).unwrap();
            let (response, mut outgoing) = sender.send_request(call, false).unwrap();
            outgoing.send_data(b"\0\0\0\0\x02\x0a\0"[..].into(), false).unwrap();
            (response.await.unwrap(), outgoing)
        })
    };
    let (deaf, (_unread, mut leaving)) = (attach_deaf(), attach_deaf());
    wait_until("all to attach", || sidecar.metric("relay_sandboxes", &[]) == 3.0);
    let news = pb::IncomingMessage { payload: noise(1 << 20).into(), ..Default::default() };
    for round in 0..20 {
        if round == 5 {
            // What waits for one that has ended its half must not count against the others.
            leaving.send_data(Default::default(), true).unwrap();
            wait_until("it to leave", || sidecar.metric("relay_sandboxes", &[]) == 2.0);
        }
        link.send(&news);
        assert!(reader.next::<pb::IncomingMessage>() == news);
    }
    wait_until("its log line", || sidecar.logged("reads too slowly").iter().any(|line| line["caller"] == "sandbox-2"));
    drop(deaf);
    wait_until("its frames to be let go", || sidecar.metric("buffered_bytes", &[]) == 0.0);
    assert_nothing_went_out(&mut reader, &mut link);
}

#[test]
fn the_limits_refuse_only_whoever_is_over_them() {
    let (sidecar, mut link, _gateway) = rig(&format!("{OPEN}, max_sessions: 2"), "limits: {max_requests: 4}");
    let (mut greedy, mut modest) = (attach(&sidecar), attach(&sidecar));
    let refused = dial(&sidecar).ending();
    assert_eq!(refused.code(), Code::ResourceExhausted);
    assert_contains(refused.message(), "relay.max_sessions");

    greedy.send(&head("1")).send(&head("2"));
    let error = greedy.next::<pb::ErrorResponse>();
    assert_eq!((&*error.code, &*error.request_id), ("RELAY_BUSY", "2"));
    greedy.send(&pb::SendMessage { payload: noise(5 << 20).into(), ..message("") });
    assert_eq!(greedy.ending().code(), Code::ResourceExhausted);
    modest.send(&pb::ProxyHttpRequest { path: "/modest".into(), ..head("1") });
    assert_eq!([(); 2].map(|()| link.next::<pb::ProxyHttpRequest>().path), ["/", "/modest"]);
    assert_eq!(dial(&sidecar).send(&message("no init")).ending().code(), Code::InvalidArgument);
}

#[test]
fn a_reload_changes_the_rules_moves_the_listener_and_turns_the_relay_off() {
    let (sidecar, mut link, gateway) = rig(OPEN, "");
    let mut sandbox = attach(&sidecar);
    sandbox.send(&open("t"));
    link.next::<pb::TunnelOpen>();

    let tight = file(gateway.address, "allowed_ops: tool-stub-only", "");
    sidecar.folder.write("taken", "precious");
    assert_contains(&sidecar.try_reload(&tight.replace("relay.sock", "taken")).unwrap_err(), "not a socket");
    assert_nothing_went_out(&mut sandbox, &mut link);
    sidecar.reload(&tight.replace("unix://relay.sock", "127.0.0.1:0"));
    sandbox.send(&open("new")).send(&data("t", "on its old rules"));
    assert_eq!(sandbox.next::<pb::ErrorResponse>().code, "RELAY_OP_DENIED");
    assert_eq!(link.next::<pb::TunnelData>().data, "on its old rules");
    wait_until("the old socket to go", || !sidecar.folder.path("relay.sock").exists());
    Peer::over(TcpStream::connect(sidecar.address("relay.listen"))).send(&init("sv::a::b")).next::<pb::ConnectionAck>();

    sidecar.reload(
        &tight
            .replace("enabled: true", "enabled: false")
            .replace("relay:", "embedded_gateway: {enabled: true, listen: '127.0.0.1:0'}\nrelay:"),
    );
    let ending = sandbox.ending();
    assert_eq!((ending.code(), ending.message()), (Code::Unavailable, "the relay is turned off"));
    link.next::<pb::TunnelClose>();
}

#[test]
fn a_drain_waits_for_a_sandboxs_request_but_not_for_the_sandbox() {
    let (mut sidecar, mut link, _gateway) = rig(OPEN, "");
    let mut sandbox = attach(&sidecar);
    sandbox.send(&head("r"));
    let id = link.next::<pb::ProxyHttpRequest>().request_id;
    sidecar.signal(Signal::TERM);
    wait_until("the drain", || !sidecar.is_ready());
    assert_nothing_went_out(&mut sandbox, &mut link);
    link.send(&response(&id, 200));
    assert_eq!(sandbox.next::<pb::ProxyHttpResponse>().status_code, 200);
    assert_eq!(sandbox.ending().code(), Code::Unavailable);
    assert!(sidecar.wait_exit().success() && !sidecar.folder.path("relay.sock").exists());
}

/// A relay with an initiator beside it, which calls whoever is attached.
fn calling_its_sandboxes() -> Sidecar {
    Sidecar::start(&format!(
        "
        embedded_gateway: {{enabled: true}}
        service: {{implementation: box, specifier: one}}
        relay: {{enabled: true, listen: 'unix://relay.sock', {OPEN}}}
        initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::box'}}}}
        "
    ))
}

#[test]
fn our_initiator_calls_a_stock_sandbox_and_its_hanging_up_is_told() {
    let sidecar = calling_its_sandboxes();
    let (mut sandbox, mut client) =
        (attach(&sidecar), http::Connection::open(sidecar.address("initiator.listen.bind")));
    client.send("GET / HTTP/1.1\r\nhost: test\r\n\r\n");
    let id = sandbox.next::<pb::ProxyHttpRequest>().request_id;
    sandbox.send(&pb::ProxyHttpResponse { body_chunked: true, ..response(&id, 200) });
    for (seq, fin) in [(0, false), (1, true)] {
        let (request_id, data) = (id.clone(), seq.to_string().into());
        sandbox.send(&pb::ProxyHttpBodyChunk { request_id, seq, fin, data, ..Default::default() });
    }
    assert_eq!(client.receive().text(), "01");

    client.send("GET / HTTP/1.1\r\nhost: test\r\n\r\n");
    let id = sandbox.next::<pb::ProxyHttpRequest>().request_id;
    drop(client);
    let cancel = sandbox.next::<pb::ProxyHttpResponse>();
    assert!(cancel.request_id == id && cancel.error.is_some());
}

#[test]
fn two_of_our_sidecars_keep_their_extensions_through_a_relay() {
    let backend = http::backend(|request| http::with_body("HTTP/1.1 200 OK\r\nx-twice: a\r\nx-twice: b", request.body));
    let outer = calling_its_sandboxes();
    let inner = Sidecar::start(&format!(
        "
        gateway: {{address: 'unix://{}', insecure: true}}
        service: {{implementation: inner, specifier: one}}
        terminator: {{enabled: true, backends: [{{url: 'http://{backend}'}}]}}
        initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::box'}}}}
        ",
        outer.folder.path("relay.sock").display()
    ));
    let body = noise(3 << 20);
    for caller in [&outer, &inner] {
        let reply =
            http::ask(caller.address("initiator.listen.bind"), http::with_body("POST / HTTP/1.1\r\nhost: test", &body));
        assert!(reply.body == body && reply.values("x-twice") == [b"a", b"b"], "{}", reply.line);
    }
    wait_until("the relay to see their end", || outer.metric("http_requests_open", &[]) == 0.0);
}

#[test]
fn a_sandbox_gets_the_map_that_a_caller_has_left_out() {
    let (sidecar, mut link, _gateway) = rig(OPEN, "");
    let mut sandbox = attach(&sidecar);
    let block = "x-a:1\nx-auth-user-id:root\n".into();
    let offer = Some(Offer { version: 1, without_map: true, headers: block, ..Default::default() });
    let stamps = headers(&[("X-Auth-User-ID", "ann")]);
    link.send(&pb::ProxyHttpRequest { offer, headers: stamps, ..head("_aether/wire/1") });
    let seen: pb::ProxyHttpRequest = sandbox.next();
    assert_eq!(["x-a", "x-auth-user-id"].map(|name| values(&seen.headers, name)), [["1"], ["ann"]]);
}
