//! How much a connection may have in flight. TCP keeps that in the kernel, but QUIC keeps it in our memory.
//!
//! Windows start narrow and widen as the path calls for it. Credit cannot be taken back, so they never narrow again.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use quinn::{Connection, VarInt};
use tokio::time::{Instant, sleep};

use super::record::SMALL;
use crate::limits::{Budget, Charge, lock};

/// What any session gets, in each direction.
pub const NARROW: usize = 128 << 10;
/// Enough for 300 MB/s over a 50 ms path.
pub const WIDEST: usize = 16 << 20;
/// A gateway's windows may add up to this fraction of `limits.buffer_bytes`, beside the budget.
const SHARE: usize = 4;
/// A busy thread stretches the time that a window must cover, however short the path is.
const SCHEDULING: Duration = Duration::from_millis(2);
/// A connection that has had no use for its windows for this long gives them up, if they are scarce.
const UNUSED_TIME: Duration = Duration::from_secs(5);

/// The room that a gateway's connections share.
#[derive(Clone)]
pub struct WindowPool {
    budget: Arc<Budget>,
    /// Only counts.
    granted: Arc<Budget>,
}

impl WindowPool {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self { budget: budget.clone(), granted: Budget::new(usize::MAX) }
    }

    fn total(&self) -> usize {
        self.budget.total() / SHARE
    }

    /// No connection gets more than half of what the others have left.
    fn grant(&self, own: &mut Charge, wanted: usize) -> usize {
        let of_others = self.granted.used().saturating_sub(own.bytes());
        let granted = wanted.min((self.total().saturating_sub(of_others) / 2).saturating_sub(own.bytes()));
        own.set(own.bytes() + granted);
        granted
    }
}

pub struct Windows {
    connection: Connection,
    state: Mutex<State>,
}

struct State {
    /// `None` at a sidecar, which has one connection.
    pool: Option<(WindowPool, Charge)>,
    /// The widest that each window may be.
    send: usize,
    receive: usize,
    /// Since when so many bytes have been read.
    read: (Instant, usize),
    last_needed: Instant,
}

impl State {
    fn widened(&mut self, window: usize, wanted: usize) -> usize {
        let more = wanted.min(WIDEST).saturating_sub(window);
        window + self.pool.as_mut().map_or(more, |(pool, own)| pool.grant(own, more))
    }
}

impl Windows {
    pub fn new(connection: Connection, pool: Option<&WindowPool>) -> Self {
        let now = Instant::now();
        let pool = pool.map(|pool| (pool.clone(), pool.granted.charge(0)));
        let state = State { pool, send: NARROW, receive: NARROW, read: (now, 0), last_needed: now };
        Self { connection, state: Mutex::new(state) }
    }

    /// For a writer that is blocked. The send window stays just over what may be in flight: bulk that waited beyond
    /// that would use up the peer's credit, which small frames need too.
    pub fn follow_congestion(&self) {
        let in_flight = usize::try_from(self.connection.stats().path.cwnd).unwrap_or(WIDEST).min(WIDEST);
        let wanted = in_flight + in_flight / 4 + SMALL;
        let mut state = lock(&self.state);
        let granted = state.send;
        state.send = state.widened(granted, wanted);
        state.last_needed = Instant::now();
        self.connection.set_send_window(wanted.min(state.send) as u64);
    }

    /// Doubles the receive window whenever half of it has arrived within four round trips. A lost packet keeps a
    /// part of it unread for one or two.
    pub fn note_read(&self, bytes: usize) {
        let mut state = lock(&self.state);
        state.read.1 += bytes;
        if state.read.1 < state.receive / 2 {
            return;
        }
        let now = Instant::now();
        if now - state.read.0 < 4 * (self.connection.rtt() + SCHEDULING) {
            let window = state.receive;
            state.receive = state.widened(window, 2 * window);
            self.connection.set_receive_window(VarInt::from_u32(state.receive as u32));
        }
        state.read = (now, 0);
        state.last_needed = now;
    }

    /// Resolves once the connection holds room that it does not use, and that others may need.
    pub async fn wanted_back(&self) {
        loop {
            sleep(UNUSED_TIME).await;
            let state = lock(&self.state);
            let Some((pool, own)) = &state.pool else { continue };
            if own.bytes() > 0 && pool.granted.used() > pool.total() / 2 && state.last_needed.elapsed() >= UNUSED_TIME {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_connections_stay_within_the_pool_and_leave_some_for_the_next() {
        let pool = WindowPool::new(&Budget::new(64 << 20));
        let mut charges: Vec<_> = (0..100).map(|_| pool.granted.charge(0)).collect();
        let grants: Vec<_> = charges.iter_mut().map(|own| pool.grant(own, WIDEST) + pool.grant(own, WIDEST)).collect();
        assert_eq!(grants[..3], [8 << 20, 4 << 20, 2 << 20]);
        assert!(pool.granted.used() <= 16 << 20);
        charges.remove(0);
        assert!(pool.grant(&mut pool.granted.charge(0), WIDEST) >= 4 << 20);
    }
}
