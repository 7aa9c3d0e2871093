//! What the gateway remembers of one node, and which of its keys count. No I/O and no clock.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ca::KeyId;
use super::refusal::Refusal;
use crate::fleet::report::Report;
use crate::fleet::time::{UnixMs, after, between};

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
    /// When the last of its certificates runs out. It never moves back, even if the clock does.
    pub expires: UnixMs,
    pub revoked: Option<UnixMs>,
    pub report: Report,
    pub last_seen: Option<UnixMs>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Standing {
    InForce,
    Next,
    Replaced,
}

impl Record {
    pub fn new(key: KeyId, expires: UnixMs) -> Self {
        Self {
            key,
            next_key: None,
            replaced_keys: Vec::new(),
            expires,
            revoked: None,
            report: Report::default(),
            last_seen: None,
        }
    }

    /// What `key` is to this node, or why its holder is kept out.
    pub fn standing(&self, key: &KeyId, now: UnixMs) -> Result<Standing, Refusal> {
        if let Some(at) = self.revoked {
            Err(Refusal::Revoked(at))
        } else if self.key == *key {
            Ok(Standing::InForce)
        } else if self.next_key.as_ref() == Some(key) {
            Ok(Standing::Next)
        } else if self.replaced_keys.iter().any(|(old, until)| old == key && overlaps(*until, now)) {
            Ok(Standing::Replaced)
        } else {
            Err(Refusal::Replaced)
        }
    }

    /// Whether `key` is the one in force, and is let in.
    pub fn is_held_with(&self, key: &KeyId) -> bool {
        self.key == *key && self.revoked.is_none()
    }

    /// Puts the next key in force if `shown` is that key.
    pub fn promote(&mut self, shown: &KeyId, now: UnixMs) {
        if let Some(next) = self.next_key.take_if(|next| next == shown) {
            self.replaced_keys.retain(|(_, until)| overlaps(*until, now));
            self.replaced_keys.push((std::mem::replace(&mut self.key, next), after(now, OVERLAP)));
        }
    }
}

/// An overlap that seems to end far ahead is one that a clock which was set back would bring to life again.
fn overlaps(until: UnixMs, now: UnixMs) -> bool {
    now < until && between(now, until) <= OVERLAP * 2
}
