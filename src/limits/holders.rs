//! When the budget runs short, the parties that hold the most of it pay.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use foldhash::HashMap;
use slab::Slab;
use tokio::time::Instant;

use super::budget::Budget;
use super::lock;
use crate::failure::{Failure, FailureKind};

/// Work that is blocked and has moved no data for this long has stalled.
const STALLED_AFTER: Duration = Duration::from_secs(1);
/// Ending stalled work that holds less would gain nothing.
const LEAST_STALLED: usize = 12 << 10;
/// Work that only waits, like a long poll, counts as blocked if it holds this much.
const MOST_WAITING: usize = 64 << 10;
/// A count that found nobody to evict stands for this long, so that refusals cost no scan.
const COUNT_LASTS: Duration = Duration::from_millis(100);

/// Whom bytes are held for.
#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub struct Parties {
    backend: u64,
    caller: u64,
}

impl Parties {
    /// Stands for the far end: the caller at a terminator, and the target at an initiator.
    pub fn peer(self) -> u64 {
        self.caller
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Holding {
    pub parties: Parties,
    pub bytes: usize,
    /// It has data that its reader does not take, or waits for credit or for memory.
    pub is_blocked: bool,
    /// When it last moved data.
    pub moved: Instant,
}

impl Holding {
    fn has_stalled(&self, now: Instant) -> bool {
        let least = if self.is_blocked { LEAST_STALLED } else { MOST_WAITING };
        self.bytes >= least && self.moved + STALLED_AFTER <= now
    }
}

pub trait Holder: Send + Sync {
    fn holding(&self) -> Holding;
    /// It must give back its charge before it returns.
    fn evict(&self, failure: &Failure);
}

pub struct Holders {
    budget: Arc<Budget>,
    all: Mutex<Slab<Arc<dyn Holder>>>,
    fruitless: Mutex<Option<Count>>,
    hasher: foldhash::quality::RandomState,
}

impl Holders {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self { budget, all: Mutex::default(), fruitless: Mutex::default(), hasher: Default::default() }
    }

    pub fn parties(&self, caller: &str, backend: &str) -> Parties {
        Parties { backend: self.hasher.hash_one(backend), caller: self.hasher.hash_one(caller) }
    }

    /// Returns the key with which to remove it.
    pub fn add(&self, holder: Arc<dyn Holder>) -> usize {
        lock(&self.all).insert(holder)
    }

    pub fn remove(&self, key: usize) {
        lock(&self.all).try_remove(key);
    }

    /// Whether the budget has room, after evictions if need be. With no `asker`, only stalled work is evicted.
    pub fn make_room(&self, asker: Option<Parties>) -> bool {
        if !self.budget.is_tight() {
            return true;
        }
        let (now, total) = (Instant::now(), self.budget.total());
        let still_stands = |count: &Count| now < count.at + COUNT_LASTS && !count.has_hog(asker, total);
        if lock(&self.fruitless).as_ref().is_some_and(still_stands) {
            return false;
        }
        let holders: Vec<_> = lock(&self.all).iter().map(|(_, holder)| holder.clone()).collect();
        let holdings: Vec<_> = holders.iter().map(|holder| holder.holding()).collect();
        let count = Count::of(&holdings, now);
        let failure = FailureKind::Unavailable.because(
            "ended to free the sidecar's buffers (limits.buffer_bytes), of which its backend or caller held the most",
        );
        let mut victims = count.victims(&holdings, asker, total).into_iter().peekable();
        *lock(&self.fruitless) = victims.peek().is_none().then_some(count);
        // An eighth of the budget is freed at once, so that one scan serves for long.
        while self.budget.used() > total / 4 * 3
            && let Some(index) = victims.next()
        {
            holders[index].evict(&failure);
        }
        !self.budget.is_tight()
    }
}

/// What each party held at one moment.
struct Count {
    at: Instant,
    by_backend: HashMap<u64, usize>,
    by_caller: HashMap<u64, usize>,
    /// The most that any backend holds, and any caller.
    most: (usize, usize),
}

impl Count {
    fn of(holdings: &[Holding], at: Instant) -> Self {
        let mut by_backend = HashMap::<u64, usize>::default();
        let mut by_caller = by_backend.clone();
        for holding in holdings {
            *by_backend.entry(holding.parties.backend).or_default() += holding.bytes;
            *by_caller.entry(holding.parties.caller).or_default() += holding.bytes;
        }
        let largest = |totals: &HashMap<u64, usize>| totals.values().copied().max().unwrap_or(0);
        Self { at, most: (largest(&by_backend), largest(&by_caller)), by_backend, by_caller }
    }

    /// What the backend holds in all, and the caller.
    fn load(&self, parties: Parties) -> (usize, usize) {
        let of = |totals: &HashMap<u64, usize>, party| totals.get(&party).copied().unwrap_or(0);
        (of(&self.by_backend, parties.backend), of(&self.by_caller, parties.caller))
    }

    /// Whether a backend or a caller with this load has an eighth of the budget, and twice as much as the asker's.
    fn is_hog(&self, load: (usize, usize), asker: Option<Parties>, total: usize) -> bool {
        let outweighs = |held: usize, asked: usize| held >= total / 8 && held > 2 * asked;
        asker.map(|asker| self.load(asker)).is_some_and(|own| outweighs(load.0, own.0) || outweighs(load.1, own.1))
    }

    fn has_hog(&self, asker: Option<Parties>, total: usize) -> bool {
        self.is_hog(self.most, asker, total)
    }

    /// Who may be evicted, in order. Nobody pays for a party that holds more than their own.
    fn victims(&self, holdings: &[Holding], asker: Option<Parties>, total: usize) -> Vec<usize> {
        let weight = |(backend, caller): (usize, usize)| backend + caller;
        // With no asker, it may be the heaviest party that asks.
        let heaviest = || holdings.iter().map(|holding| weight(self.load(holding.parties))).max().unwrap_or(0);
        let asker_weight = asker.map_or_else(heaviest, |asker| weight(self.load(asker)));
        let mut ranked = Vec::new();
        for (index, holding) in holdings.iter().enumerate().filter(|(_, holding)| holding.bytes > 0) {
            let load = self.load(holding.parties);
            let is_stalled = holding.has_stalled(self.at);
            if weight(load) >= asker_weight && (is_stalled || self.is_hog(load, asker, total)) {
                ranked.push((Reverse((weight(load), is_stalled, holding.bytes)), index));
            }
        }
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, index)| index).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// Each row is a backend, a caller, its bytes, and whether it has stalled.
    fn victims(rows: &[(u64, u64, usize, bool)], asker: Option<(u64, u64)>) -> Vec<usize> {
        let start = Instant::now();
        let now = start + STALLED_AFTER;
        let holding = |&(backend, caller, bytes, stalled): &(u64, u64, usize, bool)| Holding {
            parties: Parties { backend, caller },
            bytes,
            is_blocked: bytes >= MIB,
            moved: if stalled { start } else { now },
        };
        let holdings: Vec<_> = rows.iter().map(holding).collect();
        let asker = asker.map(|(backend, caller)| Parties { backend, caller });
        Count::of(&holdings, now).victims(&holdings, asker, 64 * MIB)
    }

    #[test]
    fn a_stalled_backend_pays_before_a_larger_transfer_to_a_healthy_one() {
        let mut rows: Vec<_> = (0..40).map(|caller| (1, caller, MIB, true)).collect();
        rows.push((2, 99, 16 * MIB, false));
        assert_eq!(victims(&rows, Some((2, 99))), (0..40).collect::<Vec<_>>());
    }

    #[test]
    fn a_caller_that_keeps_its_data_moving_pays_only_when_another_asks() {
        let rows = [(1, 1, 28 * MIB, false), (1, 1, 27 * MIB, false), (1, 2, MIB, false)];
        assert_eq!(victims(&rows, Some((1, 3))), [0, 1]);
        assert_eq!(victims(&rows, Some((1, 1))), [0; 0]);
        assert_eq!(victims(&rows, None), [0; 0]);
    }

    #[test]
    fn nobody_pays_for_a_heavier_party_and_no_long_poll_for_its_own() {
        let rows = [(1, 1, 54 * MIB, false), (2, 2, 2 * MIB, true), (1, 1, 40_000, true), (1, 1, MIB, true)];
        assert_eq!(victims(&rows, Some((1, 1))), [3]);
        assert_eq!(victims(&rows, None), [3]);
    }

    #[test]
    fn many_equal_callers_that_move_are_left_alone() {
        let rows: Vec<_> = (0..56).map(|caller| (1, caller, MIB, false)).collect();
        assert_eq!(victims(&rows, Some((1, 99))), [0; 0]);
    }
}
