//! The latest refusals, and a log line for each unless they flood.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};

use super::record::{Record, log_record};
use super::retries::Retries;
use crate::limits::lock;

const KEPT: usize = 50;
/// This many lines may come at once, and then one in every `INTERVAL`.
const BURST: u32 = 2000;
const INTERVAL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Refusals {
    recent: Mutex<VecDeque<Box<RawValue>>>,
    limiter: Mutex<Limiter>,
    retries: Mutex<Retries>,
}

impl Refusals {
    pub fn add(&self, what: &str, record: &Record) {
        if lock(&self.retries).is_retry(record, Instant::now()) {
            return;
        }
        if let Ok(json) = to_raw_value(record) {
            let mut recent = lock(&self.recent);
            recent.truncate(KEPT - 1);
            recent.push_front(json);
        }
        let admitted = lock(&self.limiter).admit(Instant::now());
        if let Some(skipped) = admitted {
            log_record!(warn, record, lines_suppressed = (skipped > 0).then_some(skipped), "{what}");
        }
    }

    /// Newest first.
    pub fn recent(&self) -> Value {
        json!(*lock(&self.recent))
    }

    pub fn suppressed_lines(&self) -> u64 {
        lock(&self.limiter).suppressed
    }
}

#[derive(Default)]
struct Limiter {
    /// When the lines so far would have ended, had they come at the steady rate.
    paid_until: Option<Instant>,
    suppressed: u64,
    reported: u64,
}

impl Limiter {
    /// For a line that may be written, how many were suppressed since the one before.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        let paid_until = self.paid_until.map_or(now, |until| until.max(now));
        if paid_until - now >= INTERVAL * BURST {
            self.suppressed += 1;
            return None;
        }
        self.paid_until = Some(paid_until + INTERVAL);
        Some(self.suppressed - std::mem::replace(&mut self.reported, self.suppressed))
    }
}

#[cfg(test)]
mod tests {
    use super::super::Surface;
    use super::super::testing::DENIED;
    use super::*;

    #[test]
    fn only_a_flood_is_thinned_and_the_next_line_says_by_how_much() {
        let (mut limiter, start) = (Limiter::default(), Instant::now());
        assert_eq!((0..BURST + 30).filter_map(|_| limiter.admit(start)).count(), BURST as usize);
        assert_eq!(limiter.admit(start + INTERVAL), Some(30));
        assert!((2..10_000).all(|step| limiter.admit(start + INTERVAL * step) == Some(0)));
        assert_eq!(limiter.suppressed, 30);
    }

    #[test]
    fn the_newest_are_kept() {
        let refusals = Refusals::default();
        for number in 0..80 {
            refusals.add("refused", &Record::refusal(Surface::Relay, &number.to_string(), DENIED));
        }
        let recent = refusals.recent();
        assert_eq!(recent.as_array().unwrap().len(), KEPT);
        assert_eq!([&recent[0]["caller"], &recent[KEPT - 1]["caller"]], ["79", "30"]);
    }
}
