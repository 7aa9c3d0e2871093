//! Keeps a gateway that drops frames from having to. Aether queues 64 frames for each connection.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::limits::lock;

const UNANSWERED_HEADS: usize = 24;
const UNACKED_FRAMES: usize = 32;
/// Stock peers acknowledge no HTTP body, so all that can be done for them is not to hurry.
const STOCK_BYTES_PER_MS: u32 = 100_000;
const STOCK_LEAST_COST: Duration = Duration::from_micros(500);
/// That makes 24 small frames.
const STOCK_BURST: Duration = Duration::from_millis(12);

pub struct Pacing {
    heads: Arc<Semaphore>,
    frames: Arc<Semaphore>,
    /// For each stock peer, since each has a queue of its own.
    stock_busy_until: Mutex<HashMap<u64, Instant>>,
}

impl Pacing {
    pub fn new() -> Self {
        Self {
            heads: Arc::new(Semaphore::new(UNANSWERED_HEADS)),
            frames: Arc::new(Semaphore::new(UNACKED_FRAMES)),
            stock_busy_until: Mutex::default(),
        }
    }

    pub async fn head_slot(&self) -> Option<OwnedSemaphorePermit> {
        self.heads.clone().acquire_owned().await.ok()
    }

    pub async fn frame_slot(&self) -> Option<OwnedSemaphorePermit> {
        self.frames.clone().acquire_owned().await.ok()
    }

    /// Counts a chunk to a stock peer. Returns when its stream may send the next, if not at once.
    pub fn after_stock_chunk(&self, peer: u64, bytes: usize, now: Instant) -> Option<Instant> {
        let mut peers = lock(&self.stock_busy_until);
        if peers.len() == peers.capacity() {
            peers.retain(|_, busy_until| *busy_until > now);
        }
        let busy_until = peers.entry(peer).or_insert(now);
        let cost = Duration::from_millis(bytes as u64) / STOCK_BYTES_PER_MS;
        *busy_until = (*busy_until).max(now) + cost.max(STOCK_LEAST_COST);
        (*busy_until > now + STOCK_BURST).then(|| *busy_until - STOCK_BURST / 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_streams_to_one_stock_peer_share_a_burst_and_hold_up_no_other_peer() {
        let (pacing, now) = (Pacing::new(), Instant::now());
        let burst = std::iter::repeat_with(|| pacing.after_stock_chunk(1, 10, now)).take_while(Option::is_none);
        assert_eq!(burst.count(), 24);
        assert_eq!(pacing.after_stock_chunk(2, 10, now), None);
    }
}
