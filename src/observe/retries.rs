//! Tells the further tries of a call to a wildcard from new calls, so that its failed dial is logged once.
//!
//! Nothing on the wire links the tries, so they are known by being alike and close together.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use super::Surface;
use super::record::Record;
use crate::failure::{FailureKind, MOST_TRIES};

const LONGEST_GAP: Duration = Duration::from_secs(1);
const MOST_CALLS: usize = 64;

#[derive(Default)]
pub struct Retries {
    /// Latest first.
    calls: VecDeque<Call>,
    hasher: RandomState,
}

struct Call {
    likeness: u64,
    tries: u32,
    tried_at: Instant,
}

impl Retries {
    /// Notes a failure, and says whether it is a further try of one that has been logged.
    pub fn is_retry(&mut self, record: &Record, now: Instant) -> bool {
        if record.surface != Surface::Terminator.name() || record.kind != Some(FailureKind::DialFailed.name()) {
            return false;
        }
        let asked = (record.method, &record.path, &record.remote_hint, record.trace_id);
        let likeness = self.hasher.hash_one((record.caller, record.backend, record.reason, asked));
        let place = self.calls.iter().position(|call| call.likeness == likeness);
        let earlier = place.and_then(|place| self.calls.remove(place));
        let running = earlier.filter(|call| call.tries < MOST_TRIES && now - call.tried_at < LONGEST_GAP);
        let tries = running.map_or(1, |call| call.tries + 1);
        self.calls.truncate(MOST_CALLS - 1);
        self.calls.push_front(Call { likeness, tries, tried_at: now });
        tries > 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::Cause;

    #[test]
    fn another_caller_another_kind_and_a_later_call_are_no_retries() {
        let (mut retries, start) = (Retries::default(), Instant::now());
        let mut is_retry = |caller, kind, at| {
            retries.is_retry(&Record::refusal(Surface::Terminator, caller, Cause { kind, reason: "refused" }), at)
        };
        assert_eq!(["a", "b", "a"].map(|caller| is_retry(caller, "DIAL_FAILED", start)), [false, false, true]);
        assert_eq!(["a", "a"].map(|caller| is_retry(caller, "ACL_DENIED", start)), [false, false]);
        assert!(!is_retry("a", "DIAL_FAILED", start + LONGEST_GAP));
    }
}
