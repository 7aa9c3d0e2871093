//! The fleet in memory, so that no session or request waits for the store.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use tonic::Status;

use super::ca::KeyId;
use super::presence::{Presence, State};
use super::record::{Record, Report, Standing};
use super::store::Records;
use crate::identity::enrollment::{NEW_TOKEN, UnixMs, now, rfc3339};

/// One line of `nodes`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NodeStatus {
    pub identity: String,
    pub state: String,
    #[serde(flatten)]
    pub report: Report,
    pub last_seen: Option<String>,
    pub certificate_expires_at: String,
}

pub struct Roster {
    /// A copy of the store's.
    pub records: Records,
    presence: HashMap<String, Presence>,
}

impl Roster {
    pub fn new(records: Records) -> Self {
        Self { records, presence: HashMap::new() }
    }

    pub fn judge(&self, identity: &str, key: &KeyId) -> Result<Standing, Status> {
        self.records.get(identity).ok_or_else(|| unknown(identity))?.judge(identity, key, now())
    }

    /// `None` for an identity that is not enrolled.
    pub fn presence(&mut self, identity: &str) -> Option<&mut Presence> {
        self.records.contains_key(identity).then(|| self.presence.entry(identity.to_owned()).or_default())
    }

    /// `None` for an identity that is not enrolled.
    pub fn state(&self, identity: &str) -> Option<State> {
        Some(self.state_of(identity, self.records.get(identity)?))
    }

    fn state_of(&self, identity: &str, record: &Record) -> State {
        match record.revoked {
            Some(_) => State::Revoked,
            None => self.presence.get(identity).map_or(State::Offline, Presence::state),
        }
    }

    pub fn first_deadline_after(&self, time: UnixMs) -> Option<UnixMs> {
        self.records.values().flat_map(Record::deadlines).filter(|deadline| *deadline > time).min()
    }

    /// In the order of their identities.
    pub fn list(&self) -> Vec<NodeStatus> {
        let status = |(identity, record): (&String, &Record)| NodeStatus {
            identity: identity.clone(),
            state: self.state_of(identity, record).name().to_owned(),
            report: record.report.clone(),
            last_seen: self.presence.get(identity).and_then(Presence::last_heard).or(record.last_seen).map(rfc3339),
            certificate_expires_at: rfc3339(record.expires),
        };
        self.records.iter().map(status).collect()
    }
}

pub fn unknown(identity: &str) -> Status {
    Status::unauthenticated(format!("the gateway has no record of {identity}; {NEW_TOKEN}"))
}
