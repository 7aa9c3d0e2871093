//! The relay: lets sandboxes that hold no credential use the link, as far as the operator allows.

mod judge;
mod ledger;
mod ops;
mod passage;
mod pseudo_header;
mod queue;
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

use tonic::Status;

use self::ops::Reply;
use self::queue::Parcel;
use self::sandbox::Sandbox;
pub use self::socket::UnixSocket;
use crate::config::Relay as Rules;
use crate::context::{Context, Work};
use crate::failure::{Failure, FailureKind};
use crate::limits::{Budget, Slots, lock};
use crate::link::Opening;
use crate::observe::Surface;
use crate::wire::field::downstream_message as down;
use crate::wire::field::error_response::REQUEST_ID as ERROR_ID;
use crate::wire::{Frame, Kind, STAMP, pb};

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

pub struct Relay {
    pub work: Work,
    /// Frames that have been read and wait for the link.
    pub frames: Arc<Slots>,
    context: Context,
    /// Each from its init until its last frames have left.
    sandboxes: Mutex<BTreeMap<u64, Arc<Sandbox>>>,
    /// Counts the part of the process's budget that waits for sandboxes to read it.
    unread: Arc<Budget>,
    connections: Arc<Slots>,
    /// Streams that are being read, and those that are being written.
    sessions: Arc<Slots>,
    streams: Arc<Slots>,
    last_number: AtomicU64,
    stopping: AtomicBool,
}

impl Relay {
    pub fn new(context: Context) -> Arc<Self> {
        let (work, frames, sandboxes, connections, sessions, streams, last_number, stopping) = Default::default();
        let unread = Budget::new(usize::MAX);
        Arc::new(Self {
            work,
            frames,
            context,
            sandboxes,
            unread,
            connections,
            sessions,
            streams,
            last_number,
            stopping,
        })
    }

    pub fn sandbox_count(&self) -> usize {
        self.present().count()
    }

    fn listed(&self) -> Vec<Arc<Sandbox>> {
        lock(&self.sandboxes).values().cloned().collect()
    }

    fn present(&self) -> impl Iterator<Item = Arc<Sandbox>> {
        self.listed().into_iter().filter(|sandbox| !sandbox.gone.is_cancelled())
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
            self.listed().iter().for_each(|sandbox| sandbox.dismiss(&failure));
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
    }

    fn hand_over(&self, opening: &Opening) -> Result<(), Failure> {
        let (rules, mut first) = (self.rules()?, opening.frame.clone());
        let unavailable = |reason: &str| FailureKind::Unavailable.because(reason);
        let (needed, offer) = match first.kind {
            Kind::HttpRequest => ("ProxyHttpResponse", first.decode::<pb::ProxyHttpRequest>()?.offer),
            _ => ("TunnelData", first.decode::<pb::TunnelOpen>()?.offer),
        };
        if !rules.allowed_ops.contains(&needed) {
            return Err(unavailable(&format!("there is no terminator, and relay.allowed_ops lacks {needed}")));
        }
        if self.context.link.is_withdrawn() {
            return Err(unavailable("the sidecar is shutting down"));
        }
        opening.check_fresh(offer.as_ref())?;
        if !opening.is_stamped() {
            first = first.rewrite(&[STAMP], |_| {});
        }
        let idlest = self.present().min_by_key(|sandbox| sandbox.load());
        idlest.ok_or_else(|| unavailable("no sandbox is attached to the relay"))?.serve(&first, rules)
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
        caller.into_iter().for_each(|caller| caller.receive(&frame, id_field));
    }

    pub fn link_down(&self, failure: &Failure) {
        self.listed().iter().for_each(|sandbox| sandbox.fail_all(failure));
    }

    fn broadcast(&self, frame: Frame) {
        let sandboxes = self.listed();
        let parcel = self.parcel(frame, sandboxes.len());
        sandboxes.iter().for_each(|sandbox| sandbox.queue.push(parcel.clone()));
        drop(parcel);
        self.relieve();
    }

    fn parcel(&self, frame: Frame, readers: usize) -> Arc<Parcel> {
        Parcel::new(frame, readers, [&self.context.link.budget, &self.unread])
    }

    /// The link cannot wait for a sandbox. So when too much is unread, whoever is furthest behind is cut off.
    fn relieve(&self) {
        // Under half, from where the other surfaces' streams would get smaller shares.
        let allowance = self.context.link.budget.total() / 8 * 3;
        while self.unread.used() > allowance {
            let behind = self.listed().into_iter().map(|sandbox| (sandbox.queue.weight(), sandbox));
            let Some((weight @ 1.., slowest)) = behind.max_by_key(|(weight, _)| *weight) else { return };
            let reason = format!("the sandbox reads too slowly: {weight} bytes waited for it (limits.buffer_bytes)");
            slowest.log_refusal(&FailureKind::Unavailable.because(&reason));
            slowest.queue.abandon(Status::resource_exhausted(reason));
            slowest.gone.cancel();
        }
    }
}
