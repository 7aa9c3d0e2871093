//! Keeps a gateway that drops frames from having to. Aether queues 64 frames for each connection.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::limits::lock;

const UNANSWERED_HEADS: usize = 24;
const UNACKED_FRAMES: usize = 32;
/// Stock peers acknowledge no HTTP body, so all that can be done for them is not to hurry.
const STOCK_BYTES_PER_MS: u32 = 100_000;
const STOCK_LEAST_COST: Duration = Duration::from_micros(100);
const STOCK_BURST: Duration = Duration::from_millis(10);

pub struct Pacing {
    heads: Arc<Semaphore>,
    frames: Arc<Semaphore>,
    stock_busy_until: Mutex<Instant>,
}

impl Pacing {
    pub fn new() -> Self {
        Self {
            heads: Arc::new(Semaphore::new(UNANSWERED_HEADS)),
            frames: Arc::new(Semaphore::new(UNACKED_FRAMES)),
            stock_busy_until: Mutex::new(Instant::now()),
        }
    }

    pub async fn head_slot(&self) -> Option<OwnedSemaphorePermit> {
        self.heads.clone().acquire_owned().await.ok()
    }

    pub async fn frame_slot(&self) -> Option<OwnedSemaphorePermit> {
        self.frames.clone().acquire_owned().await.ok()
    }

    /// Counts a chunk to a stock peer. Returns when its stream may send the next, if not at once.
    pub fn after_stock_chunk(&self, bytes: usize, now: Instant) -> Option<Instant> {
        let mut busy_until = lock(&self.stock_busy_until);
        let cost = Duration::from_millis(bytes as u64) / STOCK_BYTES_PER_MS;
        *busy_until = (*busy_until).max(now) + cost.max(STOCK_LEAST_COST);
        (*busy_until > now + STOCK_BURST).then(|| *busy_until - STOCK_BURST / 2)
    }
}
