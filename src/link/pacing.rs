//! Keeps a gateway from having to drop frames. Aether queues 64 for each connection, and ours a part of its budget.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::limits::{Budget, Charge, lock};

const UNANSWERED_HEADS: usize = 24;
const UNACKED_FRAMES: usize = 32;
/// Stock peers acknowledge no HTTP body, so all that can be done for them is not to hurry.
const STOCK_BYTES_PER_MS: u32 = 100_000;
const STOCK_LEAST_COST: Duration = Duration::from_micros(500);
/// That makes 24 small frames.
const STOCK_BURST: Duration = Duration::from_millis(12);

/// What all streams to one stock peer may have waiting in our gateway, before each keeps to the least window.
const UNPASSED: usize = 2 << 20;

/// The same for bodies that travel whole with their head, which no window holds back.
const WHOLE_BODIES: usize = 8 << 20;
/// A stock terminator says nothing until its backend does, so an upload is taken to have arrived after this long.
pub const WHOLE_BODY_TIME: Duration = Duration::from_secs(4);

/// Something for each peer, for as long as it is in use.
struct PerPeer<T>(Mutex<HashMap<u64, Weak<T>>>);

impl<T> PerPeer<T> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    fn get(&self, peer: u64, make: impl FnOnce() -> Arc<T>) -> Arc<T> {
        let mut peers = lock(&self.0);
        if peers.len() == peers.capacity() {
            peers.retain(|_, shared| shared.strong_count() > 0);
        }
        let shared = peers.get(&peer).and_then(Weak::upgrade).unwrap_or_else(make);
        peers.insert(peer, Arc::downgrade(&shared));
        shared
    }
}

/// One stream's part of what waits in the gateway for its peer.
pub struct Unpassed {
    all: Arc<Budget>,
    pub own: Charge,
}

impl Unpassed {
    pub fn is_peer_behind(&self) -> bool {
        self.all.free() == 0
    }
}

pub struct Pacing {
    unpassed: PerPeer<Budget>,
    whole_bodies: PerPeer<Semaphore>,
    heads: Arc<Semaphore>,
    frames: Arc<Semaphore>,
    /// For each stock peer, since each has a queue of its own.
    stock_busy_until: Mutex<HashMap<u64, Instant>>,
}

impl Pacing {
    pub fn new() -> Self {
        Self {
            unpassed: PerPeer::new(),
            whole_bodies: PerPeer::new(),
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

    pub fn unpassed(&self, peer: u64) -> Unpassed {
        let all = self.unpassed.get(peer, || Budget::new(UNPASSED));
        Unpassed { own: all.charge(0), all }
    }

    /// Waits until few enough whole bodies are on their way to the peer. Keep the slot until this one has arrived.
    pub async fn whole_body_slot(&self, peer: u64, length: usize) -> Option<OwnedSemaphorePermit> {
        let room = self.whole_bodies.get(peer, || Arc::new(Semaphore::new(WHOLE_BODIES)));
        room.acquire_many_owned(length.min(WHOLE_BODIES) as u32).await.ok()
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
