//! The latest ids that were opened or given up on, which must not be opened again.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::HashSet;

pub struct Recent {
    capacity: usize,
    hashes: HashSet<u64>,
    order: VecDeque<u64>,
    hasher: foldhash::quality::RandomState,
}

impl Recent {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, hashes: HashSet::default(), order: VecDeque::new(), hasher: Default::default() }
    }

    pub fn contains(&self, id: &str) -> bool {
        self.hashes.contains(&self.hasher.hash_one(id))
    }

    /// Returns whether the id is new.
    pub fn insert(&mut self, id: &str) -> bool {
        let hash = self.hasher.hash_one(id);
        if !self.hashes.insert(hash) {
            return false;
        }
        if self.order.len() == self.capacity
            && let Some(oldest) = self.order.pop_front()
        {
            self.hashes.remove(&oldest);
        }
        self.order.push_back(hash);
        true
    }
}
