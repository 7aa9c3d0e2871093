//! Routes the frames of requests and tunnels. Fields that the gateway does not know pass through.

use std::sync::Arc;

use bytes::BufMut;
use prost::Message;
use tokio::time::Instant;

use super::client::Client;
use super::meter::Meter;
use super::pins::{Joining, Use};
use super::reading::Reading;
use super::router::{Router, too_much_waits};
use super::settings::Settings;
use super::stamps::{self, Granted};
use crate::failure::{Failure, FailureKind};
use crate::policy::header_map;
use crate::policy::headers::Stamp;
use crate::wire::field::{proxy_http_request as head, tunnel_open};
use crate::wire::queues::{Parcel, Subject};
use crate::wire::{
    Direction, Frame, ID, MAX_ENVELOPE, Malformed, STAMP, WIRE_PREFIX, fields, pb, put_bytes, put_varint,
    reads_as_open, topic, with_true_instance, wrap_open,
};

const MAX_DEPTH: u64 = 8;

/// Where request heads and tunnel opens keep what they have in common.
struct Layout {
    target: u32,
    depth: u32,
    authorization: u32,
}

const HEAD: Layout =
    Layout { target: head::TARGET_TOPIC, depth: head::PROXY_CHAIN_DEPTH, authorization: head::AUTHORIZATION };
const OPEN: Layout = Layout {
    target: tunnel_open::TARGET_TOPIC,
    depth: tunnel_open::PROXY_CHAIN_DEPTH,
    authorization: tunnel_open::AUTHORIZATION,
};

/// One frame of one client on its way through the router.
pub struct Transit<'a> {
    pub router: &'a mut Router,
    pub settings: &'a Settings,
    pub sender: &'a Arc<Client>,
    pub now: Instant,
}

impl Transit<'_> {
    /// Pins a checked request head or tunnel open, and queues it. Returns the client that it is queued for.
    pub fn open(&mut self, id: &str, frame: &Frame) -> Result<u64, Failure> {
        let Self { sender, settings, .. } = *self;
        let purpose = Use::of(frame.kind);
        let layout = if purpose == Use::Request { HEAD } else { OPEN };
        if id.starts_with(WIRE_PREFIX) {
            let reason = format!("only the gateway's own ids start with {WIRE_PREFIX}");
            return Err(FailureKind::DecodeFailed.because(reason));
        }
        let depth = frame.number(layout.depth);
        if depth >= MAX_DEPTH {
            let reason = format!("proxy_chain_depth_exceeded: inbound={depth} cap={MAX_DEPTH}");
            return Err(FailureKind::AclDenied.because(reason));
        }
        let claimed = frame.field(layout.authorization).and_then(|field| field.content);
        let claimed = claimed.map(pb::AuthorizationContext::decode).transpose().map_err(Malformed::from)?;
        let granted = stamps::check_grant(&settings.config.grants, &sender.topic, claimed.as_ref())?;
        let grant = granted.as_ref().map(|granted| granted.grant.clone());
        let server = self.resolve(frame.text(layout.target))?;
        if self.router.queues.floods_with_notices(server.number, sender.party) {
            return Err(too_much_waits());
        }
        let restored = if server.reads_blocks { None } else { header_map::restored(frame)? };
        let frame = restored.as_ref().unwrap_or(frame);
        let meter = Meter::new(frame, self.now);
        let joining = Joining { purpose, caller: sender, id, server: &server, grant: grant.clone(), meter };
        let (number, wire_id) = self.router.pin(joining, self.now)?;

        let write_own_fields = |out: &mut Vec<u8>| {
            put_bytes(out, ID, wire_id.as_bytes());
            put_bytes(out, layout.target, server.topic.as_bytes());
            put_varint(out, layout.depth, depth + 1);
            if let Some(granted) = &granted {
                put_bytes(out, layout.authorization, &stamps::context(&sender.topic, granted).encode_to_vec());
            }
            // A direct request names its caller in its headers already.
            if grant.is_some() || purpose == Use::Tunnel {
                put_bytes(out, STAMP, &stamps::extension(&sender.topic, grant.as_deref()).encode_to_vec());
            }
        };
        let stamped = match purpose {
            Use::Request => self.stamp_head(frame, granted.as_ref(), write_own_fields),
            Use::Tunnel => {
                wrap_open(&frame.rewrite(&[ID, OPEN.target, OPEN.depth, OPEN.authorization, STAMP], write_own_fields))
            }
        };
        if let Err(failure) = self.queue(&server, stamped, Subject::Exchange { number, to_caller: false }) {
            // It counts as a refusal, and not as routed.
            self.router.pins.remove(number);
            return Err(failure);
        }
        self.router.count_opened(number);
        Ok(server.number)
    }

    fn stamp_head(&self, frame: &Frame, grant: Option<&Granted>, write_own_fields: impl FnOnce(&mut Vec<u8>)) -> Frame {
        let Self { sender, settings, .. } = self;
        let replaced = [ID, HEAD.target, HEAD.depth, HEAD.authorization, head::HEADERS, head::ACCESS_RECEIPT, STAMP];
        frame.rewrite(&replaced, |out| {
            out.reserve_exact(frame.fields.len() - out.len() + sender.stamps.len() + sender.topic.len() + 128);
            write_own_fields(out);
            let entries = fields(&frame.fields).map_while(Result::ok).filter(|field| field.number == head::HEADERS);
            for entry in entries.filter(|entry| !header_map::holds_stamp(entry)) {
                out.put_slice(entry.raw);
            }
            let tenant =
                if settings.tenant_id.is_empty() { topic::workspace(&sender.topic) } else { &settings.tenant_id };
            stamps::put_stamp(out, Stamp::Tenant, tenant);
            match grant {
                Some(grant) => stamps::put_on_behalf(out, &sender.topic, grant),
                None => out.put_slice(&sender.stamps),
            }
        })
    }

    /// Checks a later frame of a request or a tunnel, and queues it under the id that its receiver knows.
    pub fn pass_on(&mut self, id: &str, frame: &Frame) -> Option<u64> {
        let purpose = Use::of(frame.kind);
        let from_server = id.starts_with(WIRE_PREFIX);
        let pins = &self.router.pins;
        let number = if from_server {
            pins.served_as(purpose, self.sender, id)
        } else {
            pins.opened_as(purpose, self.sender, id)
        };
        let reading = frame.check(Direction::Up).map_err(Failure::from).and_then(|()| Ok(Reading::of(frame)?));
        match (number, reading) {
            (Some(number), Ok(reading)) if reading.from_server.is_none_or(|role| role == from_server) => {
                let passed = self.pass_through(number, from_server, frame, &reading);
                return passed.inspect_err(|failure| self.router.fail(number, failure)).ok().flatten();
            }
            (Some(number), Err(failure)) => self.router.fail(number, &failure),
            (_, Ok(Reading { when_unknown: Some(failure), .. })) => {
                // The true end of the exchange may still be waiting for this client, and must come first.
                self.router.queues.push_behind_all(self.sender.number, purpose.refusal(id, &failure()));
            }
            _ => {}
        }
        None
    }

    fn pass_through(
        &mut self,
        number: u64,
        from_server: bool,
        frame: &Frame,
        reading: &Reading,
    ) -> Result<Option<u64>, Failure> {
        let Some(pin) = self.router.pins.get_mut(number) else { return Ok(None) };
        pin.last_frame = self.now;
        pin.meter.add(frame, from_server, reading.status);
        pin.has_credits |= from_server && reading.is_extended;
        let (receiver, id) = if from_server { (&pin.caller, &pin.caller_id) } else { (&pin.server, &pin.wire_id) };
        let receiver = receiver.clone();
        let corrected = with_true_instance(frame, &self.sender.topic);
        let forwarded = corrected.as_ref().unwrap_or(frame).with_text(ID, id);
        if reads_as_open(&forwarded) {
            return Err(FailureKind::DecodeFailed.because("the tunnel's data reads as a tunnel open"));
        }
        self.queue(&receiver, forwarded, Subject::Exchange { number, to_caller: from_server })?;
        if from_server && reading.dial_failed {
            self.router.pools.dial_failed(&receiver, self.sender, self.now);
        }
        if reading.is_last {
            self.router.unpin(number, None, self.now);
        }
        Ok(Some(receiver.number))
    }

    pub fn resolve(&self, target: &str) -> Result<Arc<Client>, Failure> {
        self.router.resolve(target, self.sender, &self.settings.gatekeeper, self.now)
    }

    pub fn queue(&mut self, receiver: &Client, frame: Frame, subject: Subject) -> Result<(), Failure> {
        if frame.weight() > MAX_ENVELOPE {
            let reason = format!("the frame would be over {MAX_ENVELOPE} bytes when it is delivered");
            return Err(FailureKind::TooLarge.because(reason));
        }
        if !self.router.queues.has_room_for(&frame) {
            let reason = "slow receivers fill the gateway's room for frames over 512 KiB (limits.buffer_bytes)";
            return Err(FailureKind::Unavailable.because(reason));
        }
        self.router.queues.push(receiver.number, self.sender.party, Parcel::new(frame, subject), self.now);
        Ok(())
    }
}
