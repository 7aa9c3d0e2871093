//! What the sessions so far say about the ways to the gateway, and when to look for a better one. No I/O and no clock.

use std::time::Duration;

use tokio::time::Instant;

use super::carrier::{Choice, Target};
use super::retry::HEALTHY_AFTER;

const FIRST_LOOK: Duration = Duration::from_secs(5);
const LONGEST_BETWEEN_LOOKS: Duration = Duration::from_secs(30);
/// A better way that is lost this soon after the move was not worth it, and the next look comes four times as late.
const ON_TRIAL: Duration = Duration::from_secs(5 * 60);
const LONGEST_DISTRUST: Duration = Duration::from_secs(15 * 60);

#[derive(Default)]
pub struct Itinerary {
    pub choice: Choice,
    /// The way of the connection that is in use, and since when it has carried a session.
    taken: Option<(Target, Option<Instant>)>,
    /// Where the last session was, if it was short.
    cut_short: Option<Target>,
    moved_up_at: Option<Instant>,
    relapses: u32,
}

impl Itinerary {
    pub fn connected(&mut self, target: Target) {
        self.taken = Some((target, None));
    }

    pub fn accepted(&mut self, target: Target, now: Instant) {
        if self.taken.is_some_and(|(before, _)| target.rank < before.rank) {
            self.moved_up_at = Some(now);
        }
        self.taken = Some((target, Some(now)));
        self.choice.forgive(target);
    }

    /// For a session that we end ourselves, in order to start the next at a better gateway.
    pub fn leaving_for_better(&mut self, now: Instant) {
        self.taken = None;
        self.moved_up_at = Some(now);
    }

    /// A way is shunned if it gave no session, fell silent, or was cut short twice running. One cut is no pattern.
    pub fn ended(&mut self, fell_silent: bool, now: Instant) {
        let Some((target, since)) = self.taken.take() else { return };
        let is_short = since.is_none_or(|since| now < since + HEALTHY_AFTER);
        let was_short_before = std::mem::replace(&mut self.cut_short, is_short.then_some(target)) == Some(target);
        if since.is_none() || fell_silent || (is_short && was_short_before) {
            self.choice.shun(target);
        }
        if let Some(moved_at) = self.moved_up_at.take() {
            self.relapses = if now < moved_at + ON_TRIAL { self.relapses.saturating_add(1) } else { 0 };
        }
    }

    /// The time before the next look for a better way, after so many in vain.
    pub fn pause_before_look(&self, looks: u32) -> Duration {
        let by_looks = FIRST_LOOK.saturating_mul(2_u32.saturating_pow(looks)).min(LONGEST_BETWEEN_LOOKS);
        let by_distrust = FIRST_LOOK.saturating_mul(4_u32.saturating_pow(self.relapses)).min(LONGEST_DISTRUST);
        if looks == 0 { by_distrust } else { by_looks }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEST: Target = Target { rank: 0, ip: None };
    const LESSER: Target = Target { rank: 1, ip: None };

    /// Whether the best way is shunned after these sessions, each of so many seconds and perhaps ending in silence.
    fn is_shunned_after(sessions: &[(Option<u64>, bool)]) -> bool {
        let (mut itinerary, now) = (Itinerary::default(), Instant::now());
        for (seconds, fell_silent) in sessions {
            itinerary.connected(BEST);
            if seconds.is_some() {
                itinerary.accepted(BEST, now);
            }
            itinerary.ended(*fell_silent, now + Duration::from_secs(seconds.unwrap_or(0)));
        }
        itinerary.choice.disfavour(BEST).is_some()
    }

    #[test]
    fn one_cut_is_no_reason_to_fall_back_but_silence_a_refusal_or_a_second_cut_is() {
        assert!(!is_shunned_after(&[(Some(1), false)]));
        assert!(!is_shunned_after(&[(None, false), (Some(60), false), (Some(1), false)]));
        assert!(is_shunned_after(&[(Some(1), false), (Some(1), false)]));
        assert!(is_shunned_after(&[(Some(3600), true)]));
        assert!(is_shunned_after(&[(None, false)]));
    }

    #[test]
    fn a_better_way_that_keeps_failing_is_tried_ever_more_seldom() {
        let (mut itinerary, now) = (Itinerary::default(), Instant::now());
        let looks: Vec<_> = (0..5).map(|looks| itinerary.pause_before_look(looks).as_secs()).collect();
        assert_eq!(looks, [5, 10, 20, 30, 30]);
        let mut move_up_for = |seconds| {
            itinerary.accepted(LESSER, now);
            itinerary.accepted(BEST, now);
            itinerary.ended(true, now + Duration::from_secs(seconds));
            itinerary.pause_before_look(0).as_secs()
        };
        assert_eq!([20, 20, 20, 20, 3600].map(&mut move_up_for), [20, 80, 320, 900, 5]);
    }
}
