//! Frames that passed their head or open, and the ids that must not be opened again.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use tokio::time::Instant;

use crate::limits::{Budget, Charge};
use crate::wire::Frame;

const HOLD_BYTES: usize = 8 << 20;
const HOLD_TIME: Duration = Duration::from_secs(5);
/// A gateway repeats at most the last 50 frames after a reconnect.
const REMEMBERED_IDS: usize = 4096;

pub struct Early {
    held: HashMap<Arc<str>, Vec<Frame>>,
    /// Ids in the order of their first frame. Some have been claimed since.
    order: VecDeque<(Instant, Arc<str>)>,
    charge: Charge,
}

impl Early {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self { held: HashMap::default(), order: VecDeque::new(), charge: budget.charge(0) }
    }

    pub fn hold(&mut self, id: &str, frame: &Frame, now: Instant) {
        let frames = self.held.entry(id.into()).or_insert_with_key(|id| {
            self.order.push_back((now + HOLD_TIME, id.clone()));
            Vec::with_capacity(1)
        });
        frames.push(frame.detached());
        self.charge.set(self.charge.bytes() + cost(frame));
    }

    pub fn take(&mut self, id: &str) -> Vec<Frame> {
        let frames = self.held.remove(id).unwrap_or_default();
        self.charge.set(self.charge.bytes() - frames.iter().map(cost).sum::<usize>());
        frames
    }

    /// Gives up on the oldest id if its time is over, or if too much is held. Returns its first frame.
    pub fn evict(&mut self, now: Instant) -> Option<Frame> {
        loop {
            let overfull = self.charge.bytes() > HOLD_BYTES;
            let (_, id) = self.order.pop_front_if(|(until, _)| overfull || *until <= now)?;
            if let Some(first) = self.take(&id).into_iter().next() {
                return Some(first);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.order.front().map(|(until, _)| *until)
    }
}

/// A frame, and its id's place in both tables.
fn cost(frame: &Frame) -> usize {
    frame.weight() + frame.fields.len() + 128
}

/// The latest ids that were opened or given up on, as hashes.
#[derive(Default)]
pub struct Recent {
    hashes: HashSet<u64>,
    order: VecDeque<u64>,
    hasher: foldhash::quality::RandomState,
}

impl Recent {
    pub fn contains(&self, id: &str) -> bool {
        self.hashes.contains(&self.hasher.hash_one(id))
    }

    /// Returns whether the id is new.
    pub fn insert(&mut self, id: &str) -> bool {
        let hash = self.hasher.hash_one(id);
        if !self.hashes.insert(hash) {
            return false;
        }
        if self.order.len() == REMEMBERED_IDS
            && let Some(oldest) = self.order.pop_front()
        {
            self.hashes.remove(&oldest);
        }
        self.order.push_back(hash);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Kind, pb};

    #[test]
    fn the_oldest_go_first_when_too_much_is_held_or_time_is_up() {
        let (budget, now) = (Budget::new(64 << 20), Instant::now());
        let (mut early, mut evicted) = (Early::new(&budget), Vec::new());
        for id in (0..10).map(|number| number.to_string()) {
            let chunk = pb::ProxyHttpBodyChunk { request_id: id.clone(), ..Default::default() };
            early.hold(&id, &Frame::new(Kind::HttpChunk, &chunk).with_data(vec![0; 1 << 20].into()), now);
            evicted.extend(early.evict(now).map(|frame| frame.id().to_owned()));
            assert!(budget.used() <= HOLD_BYTES);
        }
        assert_eq!(
            (evicted, early.take("0").len(), early.take("9").len()),
            (vec!["0".into(), "1".into(), "2".into()], 0, 1)
        );
        assert_eq!((std::iter::from_fn(|| early.evict(now + HOLD_TIME)).count(), budget.used()), (6, 0));
    }
}
