//! A tunnel outlives a reconnect, and a request fails promptly.

use std::io::{Read, Write};
use std::thread;

use prost::Message;

use crate::support::chain::{Chain, FORWARD, GATEWAY_PORT, gateway_yaml, http_backend, tcp_backend, terminator_yaml};
use crate::support::grpc::{Payload, pb};
use crate::support::http::{self, GET, POST};
use crate::support::{Port, Sidecar, assert_contains, assert_joined, assert_reset, dial, echo, noise, wait_until};

#[test]
fn no_byte_is_lost_or_repeated_when_either_side_reconnects() {
    let (chain, meddlers) = Chain::meddled(&tcp_backend(echo(), ""), FORWARD, "");
    let (mut client, sent) = (&dial(chain.forward(0)), noise(24 << 20));
    thread::scope(|scope| {
        let sent = &sent;
        scope.spawn(move || client.write_all(sent).unwrap());
        for (part, sides) in sent.chunks(6 << 20).zip([&meddlers[..1], &meddlers[1..], &meddlers[..], &[]]) {
            let mut received = vec![0; part.len()];
            client.read_exact(&mut received).unwrap();
            assert!(received == part);
            sides.iter().for_each(|meddler| meddler.cut(Some(chain.hub())));
        }
    });
    assert!(chain.initiator.metric("tunnels_resumed_total", &[]) >= 1.0);
    assert_eq!(chain.terminator.metric("tunnels_total", &[]), 1.0);
}

#[test]
fn a_quiet_tunnel_outlives_its_gateway() {
    let backend = Port::open();
    let (mut chain, meddlers) = Chain::meddled(&tcp_backend(backend.address, ""), FORWARD, "");
    let (client, server) = (dial(chain.forward(0)), backend.accept());
    assert_joined(&client, &server);
    let successor = Sidecar::start(&gateway_yaml(""));
    meddlers.iter().for_each(|meddler| meddler.cut(Some(successor.address(GATEWAY_PORT))));
    chain.gateway = successor;
    assert_joined(&client, &server);
}

#[test]
fn a_tunnel_that_is_not_resumed_in_time_is_reset_at_both_ends() {
    let (backend, grace) = (Port::open(), "limits: {tunnel_resume_grace_ms: 300}\n");
    let (chain, [to_initiator, _other]) = Chain::meddled(&tcp_backend(backend.address, ""), FORWARD, grace);
    let (client, server) = (dial(chain.forward(0)), backend.accept());
    assert_joined(&client, &server);
    to_initiator.cut(None);
    assert_reset(client);
    assert_reset(server);
    chain.initiator.wait_log("not resumed within 300ms");
}

#[test]
fn a_restarted_terminator_does_not_dial_anew_for_an_old_tunnel() {
    let (chain, backend) = Chain::to_tcp("");
    let (client, server) = (dial(chain.forward(0)), backend.accept());
    assert_joined(&client, &server);
    let yaml = terminator_yaml(chain.hub(), &tcp_backend(backend.address, ""));
    drop(chain.terminator);
    assert_reset(server);
    let _successor = Sidecar::start(&yaml);
    assert_reset(client);
    assert!(backend.try_accept().is_none());
}

#[test]
fn only_the_original_caller_can_resume_a_tunnel() {
    let backend = Port::open();
    let (chain, [_other, to_terminator]) = Chain::meddled(&tcp_backend(backend.address, ""), FORWARD, "");
    let (copy, opens) = std::sync::mpsc::channel();
    to_terminator.inflict(move |envelope| {
        drop((envelope.number == pb::TunnelData::DOWN).then(|| copy.send(envelope.payload.clone())));
        vec![envelope]
    });
    let (client, server) = (dial(chain.forward(0)), backend.accept());
    let mut open = pb::TunnelOpen::decode(pb::TunnelData::decode(opens.recv().unwrap()).unwrap().data).unwrap();
    let offer = open.offer.as_mut().unwrap();
    (offer.attempt, offer.resume_token) = (1, noise(16).into());
    let mut stranger = chain.stock_caller();
    stranger.send(&pb::TunnelOpen { tunnel_id: "guess".into(), ..open });
    assert_contains(&stranger.next::<pb::TunnelClose>().detail, "cannot be resumed");
    assert_joined(&client, &server);
}

#[test]
fn a_request_fails_when_either_link_is_lost_and_the_next_one_waits_for_it() {
    let backend = Port::open();
    let (chain, meddlers) = Chain::meddled(&http_backend(backend.address, ""), "", "");
    for (meddler, sidecar) in meddlers.iter().zip([&chain.initiator, &chain.terminator]).rev() {
        let mut client = chain.client(http::with_body(POST, "once"));
        let (mut server, _) = backend.request();
        meddler.cut(Some(chain.hub()));
        client.receive().assert_failure(503, "SIDECAR_UNAVAILABLE", "");
        server.wait_closed();
        wait_until("the reconnect", || sidecar.metric("gateway_reconnects_total", &[]) == 1.0);
    }
    meddlers[0].cut(None);
    wait_until("the loss to show", || !chain.initiator.is_ready());
    let mut client = chain.client(GET);
    wait_until("the request to wait", || chain.initiator.metric("http_requests_open", &[]) == 1.0);
    meddlers[0].cut(Some(chain.hub()));
    let (mut server, request) = backend.request();
    server.send(http::ok(request.line));
    assert_eq!(client.receive().text(), "GET / HTTP/1.1");
}
