//! What the gateway logs, counts and audits: its refusals. Work that it routes is only counted, by its meter.

use std::time::Duration;

use super::Gateway;
use super::client::Client;
use crate::failure::Failure;
use crate::observe::{HttpEvent, Parties, Surface, TunnelEvent, TunnelStage};
use crate::wire::{Direction, Frame, Kind, pb};

impl Gateway {
    pub(super) fn refused(&self, caller: &str, failure: &Failure) {
        self.observer.refusal(Surface::Gateway, caller, failure.cause());
    }

    /// For receivers that had too much waiting.
    pub(super) fn report_slow(&self, at_fault: Vec<(String, Failure)>) {
        for (receiver, failure) in at_fault {
            self.refused(&receiver, &failure);
        }
    }

    /// For a request head or a tunnel open.
    pub(super) fn report_refused(&self, sender: &Client, opening: &Frame, failure: &Failure) {
        if sender.admission.is_none() {
            // This process's own surface audits it.
            return self.refused(&sender.topic, failure);
        }
        let is_sound = opening.check(Direction::Up).is_ok();
        if opening.kind == Kind::HttpRequest {
            let head: pb::ProxyHttpRequest = decode_if(is_sound, opening);
            let traceparent = head.headers.iter().find(|entry| entry.key.eq_ignore_ascii_case(b"traceparent"));
            self.observer.http(&HttpEvent {
                parties: parties(sender, &head.target_topic, head.authorization.as_ref()),
                method: &head.method,
                path: &head.path,
                traceparent: traceparent.map_or(&[], |entry| &entry.value),
                status: None,
                request_bytes: opening.data.len() as u64,
                response_bytes: 0,
                elapsed: Duration::ZERO,
                streamed: false,
                failure: Some(failure.cause()),
            });
        } else {
            let open: pb::TunnelOpen = decode_if(is_sound, opening);
            let protocol = open.protocol_name();
            let parties = parties(sender, &open.target_topic, open.authorization.as_ref());
            let stage = TunnelStage::OpenFailed(failure.cause());
            self.observer.tunnel(&TunnelEvent { parties, protocol, remote_hint: &open.remote_hint, stage });
        }
    }
}

/// A frame that failed its check might take far more than its size if it were decoded.
fn decode_if<M: prost::Message + Default>(is_sound: bool, frame: &Frame) -> M {
    if is_sound { frame.decode().unwrap_or_default() } else { M::default() }
}

fn parties<'a>(sender: &'a Client, target: &'a str, authority: Option<&'a pb::AuthorizationContext>) -> Parties<'a> {
    let grant_id = authority.map_or("", |authority| &authority.grant_id);
    Parties { surface: Surface::Gateway, caller: &sender.topic, target, backend: "", grant_id, person: None }
}
