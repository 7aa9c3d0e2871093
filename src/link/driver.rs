//! Drives one exchange: gives it the time and its frames, and carries out its effects.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::task::{Context, Waker};

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::core::Link;
use super::outbox::{Lane, SMALL};
use super::pacing::Unpassed;
use super::table::{Resumable, Sink};
use super::timers::{Alarm, Ticket};
use crate::exchange::{Effect, Exchange, Moment, Resume, ResumeKey, Session};
use crate::failure::Failure;
use crate::flow::{Flow, Peer, Room};
use crate::limits::{Charge, Holder, Holding, Parties, Slot, lock};
use crate::wire::Frame;

pub struct Driver {
    pub link: Arc<Link>,
    /// Made when order or bulk first calls for one.
    lane: OnceLock<Arc<Lane>>,
    this: Weak<Self>,
    state: Mutex<Driven>,
}

/// An exchange, and what the process holds and plans on its behalf.
pub struct Driven {
    pub exchange: Exchange,
    pub parties: Parties,
    pub outside: Outside,
    pub evicted: Option<Failure>,
    pub slots: HeldSlots,
    /// When to wake a sender that waits for the memory budget.
    pub retry_at: Option<Instant>,
    pub resume_key: Option<Box<ResumeKey>>,
    pub on_change: Wakers,
    pub on_eviction: Wakers,
    ticket: Option<Ticket>,
    charge: Charge,
}

/// Bytes that are kept for an exchange, and not by it.
#[derive(Default)]
pub struct Outside {
    /// The surface's own buffers.
    pub carried: usize,
    /// Read, and not yet written on.
    pub in_hand: usize,
    /// Waiting to be sent.
    pub unsent: usize,
}

#[derive(Default)]
pub struct HeldSlots {
    /// For a head on its way, until the peer answers or the time has passed.
    pub head: Option<(OwnedSemaphorePermit, Instant)>,
    /// For a response on its way, until the exchange ends.
    pub whole_body: Option<OwnedSemaphorePermit>,
    pub frames: Vec<OwnedSemaphorePermit>,
    /// Counts it among the link's bulk senders, until a timer finds it with nothing in flight.
    pub bulk: Option<Slot>,
    pub tunnel: Option<Slot>,
    unpassed: Option<Unpassed>,
}

#[derive(Default)]
pub struct Wakers(Vec<Waker>);

impl Wakers {
    pub fn add(&mut self, cx: &Context<'_>) {
        if !self.0.iter().any(|waker| waker.will_wake(cx.waker())) {
            self.0.push(cx.waker().clone());
        }
    }

    fn wake(&mut self) {
        for waker in self.0.drain(..) {
            waker.wake();
        }
    }
}

impl Driven {
    fn frames_in_flight(&self) -> usize {
        self.exchange.flow().map_or(0, Flow::frames_in_flight)
    }

    fn weight(&self) -> usize {
        let Outside { carried, in_hand, unsent } = self.outside;
        if self.evicted.is_some() { 0 } else { self.exchange.weight() + carried + in_hand + unsent }
    }
}

impl Driver {
    pub fn new(link: &Arc<Link>, exchange: Exchange) -> Arc<Self> {
        let state = Mutex::new(Driven {
            exchange,
            parties: Parties::default(),
            outside: Outside::default(),
            evicted: None,
            slots: HeldSlots::default(),
            retry_at: None,
            resume_key: None,
            on_change: Wakers::default(),
            on_eviction: Wakers::default(),
            ticket: None,
            charge: link.budget.charge(0),
        });
        Arc::new_cyclic(|this| Self { link: link.clone(), lane: OnceLock::new(), this: this.clone(), state })
    }

    pub fn lane(&self) -> &Arc<Lane> {
        self.lane.get_or_init(Arc::default)
    }

    pub fn moment(&self) -> Moment {
        let congested = self.lane.get().is_some_and(|lane| lane.is_full());
        Moment { now: Instant::now(), room: Room { congested, ..self.link.room() } }
    }

    /// How much the next segment may hold; 0 means wait.
    pub fn sendable(&self, state: &mut Driven, mut at: Moment) -> Result<usize, Failure> {
        if state.exchange.profile().paced && state.exchange.peer() == Peer::Stock {
            let unpassed = state.slots.unpassed.get_or_insert_with(|| self.link.pacing.unpassed(state.parties.peer()));
            at.room.congested |= unpassed.is_peer_behind();
        }
        state.exchange.sendable(at)
    }

    /// For what leaves the exchange as it is.
    pub fn look<T>(&self, look: impl FnOnce(&mut Driven) -> T) -> T {
        look(&mut lock(&self.state))
    }

    /// Makes a change for the surface, and does what follows from it.
    pub fn change<T>(&self, change: impl FnOnce(&mut Driven) -> T) -> T {
        let mut state = lock(&self.state);
        let was_over = state.exchange.outcome().is_some();
        let result = change(&mut state);
        self.settle(&mut state);
        if !was_over && state.exchange.outcome().is_some() {
            state.on_change.wake();
        }
        result
    }

    /// Runs an event from the link, which whoever waits may want to know of.
    fn handle(&self, event: impl FnOnce(&mut Driven, Moment)) {
        self.change(|state| {
            event(state, self.moment());
            state.on_change.wake();
        });
    }

    /// Makes room before more is taken in or sent, at the cost of those who hold the most.
    pub fn relieve(&self) -> bool {
        !self.link.budget.is_tight() || self.link.holders.make_room(Some(self.look(|state| state.parties)))
    }

    fn settle(&self, state: &mut Driven) {
        while let Some(effect) = state.exchange.next_effect() {
            self.carry_out(effect, state);
        }
        if state.exchange.outcome().is_some() {
            state.slots = HeldSlots::default();
        } else if state.exchange.is_suspended() {
            state.slots.bulk = None;
        }
        state.slots.frames.truncate(state.frames_in_flight());
        if let Some(unpassed) = &mut state.slots.unpassed {
            unpassed.own.set(state.exchange.flow().map_or(0, Flow::unpassed));
        }
        state.charge.set(state.weight());
        if state.exchange.is_simple() {
            return;
        }
        let head_until = state.slots.head.as_ref().map(|(_, until)| *until);
        if let Some(at) = [state.exchange.deadline(), state.retry_at, head_until].into_iter().flatten().min() {
            self.link.timers.ring_by(at, &mut state.ticket, || self.this.clone());
        }
    }

    fn carry_out(&self, effect: Effect, state: &mut Driven) {
        let link = &self.link;
        match effect {
            Effect::Send(frame) if state.exchange.is_simple() && frame.weight() <= SMALL => {
                link.push(self.lane.get(), frame);
            }
            Effect::Send(frame) => link.push(Some(self.lane()), frame),
            Effect::SendAtOnce(frame) => link.push(None, frame),
            Effect::Close(frame) => link.push_close(Some(self.lane()), frame),
            Effect::SentUnguarded(bytes) => {
                if let Some(until) = link.pacing.after_stock_chunk(state.parties.peer(), bytes, Instant::now()) {
                    state.exchange.hold(until);
                }
            }
            Effect::Moved { from } => {
                let mut table = lock(&link.table);
                if let Some(this) = table.switchboard.release(&from) {
                    // The peer sends nothing under a new id before it has heard from us, so nothing came early.
                    table.claim(state.exchange.id(), this);
                }
            }
            Effect::Released => {
                state.slots.tunnel = None;
                link.release(state.exchange.id());
                link.timers.cancel(&mut state.ticket);
                if let Some(key) = state.resume_key.take() {
                    lock(&link.table).switchboard.forbid_resume(&key);
                }
            }
            Effect::Resumed => {
                link.counters.tunnels_resumed.fetch_add(1, Relaxed);
            }
            Effect::Resent => {
                link.counters.frames_resent.fetch_add(1, Relaxed);
            }
        }
    }
}

impl Sink for Driver {
    fn deliver(&self, frame: Frame) {
        if !frame.data.is_empty() {
            self.relieve();
        }
        self.handle(|state, at| {
            state.slots.head = None;
            state.exchange.on_frame(frame, at);
        });
    }

    fn link_down(&self, failure: &Failure) {
        self.handle(|state, at| state.exchange.link_down(failure, at.now));
    }

    fn link_up(&self, session: &Session) {
        self.handle(|state, at| state.exchange.link_up(session, at.now));
    }

    fn abort(&self, failure: &Failure) {
        self.handle(|state, at| state.exchange.end(Err(failure.clone()), at.now));
    }
}

impl Resumable for Driver {
    fn resume(&self, resume: Resume) {
        self.handle(|state, at| state.exchange.on_resume(resume, at));
    }
}

impl Alarm for Driver {
    fn ring(self: Arc<Self>, now: Instant) {
        self.handle(|state, at| {
            self.link.timers.cancel(&mut state.ticket);
            state.slots.head.take_if(|(_, until)| *until <= now);
            state.retry_at.take_if(|retry_at| *retry_at <= now);
            if state.frames_in_flight() == 0 {
                state.slots.bulk = None;
            }
            state.exchange.on_time(at);
        });
    }
}

impl Holder for Driver {
    fn holding(&self) -> Holding {
        let room = self.moment().room;
        self.look(|state| {
            let bytes = state.weight();
            let has_no_credit = state.exchange.flow().is_some_and(|flow| flow.sendable(room) == 0);
            let is_blocked = has_no_credit || state.retry_at.is_some() || bytes > state.outside.carried;
            Holding { parties: state.parties, bytes, is_blocked, moved: state.exchange.last_data() }
        })
    }

    fn evict(&self, failure: &Failure) {
        self.handle(|state, at| {
            state.exchange.end(Err(failure.clone()), at.now);
            state.exchange.discard_unread();
            state.evicted.get_or_insert_with(|| failure.clone());
            state.on_eviction.wake();
        });
    }
}
