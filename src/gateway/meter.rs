//! Counts the requests and tunnels that the gateway routes. They are logged and audited where they are served.

use tokio::time::Instant;

use crate::failure::Failure;
use crate::observe::{HttpEvent, Observer, Parties, Surface, TunnelEvent, TunnelStage};
use crate::wire::field::tunnel_open;
use crate::wire::{Frame, Kind, protocol_name};

const PARTIES: Parties =
    Parties { surface: Surface::Gateway, caller: "", target: "", backend: "", grant_id: "", person: None };

/// What has passed of one request or tunnel.
pub struct Meter {
    course: Course,
    request_bytes: u64,
    response_bytes: u64,
}

enum Course {
    Request { started: Instant, status: Option<u16> },
    Tunnel { protocol: &'static str },
}

impl Meter {
    /// For a request head or a tunnel open.
    pub fn new(opening: &Frame, now: Instant) -> Self {
        let course = match opening.kind {
            Kind::HttpRequest => Course::Request { started: now, status: None },
            _ => Course::Tunnel { protocol: protocol_name(opening.number(tunnel_open::PROTOCOL) as i32) },
        };
        Self { course, request_bytes: opening.data.len() as u64, response_bytes: 0 }
    }

    pub fn begin(&self, observer: &Observer) {
        if let Course::Tunnel { protocol } = self.course {
            let stage = TunnelStage::Opened;
            observer.count_tunnel(&TunnelEvent { parties: PARTIES, protocol, remote_hint: "", stage });
        }
    }

    /// `status` is that of a response head.
    pub fn add(&mut self, frame: &Frame, from_server: bool, status: Option<u16>) {
        let bytes = if from_server { &mut self.response_bytes } else { &mut self.request_bytes };
        *bytes += frame.data.len() as u64;
        if let Course::Request { status: known, .. } = &mut self.course {
            *known = known.or(status);
        }
    }

    /// `failure` is the gateway's own reason for ending it.
    pub fn end(&self, observer: &Observer, failure: Option<&Failure>, now: Instant) {
        let Self { request_bytes, response_bytes, .. } = *self;
        let failure = failure.map(Failure::cause);
        match self.course {
            Course::Request { started, status } => observer.count_http(&HttpEvent {
                parties: PARTIES,
                method: "",
                path: "",
                traceparent: &[],
                status,
                request_bytes,
                response_bytes,
                elapsed: now - started,
                streamed: false,
                failure,
            }),
            Course::Tunnel { protocol } => {
                let stage = TunnelStage::Closed { request_bytes, response_bytes, failure };
                observer.count_tunnel(&TunnelEvent { parties: PARTIES, protocol, remote_hint: "", stage });
            }
        }
    }
}
