//! Congestion control: quinn's Cubic, with a floor under its window.
//!
//! Cubic takes each lost packet for congestion, and so crawls on the very paths that QUIC is chosen for. The floor
//! follows what the path delivers in its shortest round trip. Where there is real congestion it gives way to Cubic: it
//! sinks as a queue stretches the round trip, and it is gone after heavy loss. quinn's BBR stalls on such paths.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// A round whose quickest answer took this many times the shortest round trip has had a queue. Jitter alone leaves
/// some answers quick.
const QUEUED: f64 = 1.1;
/// The floor over what a round has delivered without a queue, and over what the path holds once there is one.
const PROBING: f64 = 1.25;
const CRUISING: f64 = 1.05;
/// What a new connection may send. Lost acknowledgements of the other end's bulk must not leave less for requests.
const LEAST: f64 = 14_720.0;
/// How much of an earlier measure is left after each round trip.
const MEMORY: f64 = 0.9;
/// Losing this part of a round trip's bytes is congestion, unless it is only a few packets.
const HEAVY_LOSS: f64 = 0.1;
const FEW_PACKETS: u64 = 8 << 10;
const ROUNDS_OF_RESTRAINT: u32 = 20;

/// No I/O and no clock.
#[derive(Clone)]
struct Floor {
    round_began: Instant,
    delivered: u64,
    lost: u64,
    /// The sender had more to send than the window allowed, at some time in this round.
    was_limited: bool,
    quickest: Duration,
    window: f64,
    rounds_to_wait: u32,
}

impl Floor {
    fn new(now: Instant) -> Self {
        Self {
            round_began: now,
            delivered: 0,
            lost: 0,
            was_limited: false,
            quickest: Duration::MAX,
            window: 0.0,
            rounds_to_wait: 0,
        }
    }

    fn window(&self) -> u64 {
        self.window as u64
    }

    /// A round ends with the first answer to a packet that was sent in it.
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, is_limited: bool, least_rtt: Duration) {
        self.delivered += bytes;
        self.was_limited |= is_limited;
        self.quickest = self.quickest.min(now - sent);
        if sent < self.round_began {
            return;
        }
        let measured = match self.quickest > least_rtt.mul_f64(QUEUED) {
            true => self.delivered as f64 * least_rtt.div_duration_f64(self.quickest) * CRUISING,
            false => (self.delivered as f64 * PROBING).max(LEAST),
        };
        // A sender that had little to send has learnt nothing about the path.
        let remembered = self.window * if self.was_limited { MEMORY } else { 1.0 };
        let rounds_to_wait = self.rounds_to_wait.saturating_sub(1);
        let window = if rounds_to_wait > 0 { 0.0 } else { measured.max(remembered) };
        *self = Self { window, rounds_to_wait, ..Self::new(now) };
    }

    fn on_loss(&mut self, bytes: u64, is_persistent: bool) {
        self.lost += bytes;
        if is_persistent || (self.lost > FEW_PACKETS && self.lost as f64 > self.window * HEAVY_LOSS) {
            self.window = 0.0;
            self.rounds_to_wait = ROUNDS_OF_RESTRAINT;
        }
    }
}

struct FlooredCubic {
    cubic: Box<dyn Controller>,
    floor: Floor,
}

pub struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(FlooredCubic { cubic: Arc::new(CubicConfig::default()).build(now, mtu), floor: Floor::new(now) })
    }
}

impl Controller for FlooredCubic {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
        self.floor.on_ack(now, sent, bytes, !app_limited, rtt.min());
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        self.cubic.on_congestion_event(now, sent, is_persistent, lost_bytes);
        // With nothing lost, it is a router's own word that it is congested (ECN).
        self.floor.on_loss(lost_bytes, is_persistent || lost_bytes == 0);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().max(self.floor.window())
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), floor: self.floor.clone() })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Duration = Duration::from_millis(50);
    const CAPACITY: f64 = 1e6;
    /// Where Cubic stays if it loses packets all the time.
    const CUBIC: f64 = 20e3;

    /// The floor after 200 round trips on a path that holds `CAPACITY` in each, and queues the rest.
    fn settled(loss: f64, others_queue: Duration) -> f64 {
        let mut now = Instant::now();
        let mut floor = Floor::new(now);
        for _ in 0..200 {
            let (window, sent) = ((floor.window() as f64).max(CUBIC), now);
            now += RTT.mul_f64((window / CAPACITY).max(1.0)) + others_queue;
            floor.on_loss((window * loss) as u64, false);
            floor.on_ack(now, sent, (window * (1.0 - loss)) as u64, true, RTT);
        }
        floor.window() as f64
    }

    #[test]
    fn rare_loss_does_not_keep_it_from_filling_the_path_and_its_queue_stays_short() {
        for loss in [0.0, 0.01, 0.05] {
            assert!((0.9 * CAPACITY..1.4 * CAPACITY).contains(&settled(loss, Duration::ZERO)), "{loss}");
        }
    }

    #[test]
    fn it_gives_way_to_heavy_loss_and_to_a_queue_that_others_have_filled() {
        assert!(settled(0.2, Duration::ZERO) < 4.0 * CUBIC);
        assert!(settled(0.0, RTT) < CUBIC);
    }
}
