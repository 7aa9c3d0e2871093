//! Hands each incoming frame to whoever owns its id. Nothing here waits.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use tokio::time::Instant;

use super::early::{Early, Recent};
use super::exchange::Exchange;
use super::timers::{Alarm, Ticket};
use super::{Link, Session, Status};
use crate::failure::{Failure, FailureKind};
use crate::limits::{Budget, lock};
use crate::wire::{Frame, Kind, MAX_ID, WIRE_PREFIX, WITHDRAWAL, pb, unwrap_open};

/// Frames that waited for us in the gateway's log arrive before the ack, or this soon after it.
const BACKLOG_TIME: Duration = Duration::from_secs(2);
const MAX_FAREWELLS: usize = 16384;

/// The owner of one or more ids. It must not wait, and may call back into the link.
pub trait Sink: Send + Sync {
    fn deliver(&self, frame: Frame);
    /// The stream to the gateway has ended. Its ids stay claimed until they are released.
    fn link_down(&self, failure: &Failure);
    fn link_up(&self, _session: &Session) {}
    /// The process is stopping.
    fn abort(&self, failure: &Failure);
}

/// The surfaces, as the link sees them. It must not wait.
pub trait Handler: Send + Sync {
    /// Takes a new request or tunnel: it must be claimed or refused before this returns.
    fn opening(&self, opening: Opening);
    /// Takes a frame that belongs to no request or tunnel.
    fn other(&self, frame: Frame);
    fn link_down(&self, failure: &Failure);
}

/// A request head or a tunnel open from a caller.
pub struct Opening {
    /// Of kind `HttpRequest` or `TunnelOpen`. A gateway wraps the latter in a `TunnelData`, and this is its content.
    pub frame: Frame,
    /// It may have waited in the gateway's log while we were away.
    pub in_backlog: bool,
    /// `None` before the gateway's ack.
    pub session: Option<Arc<Session>>,
}

pub(super) struct Table {
    sinks: HashMap<Box<str>, Arc<dyn Sink>>,
    pub resumable: HashMap<Bytes, Weak<Exchange>>,
    early: Early,
    early_alarm: Option<Ticket>,
    recent: Recent,
    /// Closes for the next stream; `None` while there is one.
    farewells: Option<Vec<Frame>>,
}

impl Table {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self {
            sinks: HashMap::default(),
            resumable: HashMap::default(),
            early: Early::new(budget),
            early_alarm: None,
            recent: Recent::default(),
            farewells: Some(Vec::new()),
        }
    }

    /// Gives the frame back if it can be sent now.
    pub fn keep_while_down(&mut self, frame: Frame) -> Option<Frame> {
        let Some(farewells) = &mut self.farewells else { return Some(frame) };
        farewells.extend((farewells.len() < MAX_FAREWELLS).then_some(frame));
        None
    }
}

impl Link {
    /// Routes the frames of `id` to `sink`, starting with any that came early.
    pub fn claim(&self, id: &str, sink: Arc<dyn Sink>) {
        for frame in self.claim_quietly(id, sink.clone()) {
            sink.deliver(frame);
        }
    }

    /// Returns the early frames instead of delivering them.
    pub(super) fn claim_quietly(&self, id: &str, sink: Arc<dyn Sink>) -> Vec<Frame> {
        let mut table = lock(&self.table);
        table.sinks.insert(id.into(), sink);
        table.early.take(id)
    }

    pub fn release(&self, id: &str) {
        let sink = lock(&self.table).sinks.remove(id);
        drop(sink);
    }

    /// Fails an opening that nobody has claimed.
    pub fn refuse(&self, opening: &Opening, failure: &Failure) {
        let id = opening.frame.id();
        lock(&self.table).early.take(id);
        if opening.frame.kind == Kind::HttpRequest {
            self.push(None, failure.to_response(id));
        } else {
            self.push(None, Frame::new(Kind::TunnelClose, &failure.to_parting(id)));
        }
    }

    /// Ends every request and tunnel, with a reason that its peer gets too.
    pub fn abort_all(&self, failure: &Failure) {
        self.sinks().iter().for_each(|sink| sink.abort(failure));
    }

    /// Waits until no id is claimed. It is rarely needed, so it looks now and then instead of being told.
    pub(super) async fn emptied(&self) {
        while self.claimed() > 0 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    pub(super) fn claimed(&self) -> usize {
        lock(&self.table).sinks.len()
    }

    fn sinks(&self) -> Vec<Arc<dyn Sink>> {
        lock(&self.table).sinks.values().cloned().collect()
    }

    pub(super) fn went_up(&self, session: Session) {
        let session = Arc::new(session);
        let farewells = lock(&self.table).farewells.take();
        farewells.into_iter().flatten().for_each(|frame| self.push(None, frame));
        if self.is_withdrawn() && !session.lossy {
            self.push(None, Frame::new(WITHDRAWAL, &()));
        }
        self.status.send_replace(Status::Up(session.clone()));
        self.sinks().iter().for_each(|sink| sink.link_up(&session));
    }

    pub(super) fn went_down(&self, reason: &str, handler: &dyn Handler) {
        self.outbox.load().abandon();
        self.status.send_replace(Status::Down(reason.into()));
        lock(&self.table).farewells.get_or_insert_default();
        let failure = FailureKind::Unavailable.because(format!("the link to the gateway was lost: {reason}"));
        self.sinks().iter().for_each(|sink| sink.link_down(&failure));
        handler.link_down(&failure);
    }

    pub(super) fn dispatch(self: &Arc<Self>, frame: Frame, handler: &dyn Handler) {
        if frame.kind == WITHDRAWAL {
            self.withdrawn.send_replace(true);
            return;
        }
        if !frame.kind.is_exchange() {
            return handler.other(frame);
        }
        let id = frame.id();
        let mut table = lock(&self.table);
        if let Some(sink) = table.sinks.get(id).cloned() {
            drop(table);
            // A gateway may repeat a head or an open after a reconnect.
            if frame.kind != Kind::HttpRequest && unwrap_open(&frame, false).is_none() {
                sink.deliver(frame);
            }
        } else if id.is_empty() || id.len() > MAX_ID {
            tracing::debug!(kind = ?frame.kind, "ignoring a frame without a usable id");
        } else if let Some(opening) =
            if frame.kind == Kind::HttpRequest { Some(frame.clone()) } else { unwrap_open(&frame, false) }
        {
            let is_new = table.recent.insert(id);
            drop(table);
            if is_new {
                self.open_inbound(opening, handler);
            }
        } else if id.starts_with(&self.id_prefix) {
            drop(table);
            self.answer_stray(&frame);
        } else if frame.kind != Kind::TunnelAck && !table.recent.contains(id) {
            table.early.hold(id, &frame, Instant::now());
            drop(table);
            self.evict_early(Instant::now());
        }
    }

    fn open_inbound(self: &Arc<Self>, frame: Frame, handler: &dyn Handler) {
        let session = self.session();
        let in_backlog = session.as_ref().is_none_or(|session| session.lossy && session.since.elapsed() < BACKLOG_TIME);
        let opening = Opening { frame, in_backlog, session };
        if !(opening.frame.kind == Kind::TunnelOpen && self.resume_inbound(&opening)) {
            handler.opening(opening);
        }
    }

    /// A terminator that still asks about a request we have left missed our last word on it.
    fn answer_stray(&self, frame: &Frame) {
        let asks = |chunk: pb::ProxyHttpBodyChunk| chunk.control.is_some_and(|control| control.bare && control.probe);
        if frame.kind == Kind::HttpChunk && frame.decode().is_ok_and(asks) {
            self.push(None, super::exchange::cancel_frame(frame.id()));
        }
    }

    fn evict_early(self: &Arc<Self>, now: Instant) {
        let mut table = lock(&self.table);
        while let Some(first) = table.early.evict(now) {
            // Tunnel data need not be numbered, so an open that came after all could not tell what is missing.
            if first.kind == Kind::TunnelData && first.id().starts_with(WIRE_PREFIX) {
                table.recent.insert(first.id());
                let failure = FailureKind::UpstreamReset.because("no active tunnel for id");
                let close = failure.to_resumable_close(first.id());
                self.push(None, Frame::new(Kind::TunnelClose, &close));
            }
        }
        if let Some(at) = table.early.deadline() {
            let alarm = || Arc::downgrade(self) as Weak<dyn Alarm>;
            self.timers.ring_by(at, &mut table.early_alarm, alarm);
        }
    }
}

impl Alarm for Link {
    fn ring(self: Arc<Self>, now: Instant) {
        self.timers.cancel(&mut lock(&self.table).early_alarm);
        self.evict_early(now);
    }
}
