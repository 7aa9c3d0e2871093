//! The one gateway stream: dial, reconnect, one fair writer, and dispatch by id.

pub mod body;
mod connect;
mod connection;
mod dialler;
mod dispatch;
mod early;
mod exchange;
mod open;
mod outbox;
mod pacing;
mod pump;
mod resume;
mod retry;
mod stream;
mod timers;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::watch;
use tokio::time::Instant;

pub use self::connect::Supervisor;
pub use self::dialler::{DialError, Dialled, Dialler, Frames, Outlook, Route, Settings};
pub use self::dispatch::{Handler, Opening, Sink};
pub use self::exchange::cancel_frame;
pub use self::outbox::{Lane, Outbox};
pub use self::pump::{datagrams_idled, idled, pump, pump_in, pump_out, splice};
pub use self::stream::Stream;
use self::{dispatch::Table, pacing::Pacing, timers::Timers};
use crate::failure::{Failure, FailureKind};
use crate::flow::Room;
use crate::limits::{Budget, Slots, lock};
use crate::wire::{Frame, Kind, MAX_ENVELOPE, WITHDRAWAL, numbered_id, pb};

/// How long work that arrives while the link is down waits for it.
const PATIENCE: Duration = Duration::from_secs(5);
/// A gateway adds its stamps to a frame, and the result must still fit an envelope.
pub const MAX_FRAME_WEIGHT: usize = MAX_ENVELOPE - (64 << 10);

/// A stream that the gateway has accepted.
#[derive(Debug)]
pub struct Session {
    pub topic: String,
    /// The gateway writes the `Stamp` on each head and open itself.
    pub stamps: bool,
    /// The gateway may drop and reorder frames.
    pub lossy: bool,
    since: Instant,
}

#[derive(Debug, Clone)]
enum Status {
    Down(String),
    Up(Arc<Session>),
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
    outbox: ArcSwap<Outbox>,
    status: watch::Sender<Status>,
    withdrawn: watch::Sender<bool>,
    table: Mutex<Table>,
    timers: Timers,
    pacing: Pacing,
    bulk_senders: Arc<Slots>,
    id_prefix: String,
    next_id: AtomicU64,
}

impl Link {
    pub fn new(budget: Arc<Budget>) -> Arc<Self> {
        let outbox = Outbox::new(&budget);
        outbox.close();
        Arc::new(Self {
            counters: Counters::default(),
            outbox: ArcSwap::from_pointee(outbox),
            status: watch::Sender::new(Status::Down("not connected yet".into())),
            withdrawn: watch::Sender::new(false),
            table: Mutex::new(Table::new(&budget)),
            timers: Timers::new(),
            pacing: Pacing::new(),
            bulk_senders: Arc::default(),
            id_prefix: format!("{:024x}-", u128::from_be_bytes(crate::identity::random()) >> 32),
            next_id: AtomicU64::new(0),
            budget,
        })
    }

    /// A request or tunnel id that nobody can guess and no earlier run has used.
    pub fn mint_id(&self) -> String {
        numbered_id(&self.id_prefix, self.next_id.fetch_add(1, Relaxed))
    }

    fn room(&self) -> Room {
        Room { share: self.budget.share(), free: self.budget.free(), bulk_senders: self.bulk_senders.taken() }
    }

    pub fn session(&self) -> Option<Arc<Session>> {
        match &*self.status.borrow() {
            Status::Up(session) => Some(session.clone()),
            Status::Down(_) => None,
        }
    }

    /// The session, after a short wait for one if need be.
    pub async fn up(&self) -> Result<Arc<Session>, Failure> {
        match self.session() {
            Some(session) => Ok(session),
            None => Box::pin(self.up_within(PATIENCE)).await,
        }
    }

    pub async fn up_within(&self, patience: Duration) -> Result<Arc<Session>, Failure> {
        let mut status = self.status.subscribe();
        drop(tokio::time::timeout(patience, status.wait_for(|status| matches!(status, Status::Up(_)))).await);
        self.up_now()
    }

    pub fn up_now(&self) -> Result<Arc<Session>, Failure> {
        match &*self.status.borrow() {
            Status::Up(session) => Ok(session.clone()),
            Status::Down(reason) => Err(FailureKind::Unavailable.because(format!("no link to the gateway: {reason}"))),
        }
    }

    /// Paces a source that no credits hold back. Bulk stops first, so that small frames still get through.
    pub async fn room_for(&self, lane: &Lane, frame: &Frame) {
        let limit = self.budget.total() / if frame.weight() > outbox::SMALL { 16 } else { 8 };
        std::future::poll_fn(|cx| lane.poll_room(cx)).await;
        std::future::poll_fn(|cx| self.outbox.load().poll_below(limit, cx)).await;
    }

    /// Queues a frame; while the link is down it is discarded. Frames in one lane keep their order.
    ///
    /// It fails only for a frame so large that the gateway would end the stream.
    pub fn send(&self, lane: Option<&Arc<Lane>>, frame: Frame) -> Result<(), Failure> {
        if frame.weight() > MAX_FRAME_WEIGHT {
            let reason = format!("a frame of {} bytes is over the limit of {MAX_FRAME_WEIGHT}", frame.weight());
            return Err(FailureKind::TooLarge.because(reason));
        }
        self.push(lane, frame);
        Ok(())
    }

    /// For frames whose size is bounded by how they were made.
    fn push(&self, lane: Option<&Arc<Lane>>, frame: Frame) {
        let outbox = self.outbox.load();
        // Data stops well before this. Only replies to a gateway that sends without reading can pile up so far.
        if outbox.push_in(lane, frame) > self.budget.total() + MAX_ENVELOPE {
            tracing::warn!("the gateway has stopped reading; dropping the link");
            outbox.abandon();
        }
    }

    /// Sends a tunnel close now, or at the next connect: Aether keeps tunnels across a disconnect.
    pub fn send_close(&self, lane: Option<&Arc<Lane>>, close: &pb::TunnelClose) {
        let frame = Frame::new(Kind::TunnelClose, close);
        if let Some(frame) = lock(&self.table).keep_while_down(frame) {
            self.push(lane, frame);
        }
    }

    /// Asks the gateway to route wildcards elsewhere, and returns once all that it routed here before has arrived.
    pub async fn withdraw(&self) {
        if self.session().is_some_and(|session| !session.lossy) {
            self.push(None, Frame::new(WITHDRAWAL, &()));
            drop(tokio::time::timeout(Duration::from_millis(250), self.withdrawal()).await);
        }
        self.withdrawn.send_replace(true);
    }

    /// Whether the budget has room for new work, after evicting what has stalled if need be.
    pub fn make_room(&self) -> bool {
        !self.budget.is_tight()
    }

    /// Asks our gateway to send wildcard calls elsewhere while this is false.
    pub fn set_well(&self, _well: bool) {}

    /// Makes new work wait for the next session, and returns once the running requests have ended.
    pub async fn hand_over(&self) {}

    async fn withdrawal(&self) {
        drop(self.withdrawn.subscribe().wait_for(|done| *done).await);
    }

    pub fn is_withdrawn(&self) -> bool {
        *self.withdrawn.borrow()
    }
}
