//! One attached sandbox: carries its frames to the link and back, under ids that only it can use.

use std::sync::{Arc, Mutex};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::commons::Commons;
use super::judge::judge;
use super::ledger::Ledger;
use super::ops::{Reply, id_field};
use super::passage::{Class, Passage, Step};
use super::refusal::{Code, Refusal, failed_reply};
use crate::config::Relay as Rules;
use crate::context::made_way;
use crate::failure::{Failure, FailureKind};
use crate::limits::{Party, Places, Slots, lock};
use crate::link::{Lane, Link, Sink, cancel_frame};
use crate::observe::Surface;
use crate::wire::queues::{Loss, Parcel, Subject};
use crate::wire::{Direction, Frame, ID, Kind, PASSED, is_wrapped_open, reads_as_open, with_true_instance, wrap_open};

/// One sandbox may take this part of `limits.max_requests` and of `limits.max_tunnels`.
const SHARE_OF_LIMITS: usize = 4;
/// What a passage costs the budget, besides its id and its report.
const PASSAGE_WEIGHT: usize = 1024;

pub struct Sandbox {
    pub number: u64,
    /// Its session id, and its name in logs.
    pub name: String,
    pub lane: Arc<Lane>,
    /// It has left, or has been sent away.
    pub gone: CancellationToken,
    commons: Arc<Commons>,
    /// Gets the queues back within their room, at the cost of whichever sandbox is furthest behind.
    relieve: Box<dyn Fn() + Send + Sync>,
    ledger: Mutex<Ledger>,
    /// Each place is held by a passage, under its outer id.
    requests: Places<String>,
    tunnels: Places<String>,
    load: Arc<Slots>,
    open_requests: Arc<Slots>,
}

/// The number of the sandbox that made the call with this outer id.
pub fn caller_of(outer_id: &str) -> Option<u64> {
    outer_id.rsplit_once('-')?.1.parse().ok()
}

impl Sandbox {
    pub fn new(commons: Arc<Commons>, number: u64, relieve: impl Fn() + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            number,
            name: format!("sandbox-{number}"),
            lane: Arc::default(),
            gone: CancellationToken::new(),
            commons,
            relieve: Box::new(relieve),
            ledger: Mutex::default(),
            requests: Places::default(),
            tunnels: Places::default(),
            load: Arc::default(),
            open_requests: Arc::default(),
        })
    }

    fn link(&self) -> &Link {
        &self.commons.context.link
    }

    pub fn load(&self) -> usize {
        self.load.taken()
    }

    pub fn has_requests(&self) -> bool {
        self.open_requests.taken() > 0
    }

    /// Answers a frame of its own.
    pub fn answer(&self, frame: Frame) {
        lock(&self.commons.queues).answer(self.number, frame);
    }

    /// Queues a frame from `peer`. It is copied, so that it keeps none of the link's buffers alive.
    fn tell(&self, peer: &str, frame: &Frame, subject: Subject) {
        let mut queues = lock(&self.commons.queues);
        let lane = queues.lane_of(peer);
        queues.push(self.number, lane, Parcel::new(frame.detached(), subject), Instant::now());
    }

    /// Fails whatever lost frames while they waited for it.
    pub fn suffer(&self, lane: u64, losses: &[Loss]) {
        let failure = FailureKind::Unavailable.because("the sandbox reads too slowly (limits.buffer_bytes)");
        self.log_refusal(&failure);
        let mut ledger = lock(&self.ledger);
        for Loss { subject, first, frames } in losses {
            let class = Class::of(first.kind);
            let outer_id = ledger.outer_id(class, first.id());
            let is_it = |id: &String| ledger.get_mut(id).is_some_and(|passage| passage.subject() == *subject);
            let last_word = match (subject, Reply::of(first.kind)) {
                (Subject::Messages { .. }, _) => {
                    let reason = format!("{frames} messages were dropped: {}", failure.reason);
                    lock(&self.commons.queues).push_behind_all(self.number, Frame::error("BACKPRESSURE", reason, ""));
                    continue;
                }
                (_, Some(reply)) => failed_reply(reply, first.text(reply.id), &failure),
                _ if class == Class::Tunnel => Frame::new(Kind::TunnelClose, &failure.to_resumable_close(first.id())),
                _ => failure.to_response(first.id()),
            };
            if let Some(outer_id) = outer_id.filter(is_it) {
                self.cut(&mut ledger, &outer_id, &failure);
            }
            // It need not hear of the end of what it has not heard of.
            if first.kind != Kind::HttpRequest && !is_wrapped_open(first) {
                let parcel = Parcel::new(last_word, Subject::Notice);
                lock(&self.commons.queues).push(self.number, lane, parcel, Instant::now());
            }
        }
    }

    pub fn log_refusal(&self, failure: &Failure) {
        self.commons.context.observer.refusal(Surface::Relay, &self.name, failure.cause());
    }

    pub fn refuse(&self, frame: Option<&Frame>, refusal: &Refusal) {
        self.log_refusal(&refusal.failure);
        match frame {
            Some(frame) => {
                for answer in refusal.answer(frame) {
                    self.answer(answer);
                }
            }
            None => self.answer(refusal.to_error("")),
        }
    }

    /// Fails what it has open, and then ends its stream.
    pub fn dismiss(&self, failure: &Failure) {
        self.fail_all(failure);
        lock(&self.commons.queues).close(self.number, Err(Status::unavailable(&failure.reason)));
        self.gone.cancel();
    }

    /// Leaves nothing of it open.
    pub fn depart(&self) {
        self.gone.cancel();
        let mut ledger = lock(&self.ledger);
        let reason = "the sandbox has gone";
        for id in ledger.select(|passage| passage.inbound && passage.class == Class::Request) {
            self.fail(&mut ledger, &id, &FailureKind::Unavailable.because(reason));
        }
        drop(ledger);
        self.fail_all(&FailureKind::Cancelled.because(reason));
    }

    /// Sends a frame that has been judged and that continues nothing: a message, a call, a head or an open.
    pub fn begin(self: &Arc<Self>, frame: &Frame, rules: Arc<Rules>) -> Result<(), Refusal> {
        let Some(id_field) = id_field(frame.kind) else { return self.send(frame.clone()) };
        let mut passage = Passage::new(frame, false, rules, Instant::now())?;
        let mut ledger = lock(&self.ledger);
        if let Some(older) = ledger.outer_id(passage.class, &passage.inner_id) {
            // Telling the sandbox would fail the newer one.
            self.cut(&mut ledger, &older, &FailureKind::Cancelled.because("the sandbox used its id again"));
        }
        let outer_id = format!("{}-{}", self.link().mint_id(), self.number);
        self.admit(&mut ledger, &outer_id, &mut passage).map_err(|failure| Code::Busy.because(failure.reason))?;
        if passage.class != Class::Call {
            // Nothing can have come early for a new id, so this does not call back.
            self.link().claim(&outer_id, self.clone());
        }
        ledger.insert(&outer_id, passage);
        self.send(frame.with_text(id_field, &outer_id))
    }

    /// Judges and sends a later frame of a request or a tunnel. One that is not the sandbox's own is dropped.
    ///
    /// `joined` more chunks were joined to it.
    pub fn carry_on(&self, frame: &Frame, joined: u32, current_rules: &Rules) -> Result<(), Refusal> {
        let mut ledger = lock(&self.ledger);
        let outer_id = ledger.outer_id(Class::of(frame.kind), frame.id()).unwrap_or_default();
        let Some(passage) = ledger.get_mut(&outer_id) else { return judge(frame, current_rules, 0).map(drop) };
        let sent = judge(frame, &passage.rules, 0).and_then(|frame| {
            let now = Instant::now();
            let frame = passage.pace.spend(self.with_own_name(frame), joined, now);
            let step = passage.note(&frame, true, now)?;
            if step != Step::Misplaced {
                self.send(frame.with_text(ID, &outer_id))?;
            }
            Ok(step)
        });
        match &sent {
            Ok(Step::Ends(outcome)) => {
                self.end(&mut ledger, &outer_id, outcome.as_ref().err());
            }
            Ok(_) => {}
            // Going on would leave a hole.
            Err(refusal) => self.fail(&mut ledger, &outer_id, &refusal.failure),
        }
        sent.map(drop)
    }

    /// When a frame of stock data may be sent to a lossy gateway, if not now.
    pub fn turn_of(&self, frame: &Frame) -> Option<Instant> {
        let mut ledger = lock(&self.ledger);
        let outer_id = ledger.outer_id(Class::of(frame.kind), frame.id())?;
        ledger.get_mut(&outer_id)?.pace.next_turn(Instant::now())
    }

    fn with_own_name(&self, frame: Frame) -> Frame {
        let session = self.link().session();
        with_true_instance(&frame, session.as_ref().map_or("", |session| &session.topic)).unwrap_or(frame)
    }

    /// Hands it a request head or a tunnel open to serve. The gateway's id is unguessable, so it is kept.
    pub fn serve(self: &Arc<Self>, first: &Frame, rules: Arc<Rules>) -> Result<(), Failure> {
        let id = first.id();
        let mut passage = Passage::new(first, true, rules, Instant::now())?;
        let mut ledger = lock(&self.ledger);
        if self.gone.is_cancelled() || ledger.outer_id(passage.class, id).is_some() {
            return Err(FailureKind::Unavailable.because("the sandbox cannot take it"));
        }
        passage.slots.extend(self.commons.context.depths.serve(passage.report.depth));
        self.admit(&mut ledger, id, &mut passage)?;
        let delivered = if first.kind == Kind::TunnelOpen { wrap_open(first) } else { first.clone() };
        self.tell(&passage.report.peer, &delivered, passage.subject());
        ledger.insert(id, passage);
        drop(ledger);
        self.link().claim(id, self.clone());
        // On another thread, it may have ended before it was claimed.
        if lock(&self.ledger).get_mut(id).is_none() {
            self.link().release(id);
        }
        Ok(())
    }

    /// Passes a frame from the gateway on, if the id in `id_field` is one of this sandbox's.
    pub fn receive(&self, frame: &Frame, id_field: u32) {
        let outer_id = frame.text(id_field);
        let mut ledger = lock(&self.ledger);
        let Some(passage) = ledger.get_mut(outer_id) else { return };
        let step = match admit_from_gateway(frame).and_then(|()| Ok(passage.note(frame, false, Instant::now())?)) {
            Ok(Step::Misplaced) => return,
            Ok(step) => step,
            Err(failure) => return self.fail(&mut ledger, outer_id, &failure),
        };
        let subject = if frame.kind == Kind::Error { Subject::Notice } else { passage.subject() };
        self.tell(&passage.report.peer, &frame.with_text(id_field, &passage.inner_id), subject);
        let Step::Ends(outcome) = step else { return };
        match (frame.kind, &outcome) {
            // One of our sidecars has cancelled its request, which a stock SDK cannot tell from an empty chunk.
            (Kind::HttpChunk, Err(failure)) => self.fail(&mut ledger, outer_id, failure),
            _ => {
                let ended = self.end(&mut ledger, outer_id, outcome.as_ref().err());
                if let Some(tunnel) = ended.filter(|passage| passage.class == Class::Tunnel && !passage.inbound) {
                    self.return_quota(frame, &tunnel.report.peer);
                }
            }
        }
    }

    /// The sandbox's own close would come for an id that is gone, so the relay sends the one that Aether counts.
    fn return_quota(&self, close: &Frame, target: &str) {
        if let Ok(close) = close.decode()
            && self.link().must_answer(&close, target)
        {
            self.link().send_close(Some(&self.lane), &close);
        }
    }

    /// Gives up on what has been quiet for too long.
    pub fn expire(&self, now: Instant) {
        let mut ledger = lock(&self.ledger);
        for id in ledger.select(|passage| passage.due.is_some_and(|due| due <= now)) {
            self.fail(&mut ledger, &id, &FailureKind::Timeout.because("the relay saw no answer, or not all of it"));
        }
    }

    pub fn fail_all(&self, failure: &Failure) {
        let mut ledger = lock(&self.ledger);
        for id in ledger.select(|_| true) {
            self.fail(&mut ledger, &id, failure);
        }
    }

    fn send(&self, frame: Frame) -> Result<(), Refusal> {
        self.link().send(Some(&self.lane), frame).map_err(|failure| Code::TooLarge.because(failure.reason))
    }

    /// At the sandbox's limit, the caller that holds the most makes way. Its own calls count as those of one caller.
    fn admit(&self, ledger: &mut Ledger, outer_id: &str, passage: &mut Passage) -> Result<(), Failure> {
        let Commons { context, work, .. } = &*self.commons;
        let limits = &context.config.load().limits;
        let is_tunnel = passage.class == Class::Tunnel;
        let (places, limit, what) = if is_tunnel {
            (&self.tunnels, limits.max_tunnels, "tunnels")
        } else {
            (&self.requests, limits.max_requests, "requests")
        };
        let share = limit.div_ceil(SHARE_OF_LIMITS);
        let full = || format!("this sandbox has {share} {what} open, its share of limits.max_{what}");
        let party = Party::new(if passage.inbound { &passage.report.peer } else { &self.name }, "");
        let (place, displaced) =
            places.take(party, share, outer_id.into()).ok_or_else(|| FailureKind::Unavailable.because(full()))?;
        if let Some(displaced) = displaced {
            self.fail(ledger, &displaced, &made_way(share, what));
        }
        passage.place = Some(place);
        passage.slots.push(if is_tunnel { work.admit_tunnel(context)? } else { work.admit_request(context)? });
        passage.slots.extend(self.load.take(usize::MAX));
        if !is_tunnel {
            passage.slots.extend(self.open_requests.take(usize::MAX));
        }
        passage.charge =
            Some(context.link.budget.charge(PASSAGE_WEIGHT + 2 * passage.inner_id.len() + passage.report.weight()));
        passage.report.began(&context.observer, &self.name);
        Ok(())
    }

    /// Ends a passage, and tells both of its ends.
    fn fail(&self, ledger: &mut Ledger, outer_id: &str, failure: &Failure) {
        let Some(passage) = self.cut(ledger, outer_id, failure) else { return };
        let Some(frame) = passage.failure_for_sandbox(failure) else { return };
        if passage.class == Class::Call {
            let error = Code::UpstreamUnavailable.because(&failure.reason).to_error(&passage.inner_id);
            self.tell(&passage.report.peer, &error, Subject::Notice);
        }
        self.tell(&passage.report.peer, &frame, Subject::Notice);
    }

    /// Ends a passage, and tells its far end.
    fn cut(&self, ledger: &mut Ledger, outer_id: &str, failure: &Failure) -> Option<Passage> {
        let passage = self.end(ledger, outer_id, Some(failure))?;
        match passage.class {
            Class::Call => {}
            Class::Request if passage.inbound => _ = self.send(failure.to_response(outer_id)),
            Class::Request => _ = self.send(cancel_frame(outer_id)),
            Class::Tunnel => self.link().send_close(Some(&self.lane), &failure.to_resumable_close(outer_id)),
        }
        Some(passage)
    }

    fn end(&self, ledger: &mut Ledger, outer_id: &str, failure: Option<&Failure>) -> Option<Passage> {
        let passage = ledger.remove(outer_id)?;
        self.link().release(outer_id);
        passage.report.ended(&self.commons.context.observer, &self.name, failure);
        Some(passage)
    }
}

/// Another gateway may pass on what it cannot read itself, and a sandbox's SDK would end its stream at that.
fn admit_from_gateway(frame: &Frame) -> Result<(), Failure> {
    frame.check(Direction::Down)?;
    if reads_as_open(frame) {
        return Err(FailureKind::DecodeFailed.because("the tunnel's data reads as a tunnel open"));
    }
    Ok(())
}

/// The relay as a whole learns of a lost link and of a stop, which also covers calls.
impl Sink for Sandbox {
    fn deliver(&self, frame: Frame) {
        // A sandbox is not paced by the gateway's reports, and its SDK does not know them.
        if frame.kind == PASSED {
            return;
        }
        self.receive(&frame, ID);
        (self.relieve)();
    }

    fn link_down(&self, _: &Failure) {}

    fn abort(&self, _: &Failure) {}
}
