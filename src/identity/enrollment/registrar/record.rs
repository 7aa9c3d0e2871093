//! What the gateway remembers of one node, and which of its keys count. No I/O and no clock.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tonic::Status;

use super::ca::KeyId;
use crate::identity::enrollment::{NEW_TOKEN, UnixMs, after, certificate_expired, pb, rfc3339};

/// How long a replaced key goes on working: three heartbeats, in which each connection proves the new one.
pub const OVERLAP: Duration = Duration::from_secs(30);

/// Stored as JSON, so a change here is a change of the store's format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub key: KeyId,
    /// It has a certificate, but the node may not have stored it. It comes into force when the node first uses it.
    pub next_key: Option<KeyId>,
    /// Each with the end of its overlap.
    pub replaced_keys: Vec<(KeyId, UnixMs)>,
    /// When the last of its certificates runs out.
    pub expires: UnixMs,
    pub revoked: Option<UnixMs>,
    pub report: Report,
    pub last_seen: Option<UnixMs>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub version: String,
    pub backends: Vec<String>,
    pub labels: BTreeMap<String, String>,
}

impl From<pb::Report> for Report {
    fn from(report: pb::Report) -> Self {
        Self { version: report.version, backends: report.backends, labels: report.labels.into_iter().collect() }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Standing {
    InForce,
    Next,
    Replaced,
}

impl Record {
    pub fn new(key: KeyId, expires: UnixMs) -> Self {
        let (next_key, replaced_keys, revoked, report, last_seen) = Default::default();
        Self { key, next_key, replaced_keys, expires, revoked, report, last_seen }
    }

    /// What `key` is to this node, or why its holder is kept out.
    pub fn judge(&self, identity: &str, key: &KeyId, now: UnixMs) -> Result<Standing, Status> {
        let refuse = |why: String| Err(Status::unauthenticated(why));
        match self.revoked {
            Some(at) => refuse(format!("{identity} was revoked at {}; to bring it back, {NEW_TOKEN}", rfc3339(at))),
            None if self.expires <= now => refuse(certificate_expired(identity, self.expires)),
            None if self.key == *key => Ok(Standing::InForce),
            None if self.next_key.as_ref() == Some(key) => Ok(Standing::Next),
            None if self.replaced_keys.iter().any(|(old, until)| old == key && now < *until) => Ok(Standing::Replaced),
            None => refuse(format!(
                "this key of {identity} has been replaced, by a rotation or by a later enrollment; {NEW_TOKEN}"
            )),
        }
    }

    /// Puts the next key in force if `shown` is that key. Returns whether it was.
    pub fn promote(&mut self, shown: &KeyId, now: UnixMs) -> bool {
        let Some(next) = self.next_key.take_if(|next| next == shown) else { return false };
        self.replaced_keys.retain(|(_, until)| now < *until);
        self.replaced_keys.push((std::mem::replace(&mut self.key, next), after(now, OVERLAP)));
        true
    }

    /// The times at which `judge` changes its mind by itself.
    pub fn deadlines(&self) -> impl Iterator<Item = UnixMs> {
        self.replaced_keys.iter().map(|(_, until)| *until).chain([self.expires])
    }
}
