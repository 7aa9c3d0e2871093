//! One node as the running gateway knows it.

use std::time::Duration;

use tokio::time::Instant;

use super::allowance::Allowance;
use super::ca::KeyId;
use super::presence::Presence;
use super::record::{Record, Standing};
use super::refusal::Refusal;
use crate::fleet::directory::{NodeState, NodeStatus};
use crate::fleet::time::{UnixMs, after, rfc3339};

/// What runs is timed by the monotonic clock, so that no step of the wall clock cuts it short or prolongs it.
pub struct Member {
    /// Never behind the store's, except that only the operator's commands revoke.
    pub record: Record,
    /// The store has an older report.
    pub has_new_report: bool,
    pub presence: Presence,
    /// Its sessions end then, unless it renews.
    pub lease_ends: Option<Instant>,
    /// Its replaced keys stop working then at the latest.
    pub overlap_ends: Option<Instant>,
    pub allowances: Allowances,
}

#[derive(Default)]
pub struct Allowances {
    pub certificates: Allowance,
    pub rotations: Allowance,
    pub stored_reports: Allowance,
    pub logged_refusals: Allowance,
}

impl Member {
    pub fn new(record: Record) -> Self {
        Self {
            record,
            has_new_report: false,
            presence: Presence::default(),
            lease_ends: None,
            overlap_ends: None,
            allowances: Allowances::default(),
        }
    }

    pub fn standing(&self, key: &KeyId, now: UnixMs) -> Result<Standing, Refusal> {
        match self.record.standing(key, now)? {
            Standing::Replaced if time_left(self.overlap_ends).is_zero() => Err(Refusal::Replaced),
            standing => Ok(standing),
        }
    }

    pub fn lease_left(&self) -> Duration {
        time_left(self.lease_ends)
    }

    /// A lease that still runs shows that it is the wall clock which has jumped.
    pub fn check_grace(&self, grace: Duration, now: UnixMs) -> Result<(), Refusal> {
        if now < after(self.record.expires, grace) || !self.lease_left().is_zero() {
            Ok(())
        } else {
            Err(Refusal::PastGrace(self.record.expires))
        }
    }

    pub fn state(&self) -> NodeState {
        if self.record.revoked.is_some() { NodeState::Revoked } else { self.presence.state() }
    }

    pub fn status(&self, identity: &str, report_bytes: usize) -> NodeStatus {
        NodeStatus {
            identity: identity.to_owned(),
            state: self.state(),
            tags: Default::default(),
            report: self.record.report.cut_to(report_bytes),
            last_seen: self.presence.last_heard().or(self.record.last_seen).map(rfc3339),
            certificate_expires_at: rfc3339(self.record.expires),
        }
    }

    pub fn deadlines(&self) -> [Option<Instant>; 2] {
        [self.lease_ends, self.overlap_ends]
    }
}

fn time_left(until: Option<Instant>) -> Duration {
    until.map_or(Duration::ZERO, |until| until - Instant::now())
}
