//! Careless and hostile clients of the gateway and of the relay.

mod fairness;
mod memory;
mod raw;
mod sandboxes;
mod strangers;
mod wildcards;

use std::net::SocketAddr;

use crate::support::Sidecar;
use crate::support::chain::{GATEWAY_PORT, gateway_yaml};
use crate::support::grpc::{Peer, pb};
use crate::support::stock::request;

const MIB: usize = 1 << 20;

fn gateway(budget: usize) -> (Sidecar, SocketAddr) {
    let gateway = Sidecar::start(&format!("{}limits: {{buffer_bytes: {budget}}}\n", gateway_yaml("")));
    let address = gateway.address(GATEWAY_PORT);
    (gateway, address)
}

fn request_to(target: &str, id: &str) -> pb::ProxyHttpRequest {
    pb::ProxyHttpRequest { target_topic: target.into(), ..request(id, "GET", "/") }
}

fn message(target: &str, length: usize) -> pb::SendMessage {
    pb::SendMessage { target_topic: target.into(), payload: vec![0; length].into(), ..Default::default() }
}

fn ok(id: &str) -> pb::ProxyHttpResponse {
    pb::ProxyHttpResponse { request_id: id.into(), status_code: 200, ..Default::default() }
}

fn download(id: &str, seq: u32, data: impl Into<bytes::Bytes>, fin: bool) -> pb::ProxyHttpBodyChunk {
    pb::ProxyHttpBodyChunk { request_id: id.into(), seq, data: data.into(), fin, ..Default::default() }
}

/// Returns once the gateway has dealt with all that `peer` has sent.
#[track_caller]
fn sync(peer: &mut Peer) {
    peer.send(&message("sv::nobody::here", 0));
    while peer.next::<pb::ErrorResponse>().code != "ERR_TARGET_UNAVAILABLE" {}
}

/// Checks the promise on memory, for a process that took `idle` bytes before it had any client.
#[track_caller]
fn assert_within_ceiling(process: &Sidecar, idle: usize, budget: usize, sessions: usize) {
    // A release build takes 8 of the 16 MiB itself.
    let ceiling = budget / 2 * 3 + 8 * MIB + sessions * (128 << 10);
    let grown = process.peak_memory() - idle;
    assert!(grown <= ceiling, "it grew by {} KiB, and may by {} KiB", grown >> 10, ceiling >> 10);
}
