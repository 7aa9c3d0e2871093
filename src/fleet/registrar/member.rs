//! One node as the running gateway knows it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::allowance::Allowance;
use super::ca::KeyId;
use super::presence::Presence;
use super::record::{Record, Standing};
use super::refusal::Refusal;
use crate::fleet::directory::{NodeState, NodeStatus};
use crate::fleet::time::{UnixMs, after, rfc3339};
use crate::policy::{Described, Tags};

/// What runs is timed by the monotonic clock, so that no step of the wall clock cuts it short or prolongs it.
pub struct Member {
    /// Never behind the store's, except that only the operator's commands revoke.
    pub record: Record,
    pub tags: Arc<Tags>,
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
    pub fn new(record: Record, tags: Tags) -> Self {
        Self {
            record,
            tags: Arc::new(tags),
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

    pub fn deadlines(&self) -> [Option<Instant>; 2] {
        [self.lease_ends, self.overlap_ends]
    }
}

/// A node as the directory reads it, without a copy.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub(super) identity: &'a str,
    pub(super) member: &'a Member,
}

impl Entry<'_> {
    pub fn state(&self) -> NodeState {
        self.member.state()
    }

    /// With as much of its report as fits in `report_bytes`.
    pub fn status(&self, report_bytes: usize) -> NodeStatus {
        let Member { record, tags, presence, .. } = self.member;
        NodeStatus {
            identity: self.identity.to_owned(),
            state: self.state(),
            tags: Tags::clone(tags),
            report: record.report.cut_to(report_bytes),
            last_seen: presence.last_heard().or(record.last_seen).map(rfc3339),
            certificate_expires_at: rfc3339(record.expires),
        }
    }
}

impl Described for Entry<'_> {
    fn identity(&self) -> &str {
        self.identity
    }

    fn tags(&self) -> &Tags {
        &self.member.tags
    }

    fn says(&self, name: &str) -> Option<&str> {
        self.member.record.report.says(name)
    }
}

fn time_left(until: Option<Instant>) -> Duration {
    until.map_or(Duration::ZERO, |until| until - Instant::now())
}
