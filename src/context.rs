//! What every surface works with.

use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::config::Config;
use crate::failure::{Failure, FailureKind};
use crate::limits::{Depths, Slot, Slots};
use crate::link::Link;
use crate::observe::Observer;

#[derive(Clone)]
pub struct Context {
    pub config: Arc<ArcSwap<Config>>,
    pub link: Arc<Link>,
    pub observer: Arc<Observer>,
    pub depths: Arc<Depths>,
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
    if context.link.budget.is_tight() {
        return Err(FailureKind::Unavailable.because("the sidecar's buffers are full (limits.buffer_bytes)"));
    }
    let full = || FailureKind::Unavailable.because(format!("{limit} {what} are open already (limits.max_{what})"));
    slots.take(limit).ok_or_else(full)
}
