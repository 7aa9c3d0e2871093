//! Two of our sidecars behind a gateway that drops, repeats and reorders frames.

use std::sync::mpsc;
use std::thread;

use prost::Message;

use crate::support::chain::{Chain, FORWARD, http_backend, tcp_backend};
use crate::support::grpc::{Envelope, Payload, pb};
use crate::support::http::{self, CHUNKED_OK, Connection, GET, POST, chunk};
use crate::support::{Port, converse, dial, echo, noise, wait_until};

/// Whether it is data or an acknowledgement, which our sidecars can send again.
fn is_repeatable(envelope: &Envelope) -> bool {
    match envelope.number {
        // Number 0 is the open.
        pb::TunnelData::DOWN => pb::TunnelData::decode(envelope.payload.clone()).unwrap().seq > 0,
        number => [pb::ProxyHttpBodyChunk::DOWN, pb::TunnelAck::DOWN].contains(&number),
    }
}

/// Of every seven frames, drops one, repeats one, and lets the next pass one.
fn disorder() -> impl FnMut(Envelope) -> Vec<Envelope> {
    let (mut count, mut held) = (0, None);
    move |envelope| {
        count += usize::from(is_repeatable(&envelope));
        match count % 7 {
            _ if !is_repeatable(&envelope) => vec![envelope],
            2 => vec![],
            4 => vec![envelope.clone(), envelope],
            5 => held.replace(envelope).into_iter().collect(),
            _ => [envelope].into_iter().chain(held.take()).collect(),
        }
    }
}

/// Drops the first envelope of one kind for which `unlucky` holds.
fn drop_one<M: Payload>(unlucky: impl Fn(M) -> bool) -> impl FnMut(Envelope) -> Vec<Envelope> {
    let mut dropped = false;
    move |envelope| {
        let drops = !dropped && envelope.number == M::DOWN && unlucky(M::decode(envelope.payload.clone()).unwrap());
        dropped |= drops;
        if drops { vec![] } else { vec![envelope] }
    }
}

#[test]
fn bodies_and_tunnels_arrive_whole_through_disorder() {
    let backends = [http_backend(http::backend(|request| http::ok(request.body)), ""), tcp_backend(echo(), "")];
    let (chain, meddlers) = Chain::meddled(&backends.join(","), FORWARD, "");
    meddlers.iter().for_each(|meddler| meddler.inflict(disorder()));
    let (web, forward) = (chain.http(), chain.forward(0));
    thread::scope(|scope| {
        for length in [10, 300_000, 3_000_000] {
            scope.spawn(move || assert!(http::ask(web, http::with_body(POST, noise(length))).body == noise(length)));
            scope.spawn(move || assert!(converse(&dial(forward), &noise(length)).unwrap() == noise(length)));
        }
    });
    for sidecar in [&chain.initiator, &chain.terminator] {
        assert!(sidecar.metric("frames_resent_total", &[]) > 0.0);
    }
    chain.wait_idle();
}

#[test]
fn the_head_and_the_last_frame_of_a_streamed_response_are_sent_again() {
    let backend = Port::open();
    let (chain, [to_initiator, _other]) = Chain::meddled(&http_backend(backend.address, ""), "", "");
    to_initiator.inflict(drop_one(|_: pb::ProxyHttpResponse| true));
    let mut client = chain.client(GET);
    let (mut server, _) = backend.request();
    server.send(CHUNKED_OK).send(chunk("all"));
    let head = client.head();
    to_initiator.inflict(drop_one(|chunk: pb::ProxyHttpBodyChunk| chunk.control.is_some_and(|control| control.end)));
    server.send(chunk(""));
    assert_eq!(client.finish(head).unwrap().text(), "all");
}

#[test]
fn a_head_that_is_delivered_twice_runs_once() {
    let (served, paths) = mpsc::channel();
    let backend = http::backend(move |request| served.send(request.line).map(|()| http::ok("")).unwrap());
    let (chain, [_other, to_terminator]) = Chain::meddled(&http_backend(backend, ""), "", "");
    let mut heads = Vec::new();
    to_terminator.inflict(move |envelope| {
        heads.extend((envelope.number == pb::ProxyHttpRequest::DOWN).then(|| envelope.clone()));
        heads.iter().cloned().chain([envelope]).collect()
    });
    let lines = ["GET /1 HTTP/1.1", "GET /2 HTTP/1.1", "GET /3 HTTP/1.1"];
    for line in lines {
        assert_eq!(http::ask(chain.http(), format!("{line}\r\nhost: test\r\n\r\n")).status(), 200);
    }
    assert_eq!(paths.try_iter().collect::<Vec<_>>(), lines);
}

#[test]
fn a_lost_cancellation_still_frees_a_backend_that_is_streaming() {
    let backend = Port::open();
    let (chain, [_other, to_terminator]) = Chain::meddled(&http_backend(backend.address, ""), "", "");
    to_terminator
        .inflict(drop_one(|chunk: pb::ProxyHttpBodyChunk| chunk.control.is_some_and(|control| control.cancel)));
    let mut client: Connection = chain.client(GET);
    let (mut server, _) = backend.request();
    server.send(CHUNKED_OK);
    client.head();
    drop(client);
    wait_until("the hang-up", || chain.initiator.metric("http_requests_open", &[]) == 0.0);
    server.send(chunk("event")).wait_closed();
}
