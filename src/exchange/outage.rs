//! The time in which a tunnel between two of our sidecars has no id that works.
//!
//! A gateway may forget a tunnel when either end reconnects. The caller then opens it again under a new id, with the
//! secret token from its first open, and the two flows make up for whatever was lost.

use std::time::Duration;

use tokio::time::Instant;

use super::pipe::Pipe;
use super::terms::Turn;
use crate::failure::{Failure, FailureKind};
use crate::flow::Peer;
use crate::wire::pb;

#[derive(Clone)]
pub struct Outage {
    cause: String,
    grace: Duration,
    pub until: Instant,
}

impl Outage {
    pub fn begin(cause: &Failure, grace: Duration, pipe: &mut Pipe, now: Instant) -> Self {
        pipe.suspend();
        Self { cause: cause.reason.clone(), grace, until: now + grace }
    }

    pub fn check(&self, now: Instant) -> Result<(), Failure> {
        if now < self.until {
            return Ok(());
        }
        let grace = humantime::format_duration(self.grace);
        Err(FailureKind::Unavailable.because(format!("{}; the tunnel was not resumed within {grace}", self.cause)))
    }
}

/// The failure that a close reports, if it ends only an id and leaves the tunnel to be resumed.
pub fn passing_failure(close: &pb::TunnelClose, peer: Peer) -> Option<Failure> {
    let ends_only_the_id = close.parting.map_or(peer == Peer::Ours, |parting| parting.moving);
    let may_pass = |failure: &Failure| matches!(failure.kind, FailureKind::UpstreamReset | FailureKind::Unavailable);
    Failure::from_close(close).filter(|failure| ends_only_the_id && may_pass(failure))
}

/// Ends a tunnel as a close says.
pub fn closed_by(close: &pb::TunnelClose, pipe: &mut Pipe) -> Turn {
    Turn::Over(match Failure::from_close(close) {
        Some(failure) => Err(failure),
        None => pipe.flow().on_close().map_err(Failure::from),
    })
}
