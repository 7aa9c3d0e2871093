//! The link as its users see it: whether it is up, ids, and the way out for frames.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::echo::Echo;
use super::outbox::{Lane, Outbox, SMALL};
use super::pacing::Pacing;
use super::table::{Sink, Table};
use super::timers::Timers;
use crate::exchange::{self, Session, check_weight};
use crate::failure::{Failure, FailureKind};
use crate::flow::Room;
use crate::limits::{Budget, Holders, Slots, lock};
use crate::wire::{Frame, HEALTH, Kind, WITHDRAWAL, ext, numbered_id, pb};

/// How long work that arrives while the link is down waits for it.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long our gateway may take to confirm a withdrawal.
const WITHDRAWAL_TIME: Duration = Duration::from_millis(250);

#[derive(Debug, Clone)]
pub(super) enum Status {
    Down(String),
    Up(Arc<Session>),
    /// The gateway is about to close the connection, so new work waits for the next.
    Leaving(Arc<Session>),
}

#[derive(Debug, Default)]
pub struct Counters {
    pub frames_resent: AtomicU64,
    pub tunnels_resumed: AtomicU64,
}

pub struct Link {
    pub budget: Arc<Budget>,
    pub counters: Counters,
    /// Each stream to the gateway has its own, so that no frame outlives the stream it was meant for.
    pub(super) outbox: ArcSwap<Outbox>,
    pub(super) status: watch::Sender<Status>,
    pub(super) withdrawn: watch::Sender<bool>,
    pub(super) table: Mutex<Table>,
    pub(super) holders: Holders,
    pub(super) timers: Timers,
    pub(super) pacing: Pacing,
    pub(super) echo: Echo,
    pub(super) bulk_senders: Arc<Slots>,
    /// The claimed ids that a reconnect need not wait for.
    pub(super) tunnels: Arc<Slots>,
    pub(super) frames_received: AtomicU64,
    id_released: Notify,
    is_ill: AtomicBool,
    id_prefix: String,
    next_id: AtomicU64,
}

impl Link {
    pub fn new(budget: Arc<Budget>) -> Arc<Self> {
        let outbox = Outbox::new(&budget);
        outbox.close();
        let id_prefix = format!("{:024x}-", u128::from_be_bytes(crate::identity::random()) >> 32);
        Arc::new(Self {
            counters: Counters::default(),
            outbox: ArcSwap::from_pointee(outbox),
            status: watch::Sender::new(Status::Down("not connected yet".into())),
            withdrawn: watch::Sender::new(false),
            table: Mutex::new(Table::new(id_prefix.clone(), &budget)),
            holders: Holders::new(budget.clone()),
            timers: Timers::new(),
            pacing: Pacing::new(),
            echo: Echo::default(),
            bulk_senders: Arc::default(),
            tunnels: Arc::default(),
            frames_received: AtomicU64::new(0),
            id_released: Notify::new(),
            is_ill: AtomicBool::new(false),
            id_prefix,
            next_id: AtomicU64::new(0),
            budget,
        })
    }

    /// A request or tunnel id that no peer can guess and no earlier run has used.
    pub fn mint_id(&self) -> String {
        numbered_id(&self.id_prefix, self.next_id.fetch_add(1, Relaxed))
    }

    /// Routes the frames of `id` to `sink`, starting with any that came early.
    pub fn claim(&self, id: &str, sink: Arc<dyn Sink>) {
        let early = lock(&self.table).claim(id, sink.clone());
        for frame in early {
            sink.deliver(frame);
        }
    }

    pub fn release(&self, id: &str) {
        // The sink is dropped after the lock, since it may call back.
        let _sink = lock(&self.table).switchboard.release(id);
        self.id_released.notify_waiters();
    }

    pub(super) fn claimed(&self) -> usize {
        lock(&self.table).switchboard.owners().len()
    }

    async fn until_released(&self, is_enough: impl Fn() -> bool) {
        loop {
            let released = self.id_released.notified();
            if is_enough() {
                return;
            }
            released.await;
        }
    }

    /// Waits until no id is claimed.
    pub(super) async fn emptied(&self) {
        self.until_released(|| self.claimed() == 0).await;
    }

    /// Makes new work wait for the next session, and returns once the running requests have ended.
    pub(super) async fn hand_over(&self) {
        if let Some(session) = self.session() {
            self.status.send_replace(Status::Leaving(session));
        }
        self.until_released(|| self.claimed() <= self.tunnels.taken()).await;
    }

    /// Whether nothing runs, arrives or is started for this long.
    pub(super) async fn stays_idle_for(&self, time: Duration) -> bool {
        let activity = || (self.frames_received.load(Relaxed), self.next_id.load(Relaxed));
        let before = activity();
        tokio::time::sleep(time).await;
        self.claimed() == 0 && activity() == before
    }

    pub(super) fn room(&self) -> Room {
        let bulk_senders = self.bulk_senders.taken();
        Room { share: self.budget.share(), free: self.budget.free(), bulk_senders, congested: false }
    }

    /// Whether the budget has room for new work, after evicting what has stalled if need be.
    pub fn make_room(&self) -> bool {
        self.holders.make_room(None)
    }

    /// The same, but it also evicts moving work of a backend or a caller that holds far more than these.
    pub fn make_room_for(&self, caller: &str, backend: &str) -> bool {
        !self.budget.is_tight() || self.holders.make_room(Some(self.holders.parties(caller, backend)))
    }

    pub fn session(&self) -> Option<Arc<Session>> {
        match &*self.status.borrow() {
            Status::Up(session) | Status::Leaving(session) => Some(session.clone()),
            Status::Down(_) => None,
        }
    }

    /// A session that takes new work, after a short wait for one if need be.
    pub async fn up(&self) -> Result<Arc<Session>, Failure> {
        if let Status::Up(session) = &*self.status.borrow() {
            return Ok(session.clone());
        }
        Box::pin(self.up_within(PATIENCE)).await
    }

    pub async fn up_within(&self, patience: Duration) -> Result<Arc<Session>, Failure> {
        let mut status = self.status.subscribe();
        // A hand-over has a limit of its own.
        let _ = status.wait_for(|status| !matches!(status, Status::Leaving(_))).await;
        let _ = timeout(patience, status.wait_for(|status| matches!(status, Status::Up(_)))).await;
        self.up_now()
    }

    pub fn up_now(&self) -> Result<Arc<Session>, Failure> {
        match &*self.status.borrow() {
            Status::Up(session) | Status::Leaving(session) => Ok(session.clone()),
            Status::Down(reason) => Err(FailureKind::Unavailable.because(format!("no link to the gateway: {reason}"))),
        }
    }

    /// Paces a source that no credits hold back. Bulk stops first, so that small frames still get through.
    pub async fn room_for(&self, lane: &Lane, frame: &Frame) {
        let limit = self.budget.total() / if frame.weight() > SMALL { 16 } else { 8 };
        poll_fn(|cx| lane.poll_room(usize::MAX, cx)).await;
        poll_fn(|cx| self.outbox.load().poll_below(limit, cx)).await;
    }

    /// Queues a frame; while the link is down it is discarded. Frames in one lane keep their order.
    ///
    /// It fails only for a frame so large that the gateway would end the stream.
    pub fn send(&self, lane: Option<&Arc<Lane>>, frame: Frame) -> Result<(), Failure> {
        check_weight(&frame)?;
        self.push(lane, frame);
        Ok(())
    }

    /// For frames whose size is bounded by how they were made.
    pub(super) fn push(&self, lane: Option<&Arc<Lane>>, frame: Frame) {
        self.outbox.load().push(lane, frame);
    }

    /// Sends a tunnel close now, or at the next connect: Aether keeps tunnels across a disconnect.
    pub fn send_close(&self, lane: Option<&Arc<Lane>>, close: &pb::TunnelClose) {
        self.push_close(lane, Frame::new(Kind::TunnelClose, close));
    }

    pub(super) fn push_close(&self, lane: Option<&Arc<Lane>>, close: Frame) {
        if let Some(close) = lock(&self.table).keep_while_down(close) {
            self.push(lane, close);
        }
    }

    /// Whether the caller of a tunnel to `target` must answer its close with another, for the sake of Aether's quota.
    pub fn must_answer(&self, close: &pb::TunnelClose, target: &str) -> bool {
        self.session().is_some_and(|session| session.lossy && exchange::must_answer(close, &session.topic, target))
    }

    /// Asks our gateway to send wildcard calls elsewhere while this is false.
    pub fn set_well(&self, well: bool) {
        if self.is_ill.swap(!well, Relaxed) == well && self.session().is_some_and(|session| session.takes_health) {
            self.push(None, Frame::new(HEALTH, &ext::Health { ill: !well }));
        }
    }

    /// Tells a new session what earlier ones were told.
    pub(super) fn restate(&self, session: &Session) {
        if self.is_withdrawn() && !session.lossy {
            self.push(None, Frame::new(WITHDRAWAL, &()));
        }
        if self.is_ill.load(Relaxed) && session.takes_health {
            self.push(None, Frame::new(HEALTH, &ext::Health { ill: true }));
        }
    }

    /// Asks the gateway to route wildcards elsewhere, and returns once all that it routed here before has arrived.
    pub async fn withdraw(&self) {
        if self.session().is_some_and(|session| !session.lossy) {
            self.push(None, Frame::new(WITHDRAWAL, &()));
            let _ = timeout(WITHDRAWAL_TIME, self.withdrawal()).await;
        }
        self.withdrawn.send_replace(true);
    }

    pub(super) async fn withdrawal(&self) {
        let _ = self.withdrawn.subscribe().wait_for(|done| *done).await;
    }

    pub fn is_withdrawn(&self) -> bool {
        *self.withdrawn.borrow()
    }
}
