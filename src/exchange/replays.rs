//! Keeps work that Aether replays from its log from running late, or a second time.
//!
//! A session starts with whatever waited in the log, and with up to 50 frames that an earlier session already had.
//! The link sends itself a message on connecting: what arrives before that is backlog.

use std::time::Duration;

use tokio::time::Instant;

use super::terms::Session;
use crate::failure::{Failure, FailureKind};
use crate::wire::ext::Offer;
use crate::wire::{Direction, Frame, Kind, pb};

/// A deadline is judged by two clocks, so it is given this much for the difference between them.
const CLOCK_ALLOWANCE_MS: i64 = 5000;
/// If the message does not return, the backlog ends after this long without a frame.
const QUIET: Duration = Duration::from_secs(2);
/// The same on Aether, where it is sure to be on its way.
const QUIET_ON_AETHER: Duration = Duration::from_secs(10);
/// It also ends when requests have been late by the same amount for this long. That is a slow clock, and no replay.
const STEADY: Duration = Duration::from_secs(10);
const STEADY_WITHIN_MS: u64 = 500;

/// Times of day are in milliseconds, by our own clock.
#[derive(Default)]
pub struct Replays {
    stage: Stage,
    attempt_began_ms: i64,
    /// Our identity, and when this process took it. What was sent before may have gone to another process.
    serving: Option<(String, i64)>,
    /// How late refused work has been, and since when.
    lateness: Option<(i64, Instant)>,
}

#[derive(Default, PartialEq)]
enum Stage {
    #[default]
    Unacknowledged,
    Backlog {
        last_frame: Instant,
        quiet: Duration,
    },
    Live,
}

impl Replays {
    pub fn begin_attempt(&mut self, now_ms: i64) {
        self.stage = Stage::Unacknowledged;
        self.attempt_began_ms = now_ms;
        self.lateness = None;
    }

    pub fn acknowledged(&mut self, session: &Session, now: Instant) {
        let quiet = if session.is_aether { QUIET_ON_AETHER } else { QUIET };
        self.stage = if session.lossy { Stage::Backlog { last_frame: now, quiet } } else { Stage::Live };
        if self.serving.as_ref().is_none_or(|(topic, _)| *topic != session.topic) {
            self.serving = Some((session.topic.clone(), self.attempt_began_ms));
        }
    }

    pub fn end_backlog(&mut self) {
        self.stage = Stage::Live;
    }

    pub fn note_frame(&mut self, now: Instant) {
        let Stage::Backlog { last_frame, quiet } = self.stage else { return };
        let is_over = now >= last_frame + quiet || self.lateness.is_some_and(|(_, since)| now >= since + STEADY);
        self.stage = if is_over { Stage::Live } else { Stage::Backlog { last_frame: now, quiet } };
    }

    pub fn is_in_backlog(&self) -> bool {
        self.stage != Stage::Live
    }

    /// Judges a head or an open of the backlog. One from a stock caller carries no time, and passes.
    pub fn judge(&mut self, opening: &Frame, now_ms: i64, now: Instant) -> Result<(), Failure> {
        let Some(Offer { sent_unix_ms: sent, deadline_unix_ms: deadline, .. }) = offer_in(opening) else {
            return Ok(());
        };
        let serving_since = self.serving.as_ref().map_or(self.attempt_began_ms, |(_, since)| *since);
        let failure = if deadline > 0 && deadline < now_ms - CLOCK_ALLOWANCE_MS {
            FailureKind::Timeout.because("not run: it was past its deadline when the gateway replayed it")
        } else if sent > 0 && sent < serving_since {
            FailureKind::Unavailable
                .because("refused: it was sent before this terminator connected, so an earlier one may have run it")
        } else {
            return Ok(());
        };
        let late_ms = now_ms.saturating_sub(if sent > 0 { sent } else { deadline });
        if self.lateness.is_none_or(|(before, _)| before.abs_diff(late_ms) > STEADY_WITHIN_MS) {
            self.lateness = Some((late_ms, now));
        }
        Err(failure)
    }
}

fn offer_in(opening: &Frame) -> Option<Offer> {
    opening.check(Direction::Up).ok()?;
    if opening.kind == Kind::TunnelOpen {
        return opening.decode::<pb::TunnelOpen>().ok()?.offer;
    }
    let head: pb::ProxyHttpRequest = opening.decode().ok()?;
    let mut offer = head.offer?;
    // An older initiator states only its deadline and its timeout.
    if offer.sent_unix_ms == 0 && head.timeout_ms > 0 {
        offer.sent_unix_ms = offer.deadline_unix_ms.saturating_sub(head.timeout_ms);
    }
    Some(offer)
}

#[cfg(test)]
mod tests {
    use super::*;

    const START_MS: i64 = 1_800_000_000_000;

    fn request(sent_ms: i64) -> Frame {
        let offer = Some(Offer { deadline_unix_ms: sent_ms + 30_000, ..Offer::default() });
        Frame::new(Kind::HttpRequest, &pb::ProxyHttpRequest { offer, timeout_ms: 30_000, ..Default::default() })
    }

    fn connected(now: Instant) -> Replays {
        let mut replays = Replays::default();
        replays.begin_attempt(START_MS);
        replays.acknowledged(&Session::UNACKNOWLEDGED, now);
        replays
    }

    /// A request every 10 ms, each sent at `sent_ms(elapsed_ms)`. Returns when the first is run, within a minute.
    fn first_run(sent_ms: impl Fn(i64) -> i64) -> Option<i64> {
        let start = Instant::now();
        let mut replays = connected(start);
        (0..60_000).step_by(10).find(|&elapsed| {
            let now = start + Duration::from_millis(elapsed as u64);
            replays.note_frame(now);
            !replays.is_in_backlog() || replays.judge(&request(sent_ms(elapsed)), START_MS + elapsed, now).is_ok()
        })
    }

    #[test]
    fn what_waited_while_this_process_reconnected_is_run() {
        let now = Instant::now();
        let mut replays = connected(now);
        replays.begin_attempt(START_MS + 9000);
        assert_eq!(replays.judge(&request(START_MS + 8000), START_MS + 9000, now), Ok(()));
    }

    #[test]
    fn a_replay_is_refused_however_long_and_at_whatever_pace() {
        assert_eq!(first_run(|_| START_MS - 600_000), None);
        assert_eq!(first_run(|elapsed| START_MS - 6_000_000 + 3 * elapsed), None);
        assert_eq!(first_run(|elapsed| START_MS - 6_000_000 + elapsed / 2), None);
    }

    #[test]
    fn what_was_sent_before_this_process_started_is_refused_within_its_deadline_too() {
        assert_eq!(first_run(|_| START_MS - 1), None);
        assert_eq!(first_run(|_| START_MS), Some(0));
    }

    #[test]
    fn a_caller_with_a_slow_clock_is_not_refused_for_ever() {
        assert_eq!(first_run(|elapsed| START_MS - 600_000 + elapsed), Some(10_000));
    }
}
