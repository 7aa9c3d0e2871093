//! The relay: lets sandboxes that hold no credential use the link, as far as the operator allows.

mod commons;
mod judge;
mod ledger;
mod ops;
mod pacing;
mod passage;
mod pseudo_header;
mod refusal;
mod report;
mod sandbox;
mod server;
mod session;
mod socket;
#[cfg(test)]
mod tests;
#[cfg(any(test, fuzzing))]
pub mod witness;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use tokio::time::Instant;

use self::commons::Commons;
use self::ops::Reply;
use self::sandbox::Sandbox;
pub use self::socket::UnixSocket;
use crate::config::Relay as Rules;
use crate::context::{Context, Work};
use crate::failure::{Failure, FailureKind};
use crate::limits::{Slots, lock};
use crate::link::Opening;
use crate::observe::Surface;
use crate::policy::header_map;
use crate::wire::field::downstream_message as down;
use crate::wire::field::error_response::REQUEST_ID as ERROR_ID;
use crate::wire::field::incoming_message::SOURCE_TOPIC;
use crate::wire::queues::{Parcel, Queues, Relief, Subject};
use crate::wire::server::Server;
use crate::wire::{Direction, Frame, Kind, STAMP};

/// Downstream payloads for the identity as a whole, besides messages: task assignments, progress updates, revoked
/// grants, and events of authority requests and tasks. The config snapshot is kept back, as it may hold secrets.
const PUSHES: [u32; 6] = [
    down::TASK_ASSIGNMENT,
    down::PROGRESS_UPDATE,
    down::AUTHORITY_GRANT_REVOCATION,
    down::AUTHORITY_REQUEST_EVENT,
    down::TASK_HIBERNATED,
    down::TASK_EVENT,
];
/// Inbound work goes to the idlest of at most this many sandboxes.
const SAMPLE: usize = 64;
/// The path is local, so it needs little.
const STREAM_WINDOW: u32 = 512 << 10;

pub struct Relay {
    pub work: Arc<Work>,
    /// Frames that have been read and wait for the link.
    pub frames: Arc<Slots>,
    context: Context,
    /// Each from its init until it leaves.
    sandboxes: Mutex<BTreeMap<u64, Arc<Sandbox>>>,
    commons: Arc<Commons>,
    server: Server,
    connections: Arc<Slots>,
    /// Streams that are being read, and those that are being written.
    sessions: Arc<Slots>,
    streams: Arc<Slots>,
    last_number: AtomicU64,
    stopping: AtomicBool,
}

impl Relay {
    pub fn new(context: Context) -> Arc<Self> {
        let budget = &context.link.budget;
        let work = Arc::<Work>::default();
        let queues = Mutex::new(Queues::new(budget));
        Arc::new(Self {
            work: work.clone(),
            frames: Arc::default(),
            sandboxes: Mutex::default(),
            commons: Arc::new(Commons { context: context.clone(), work, queues }),
            server: Server::new(budget, STREAM_WINDOW),
            connections: Arc::default(),
            sessions: Arc::default(),
            streams: Arc::default(),
            last_number: AtomicU64::new(0),
            stopping: AtomicBool::new(false),
            context,
        })
    }

    pub fn sandbox_count(&self) -> usize {
        self.sessions.taken()
    }

    fn listed(&self) -> Vec<Arc<Sandbox>> {
        lock(&self.sandboxes).values().cloned().collect()
    }

    fn rules(&self) -> Result<Arc<Rules>, Failure> {
        if self.stopping.load(Relaxed) {
            return Err(FailureKind::Unavailable.because("the sidecar is shutting down"));
        }
        self.context
            .config
            .load()
            .relay
            .clone()
            .ok_or_else(|| FailureKind::Unavailable.because("the relay is turned off"))
    }

    /// Sends every sandbox away if the relay is no longer in service.
    pub fn review(&self) {
        if let Err(failure) = self.rules() {
            for sandbox in self.listed() {
                sandbox.dismiss(&failure);
            }
        }
    }

    /// Ends every stream, and waits until each sandbox has been told.
    pub async fn shut_down(&self) {
        self.stopping.store(true, Relaxed);
        self.review();
        self.streams.emptied().await;
    }

    /// Waits until every sandbox has hung up, and all that it sent has been read.
    pub async fn deserted(&self) {
        self.connections.emptied().await;
        self.sessions.emptied().await;
    }

    /// Gives a request or a tunnel to the sandbox with the least to do, or fails it at once.
    pub fn accept(&self, opening: &Opening) {
        if let Err(failure) = self.hand_over(opening) {
            self.context.observer.refusal(Surface::Relay, "", failure.cause());
            self.context.link.refuse(opening, &failure);
        }
        self.relieve();
    }

    fn hand_over(&self, opening: &Opening) -> Result<(), Failure> {
        let rules = self.rules()?;
        let mut first = opening.frame.clone();
        first.check(Direction::Down)?;
        let unavailable = |reason: &str| FailureKind::Unavailable.because(reason);
        let needed = if first.kind == Kind::HttpRequest { "ProxyHttpResponse" } else { "TunnelData" };
        if !rules.allowed_ops.contains(&needed) {
            return Err(unavailable(&format!("there is no terminator, and relay.allowed_ops lacks {needed}")));
        }
        if self.context.link.is_withdrawn() {
            return Err(unavailable("the sidecar is shutting down"));
        }
        opening.check_fresh()?;
        first = header_map::restored(&first)?.unwrap_or(first);
        if !opening.is_stamped() {
            first = first.rewrite(&[STAMP], |_| {});
        }
        self.idlest().ok_or_else(|| unavailable("no sandbox is attached to the relay"))?.serve(&first, rules)
    }

    /// Among a sample, if there are many.
    fn idlest(&self) -> Option<Arc<Sandbox>> {
        let sandboxes = lock(&self.sandboxes);
        let start = if sandboxes.len() > SAMPLE {
            fastrand::u64(*sandboxes.first_key_value()?.0..=*sandboxes.last_key_value()?.0)
        } else {
            0
        };
        let sample = sandboxes.range(start..).chain(sandboxes.range(..start)).take(SAMPLE);
        sample.map(|(_, sandbox)| sandbox).min_by_key(|sandbox| sandbox.load()).cloned()
    }

    /// Takes a frame that belongs to no request or tunnel: a reply goes to its caller, and a push to every sandbox.
    pub fn receive(&self, frame: Frame) {
        let id_field = match frame.kind {
            Kind::Error if !frame.text(ERROR_ID).is_empty() => Some(ERROR_ID),
            Kind::Error | Kind::Message => return self.broadcast(frame),
            Kind::Other(payload) if PUSHES.contains(&payload) => return self.broadcast(frame),
            kind => Reply::of(kind).map(|reply| reply.id),
        };
        let Some(id_field) = id_field else { return };
        let caller =
            sandbox::caller_of(frame.text(id_field)).and_then(|number| lock(&self.sandboxes).get(&number).cloned());
        if let Some(caller) = caller {
            caller.receive(&frame, id_field);
            self.relieve();
        }
    }

    pub fn link_down(&self, failure: &Failure) {
        for sandbox in self.listed() {
            sandbox.fail_all(failure);
        }
    }

    fn broadcast(&self, frame: Frame) {
        let sandboxes = self.listed();
        if sandboxes.is_empty() || frame.check(Direction::Down).is_err() {
            return;
        }
        let mut queues = lock(&self.commons.queues);
        let lane = queues.lane_of(if frame.kind == Kind::Message { frame.text(SOURCE_TOPIC) } else { "" });
        let shared = queues.share(frame.detached());
        for sandbox in sandboxes {
            let parcel = Parcel { frame: shared.clone(), subject: Subject::Messages { sender: lane }, is_shared: true };
            queues.push(sandbox.number, lane, parcel, Instant::now());
        }
        drop((queues, shared));
        self.relieve();
    }

    /// The link cannot wait for a sandbox. So when too much is unread, whoever is furthest behind loses some of it.
    ///
    /// No ledger may be locked.
    fn relieve(&self) {
        loop {
            let Some(relief) = lock(&self.commons.queues).relieve() else { return };
            let (Relief::Dropped { receiver, .. } | Relief::CutOff { receiver, .. }) = relief;
            let Some(sandbox) = lock(&self.sandboxes).get(&receiver).cloned() else { continue };
            match relief {
                Relief::Dropped { lane, losses, .. } => sandbox.suffer(lane, &losses),
                Relief::CutOff { reason, .. } => sandbox.log_refusal(&FailureKind::Unavailable.because(reason)),
            }
        }
    }
}
