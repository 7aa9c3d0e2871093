//! Counts recent events by key, in bounded memory.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use tokio::time::Instant;

const MAX_KEYS: usize = 4096;

/// Tells when a key has had `limit` events within `window`.
pub struct Tally {
    limit: usize,
    window: Duration,
    /// Keys come from outside and can be long, so only their hashes are kept.
    hasher: RandomState,
    latest: HashMap<u64, VecDeque<Instant>>,
}

impl Tally {
    pub fn new(limit: usize, window: Duration) -> Self {
        Self { limit, window, hasher: RandomState::new(), latest: HashMap::new() }
    }

    pub fn is_full(&self, key: impl Hash) -> bool {
        self.latest.get(&self.hasher.hash_one(key)).is_some_and(|events| {
            events.len() == self.limit && events.front().is_some_and(|oldest| oldest.elapsed() < self.window)
        })
    }

    pub fn record(&mut self, key: impl Hash) {
        let key = self.hasher.hash_one(key);
        if self.latest.len() == MAX_KEYS && !self.latest.contains_key(&key) {
            self.forget_stalest();
        }
        let events = self.latest.entry(key).or_default();
        if events.len() == self.limit {
            events.pop_front();
        }
        events.push_back(Instant::now());
    }

    /// Records the event and returns true, unless the key has had its limit.
    pub fn try_record(&mut self, key: impl Hash) -> bool {
        let has_room = !self.is_full(&key);
        if has_room {
            self.record(key);
        }
        has_room
    }

    fn forget_stalest(&mut self) {
        if let Some((&key, _)) = self.latest.iter().min_by_key(|(_, events)| events.back()) {
            self.latest.remove(&key);
        }
    }
}

/// What counts as one source. An IPv6 host can pick any address of its /64.
pub fn source(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & (u128::MAX << 64)).into(),
        v4 => v4,
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_window_slides() {
        let mut tally = Tally::new(2, Duration::from_secs(60));
        tally.record("a");
        advance(Duration::from_secs(40)).await;
        assert!(!tally.is_full("a"));
        tally.record("a");
        assert!(tally.is_full("a") && !tally.is_full("b"));
        advance(Duration::from_secs(20)).await;
        assert!(!tally.is_full("a"));
        tally.record("a");
        assert!(tally.is_full("a"));
    }

    #[tokio::test(start_paused = true)]
    async fn the_stalest_key_makes_room() {
        let mut tally = Tally::new(1, Duration::from_secs(60));
        tally.record(0);
        advance(Duration::from_secs(1)).await;
        for key in 1..=MAX_KEYS as i32 {
            tally.record(key);
        }
        assert_eq!(tally.latest.len(), MAX_KEYS);
        assert!(!tally.is_full(0) && tally.is_full(1));
    }

    #[test]
    fn one_host_is_one_source() {
        let of = |text: &str| source(text.parse().unwrap());
        assert_eq!(of("2001:db8::1"), of("2001:db8::ffff:2"));
        assert_ne!(of("2001:db8::1"), of("2001:db8:0:1::1"));
        assert_eq!(of("::ffff:192.0.2.1"), of("192.0.2.1"));
        assert_ne!(of("::ffff:192.0.2.1"), of("::ffff:192.0.2.2"));
    }
}
