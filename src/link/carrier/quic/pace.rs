//! Measures how much a path carries in one round trip. No I/O and no clock.
//!
//! quinn's BBR copes with random loss, but overrates a path and so fills its queues. A send window of this size stops that.

use std::time::Duration;

use tokio::time::Instant;

/// A busy thread stretches the time that a window must cover, however short the path is.
pub const SCHEDULING: Duration = Duration::from_millis(5);
/// What is over one is the room to find a higher rate, and also the length of the queue once there is none.
const GAIN: f64 = 1.5;
/// How much of an earlier measure is left after each later one.
const MEMORY: f64 = 0.9;
const LEAST_WINDOW: usize = 32 << 10;

pub struct Pace {
    /// Since `since`.
    pub written: usize,
    since: Instant,
    window: usize,
    /// By how much the window changed at `since`. That much was written, or not, whatever the path did.
    step: f64,
    carried: f64,
}

impl Pace {
    pub fn new(window: usize, now: Instant) -> Self {
        Self { written: 0, since: now, window, step: 0.0, carried: window as f64 / GAIN }
    }

    /// For a writer that is blocked, and so writes as fast as its bytes arrive. `None` until there is a new measure.
    pub fn wanted(&mut self, least_rtt: Duration, now: Instant) -> Option<usize> {
        let round_trips = (now - self.since).div_duration_f64(least_rtt + SCHEDULING);
        if round_trips < 2.0 {
            return None;
        }
        let arrived = std::mem::take(&mut self.written) as f64 - self.step;
        self.since = now;
        self.carried = (arrived / round_trips).max(self.carried * MEMORY);
        Some(((self.carried * GAIN) as usize).max(LEAST_WINDOW))
    }

    pub fn set_window(&mut self, window: usize) {
        self.step = window as f64 - self.window as f64;
        self.window = window;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Duration = Duration::from_millis(95);

    /// The window after 5 s at each rate, in bytes for each round trip.
    fn windows(rates: &[usize]) -> Vec<usize> {
        let mut now = Instant::now();
        let mut pace = Pace::new(128 << 10, now);
        let settle = |rate: &usize| {
            for _ in 0..50 {
                now += RTT + SCHEDULING;
                pace.written += pace.window.min(*rate);
                if let Some(wanted) = pace.wanted(RTT, now) {
                    pace.set_window(wanted);
                    pace.written = pace.written.saturating_add_signed(pace.step.max(0.0) as isize);
                    pace.step = pace.step.max(0.0);
                }
            }
            pace.window
        };
        rates.iter().map(settle).collect()
    }

    #[test]
    fn the_window_follows_the_path_up_and_down() {
        assert_eq!(windows(&[10_000_000, 1_000_000, 4_000_000]), [15_000_000, 1_500_000, 6_000_000]);
        assert_eq!(windows(&[1000]), [LEAST_WINDOW]);
    }
}
