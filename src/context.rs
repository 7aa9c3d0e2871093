//! What every surface works with.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::Notify;

use crate::config::Config;
use crate::failure::{Failure, FailureKind};
use crate::fleet::Directory;
use crate::limits::{Depths, Slot, Slots};
use crate::link::Link;
use crate::observe::Observer;

#[derive(Clone)]
pub struct Context {
    pub config: Arc<ArcSwap<Config>>,
    pub link: Arc<Link>,
    pub observer: Arc<Observer>,
    pub depths: Arc<Depths>,
    pub directory: Arc<Directory>,
    /// `notify_one` has an enrolled node tell the gateway soon what has changed in its report.
    pub report_changed: Arc<Notify>,
}

impl Context {
    pub fn new(config: Arc<ArcSwap<Config>>, link: Arc<Link>, observer: Arc<Observer>) -> Self {
        let directory = Arc::new(Directory::new(link.clone()));
        Self { config, link, observer, depths: Arc::default(), directory, report_changed: Arc::default() }
    }

    /// Refuses new work if memory is short, and no stalled work can make way for it.
    pub fn check_room(&self) -> Result<(), Failure> {
        if self.link.budget.is_tight() && !self.link.make_room() {
            return Err(buffers_full());
        }
        Ok(())
    }
}

/// The running work of one surface.
#[derive(Default)]
pub struct Work {
    pub requests: Arc<Slots>,
    pub tunnels: Arc<Slots>,
}

impl Work {
    pub fn admit_request(&self, context: &Context) -> Result<Slot, Failure> {
        admit(&self.requests, context.config.load().limits.max_requests, "requests", context)
    }

    pub fn admit_tunnel(&self, context: &Context) -> Result<Slot, Failure> {
        admit(&self.tunnels, context.config.load().limits.max_tunnels, "tunnels", context)
    }
}

fn admit(slots: &Arc<Slots>, limit: usize, what: &str, context: &Context) -> Result<Slot, Failure> {
    context.check_room()?;
    slots.take(limit).ok_or_else(|| limit_reached(limit, what))
}

pub fn buffers_full() -> Failure {
    FailureKind::Unavailable.because("the sidecar's buffers are full (limits.buffer_bytes)")
}

/// `what` is `requests` or `tunnels`.
pub fn limit_reached(limit: usize, what: &str) -> Failure {
    FailureKind::Unavailable.because(format!("{limit} {what} are open already (limits.max_{what})"))
}

/// What work that has lost its place ends with.
pub fn made_way(limit: usize, what: &str) -> Failure {
    FailureKind::Unavailable.because(format!(
        "ended to make way for another: {limit} {what} were open (limits.max_{what}), and its caller or backend held the most"
    ))
}
