//! A connection or a call that has no session. When such visitors hold too much, the oldest make way.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::{Resource, getrlimit};

use crate::limits::{Budget, Capacity, Lobby, Seat};

/// How long a connection or a call may take to start a session.
pub const TIME_TO_START: Duration = Duration::from_secs(10);
/// What a visitor costs before it has sent anything.
const EMPTY_HANDED: usize = 4 << 10;
const LEAST_BYTES: usize = 2 << 20;

/// It is sized by the budget but not charged to it, so that strangers take nothing from the work of others.
pub fn capacity(budget: &Budget) -> Capacity {
    let descriptors = getrlimit(Resource::Nofile).current.and_then(|limit| usize::try_from(limit).ok());
    Capacity { seats: descriptors.unwrap_or(usize::MAX) / 2, bytes: (budget.total() / 4).max(LEAST_BYTES) }
}

pub struct Visit {
    seat: Seat,
    /// 0 while it is not a visitor.
    weight: AtomicUsize,
}

impl Visit {
    pub fn begin(lobby: &Arc<Lobby>) -> Self {
        Self { seat: lobby.enter(EMPTY_HANDED), weight: AtomicUsize::new(EMPTY_HANDED) }
    }

    /// It holds so many more bytes. One that had left is a visitor again.
    pub fn add(&self, bytes: usize) {
        self.seat.wait(self.weight.fetch_add(bytes, Relaxed) + bytes);
    }

    pub fn end(&self) {
        self.weight.store(0, Relaxed);
        self.seat.leave();
    }

    pub fn is_over(&self) -> bool {
        self.weight.load(Relaxed) == 0
    }

    /// For one task at a time.
    pub async fn crowded_out(&self) {
        self.seat.dismissed().await;
    }
}
