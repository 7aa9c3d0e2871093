//! Routes the frames of requests and tunnels. Fields that the gateway does not know pass through.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::BufMut;
use prost::Message;
use tokio::time::Instant;

use super::router::{Use, refusal};
use super::session::Session;
use super::{Gateway, Settings, messages, stamps};
use crate::config::Grant;
use crate::failure::{Failure, FailureKind};
use crate::limits::lock;
use crate::policy::headers::{Stamp, is_stamp};
use crate::wire::{
    ACCESS_RECEIPT, Frame, Kind, LATE_CHUNK, MAX_ENVELOPE, MAX_ID, Malformed, STAMP, WIRE_PREFIX, WITHDRAWAL, pb,
    put_bytes, put_varint, reads_as_open, topic, wrap_open,
};

const MAX_DEPTH: u32 = 8;
const ID: u32 = 1;
const TARGET: u32 = 2;

/// The sessions that a sender must wait for before its next frame.
#[derive(Default)]
pub struct Crowded(pub Vec<Arc<Session>>);

/// What request heads and tunnel opens have in common.
struct Opening<'a> {
    purpose: Use,
    target: &'a str,
    depth: u32,
    authorization: Option<&'a pb::AuthorizationContext>,
    /// The numbers of the depth and authorization fields.
    numbers: (u32, u32),
}

fn too_large() -> Failure {
    FailureKind::TooLarge.because(format!("the frame would be over {MAX_ENVELOPE} bytes when it is delivered"))
}

fn check_map(entries: &[pb::MapEntry]) -> Result<(), Malformed> {
    let is_text = |entry: &pb::MapEntry| str::from_utf8(&entry.key).is_ok() && str::from_utf8(&entry.value).is_ok();
    // The receiver's protobuf library would end its whole stream.
    if entries.iter().all(is_text) { Ok(()) } else { Err(Malformed("a header is not UTF-8".into())) }
}

impl Gateway {
    pub(super) fn route(&self, sender: &Arc<Session>, frame: Result<Frame, Malformed>) -> Vec<Arc<Session>> {
        let mut crowded = Crowded::default();
        let Some(settings) = &*self.settings.load() else { return crowded.0 };
        match frame {
            Ok(frame) if frame.kind.is_exchange() => self.route_exchange(settings, sender, &frame, &mut crowded),
            Ok(frame) if frame.kind == WITHDRAWAL => {
                sender.withdrawn.store(true, Relaxed);
                self.deliver(sender, Frame::new(WITHDRAWAL, &()), &mut crowded);
            }
            Ok(frame) => messages::route(self, settings, sender, &frame, &mut crowded),
            Err(malformed) => self.deliver(sender, messages::error("ERR_INVALID_MESSAGE", malformed, ""), &mut crowded),
        }
        crowded.0
    }

    pub(super) fn deliver(&self, receiver: &Arc<Session>, frame: Frame, crowded: &mut Crowded) {
        if receiver.outbox.push(frame) > self.budget.share() {
            crowded.0.push(receiver.clone());
        }
    }

    fn route_exchange(&self, settings: &Settings, sender: &Arc<Session>, frame: &Frame, crowded: &mut Crowded) {
        let id = frame.id();
        if id.is_empty() || id.len() > MAX_ID {
            let reason = format!("a request_id or tunnel_id of 1 to {MAX_ID} bytes is required");
            return self.deliver(sender, messages::error("ERR_INVALID_MESSAGE", reason, ""), crowded);
        }
        let purpose = if matches!(frame.kind, Kind::HttpRequest | Kind::HttpResponse | Kind::HttpChunk) {
            Use::Request
        } else {
            Use::Tunnel
        };
        let opened = match frame.kind {
            Kind::HttpRequest => self.open_request(settings, sender, frame, crowded),
            Kind::TunnelOpen => self.open_tunnel(settings, sender, frame, crowded),
            _ => return self.pass_on(purpose, sender, id, frame, crowded),
        };
        if let Err(failure) = opened {
            self.report_refused(sender, frame, &failure);
            self.deliver(sender, refusal(purpose, id, &failure), crowded);
        }
    }

    fn open_request(
        &self,
        settings: &Settings,
        sender: &Arc<Session>,
        frame: &Frame,
        crowded: &mut Crowded,
    ) -> Result<(), Failure> {
        let head: pb::ProxyHttpRequest = frame.decode()?;
        check_map(&head.headers)?;
        let (target, depth, authorization) = (&head.target_topic, head.proxy_chain_depth, head.authorization.as_ref());
        let opening = Opening { purpose: Use::Request, target, depth, authorization, numbers: (16, 8) };
        self.open(settings, sender, &head.request_id, &opening, crowded, |written, grant| {
            frame.rewrite(&[ID, TARGET, stamps::HEADERS, 8, 16, ACCESS_RECEIPT, STAMP], |out| {
                out.reserve(written.len() + sender.stamps.len() + 64);
                out.put_slice(written);
                for entry in head.headers.iter().filter(|entry| !is_stamp(&entry.key)) {
                    stamps::put_header(out, &entry.key, &entry.value);
                }
                let tenant =
                    if settings.tenant_id.is_empty() { topic::workspace(&sender.topic) } else { &settings.tenant_id };
                stamps::put_stamp(out, Stamp::Tenant, tenant);
                match grant {
                    Some(grant) => stamps::put_on_behalf(out, &sender.topic, grant),
                    None => out.put_slice(&sender.stamps),
                }
            })
        })
    }

    fn open_tunnel(
        &self,
        settings: &Settings,
        sender: &Arc<Session>,
        frame: &Frame,
        crowded: &mut Crowded,
    ) -> Result<(), Failure> {
        let open: pb::TunnelOpen = frame.decode()?;
        let (target, depth, authorization) = (&open.target_topic, open.proxy_chain_depth, open.authorization.as_ref());
        let opening = Opening { purpose: Use::Tunnel, target, depth, authorization, numbers: (11, 6) };
        self.open(settings, sender, &open.tunnel_id, &opening, crowded, |written, _| {
            wrap_open(&frame.rewrite(&[ID, TARGET, 6, 11, STAMP], |out| out.put_slice(written)))
        })
    }

    /// Checks and pins an opening, and delivers the frame that `build` makes from the fields that the gateway writes.
    fn open(
        &self,
        settings: &Settings,
        sender: &Arc<Session>,
        id: &str,
        opening: &Opening,
        crowded: &mut Crowded,
        build: impl FnOnce(&[u8], Option<&Grant>) -> Frame,
    ) -> Result<(), Failure> {
        if id.starts_with(WIRE_PREFIX) {
            return Err(
                FailureKind::DecodeFailed.because(format!("only the gateway's own ids start with {WIRE_PREFIX}"))
            );
        }
        if opening.depth >= MAX_DEPTH {
            return Err(FailureKind::AclDenied
                .because(format!("proxy_chain_depth_exceeded: inbound={} cap={MAX_DEPTH}", opening.depth)));
        }
        let grant = stamps::check_grant(&settings.config.grants, &sender.topic, opening.authorization)?;
        let mut router = lock(&self.router);
        let server = router.resolve(opening.target, |topic| settings.gatekeeper.is_healthy(topic))?;
        let (number, wire_id) = router.pin(opening.purpose, sender, id, &server, grant.clone())?;
        let (mut written, (depth_field, authorization_field)) = (Vec::with_capacity(128), opening.numbers);
        put_bytes(&mut written, ID, wire_id.as_bytes());
        put_bytes(&mut written, TARGET, server.topic.as_bytes());
        put_varint(&mut written, depth_field, (opening.depth + 1).into());
        if let Some(grant) = &grant {
            put_bytes(&mut written, authorization_field, &stamps::context(&sender.topic, grant).encode_to_vec());
        }
        // A direct request names its caller in its headers already.
        if grant.is_some() || opening.purpose == Use::Tunnel {
            put_bytes(&mut written, STAMP, &stamps::extension(&sender.topic, grant.as_deref()).encode_to_vec());
        }
        let frame = build(&written, grant.as_deref());
        if frame.weight() > MAX_ENVELOPE {
            router.unpin(number);
            return Err(too_large());
        }
        self.deliver(&server, frame, crowded);
        Ok(())
    }

    /// Forwards a later frame of a request or a tunnel, under the id that its receiver knows.
    fn pass_on(&self, purpose: Use, sender: &Arc<Session>, id: &str, frame: &Frame, crowded: &mut Crowded) {
        let (reading, from_server) = (Reading::of(frame), id.starts_with(WIRE_PREFIX));
        let mut router = lock(&self.router);
        let found = router.find(purpose, sender, id, from_server);
        let Some((number, pin)) = found.filter(|_| {
            reading.as_ref().map_or(true, |reading| reading.from_server.is_none_or(|role| role == from_server))
        }) else {
            if let Some(failure) = reading.ok().and_then(|reading| reading.when_unknown) {
                self.deliver(sender, refusal(purpose, id, &failure()), crowded);
            }
            return;
        };
        pin.last_frame = Instant::now();
        let (receiver, forwarded) = if from_server {
            (pin.caller.clone(), frame.with_text(ID, &pin.caller_id))
        } else {
            (pin.server.clone(), frame.with_text(ID, &pin.wire_id))
        };
        match reading {
            Err(malformed) => router.fail(number, &malformed.into()),
            Ok(_) if forwarded.weight() > MAX_ENVELOPE => router.fail(number, &too_large()),
            Ok(_) if reads_as_open(&forwarded) => {
                router.fail(number, &FailureKind::DecodeFailed.because("the tunnel's data reads as a tunnel open"));
            }
            Ok(reading) => {
                if reading.is_last {
                    router.unpin(number);
                }
                self.deliver(&receiver, forwarded, crowded);
            }
        }
    }
}

/// What routing needs to know of a later frame.
#[derive(Default)]
struct Reading {
    /// Who may send it, if only one side may.
    from_server: Option<bool>,
    is_last: bool,
    /// What its sender is told if the exchange is unknown.
    when_unknown: Option<fn() -> Failure>,
}

impl Reading {
    fn of(frame: &Frame) -> Result<Self, Malformed> {
        Ok(match frame.kind {
            Kind::HttpResponse => {
                let head: pb::ProxyHttpResponse = frame.decode()?;
                check_map(&head.headers)?;
                Self {
                    from_server: Some(true),
                    is_last: head.error.is_some() || !head.body_chunked,
                    when_unknown: None,
                }
            }
            Kind::HttpChunk => {
                let chunk: pb::ProxyHttpBodyChunk = frame.decode()?;
                let wants_answer =
                    chunk.is_request && chunk.control.is_none_or(|control| !control.bare || control.probe);
                let late: fn() -> Failure = || FailureKind::Unavailable.because(LATE_CHUNK);
                Self {
                    from_server: Some(!chunk.is_request),
                    is_last: chunk.fin && !chunk.is_request,
                    when_unknown: wants_answer.then_some(late),
                }
            }
            Kind::TunnelData => {
                frame.decode::<pb::TunnelData>()?;
                Self {
                    when_unknown: Some(|| FailureKind::UpstreamReset.because("tunnel pin expired or unknown")),
                    ..Self::default()
                }
            }
            Kind::TunnelAck => frame.decode::<pb::TunnelAck>().map(|_| Self::default())?,
            _ => frame.decode::<pb::TunnelClose>().map(|_| Self { is_last: true, ..Self::default() })?,
        })
    }
}
