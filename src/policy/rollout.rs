//! The order in which a run reaches its nodes, and when it stops.

use std::ops::Range;
use std::str::FromStr;

/// How many nodes work at a time.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Batch {
    Nodes(usize),
    Percent(usize),
}

impl FromStr for Batch {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let batch = match text.strip_suffix('%') {
            Some(percent) => percent.parse().ok().filter(|percent| (1..=100).contains(percent)).map(Self::Percent),
            None => text.parse().ok().filter(|&nodes| nodes > 0).map(Self::Nodes),
        };
        batch.ok_or("write a number of nodes from 1 up, or a share from 1% to 100%")
    }
}

impl Batch {
    /// A share is rounded down, but not to zero.
    fn size(self, total: usize) -> usize {
        match self {
            Self::Nodes(nodes) => nodes,
            Self::Percent(percent) => (total * percent / 100).max(1),
        }
    }
}

/// Nodes are known by their places in the order of identity.
#[derive(Debug)]
pub struct Rollout {
    waiting: Range<usize>,
    size: usize,
    running: usize,
    failures: usize,
    max_failures: Option<usize>,
}

impl Rollout {
    pub fn new(total: usize, batch: Batch, max_failures: Option<usize>) -> Self {
        Self { waiting: 0..total, size: batch.size(total), running: 0, failures: 0, max_failures }
    }

    /// The nodes to start now.
    ///
    /// With a limit on failures, a whole batch is judged before the next starts. Without one, a node starts as soon as
    /// another ends, so that a slow one holds up nobody.
    pub fn start(&mut self) -> Range<usize> {
        let must_wait = self.max_failures.is_some_and(|limit| self.running > 0 || self.failures > limit);
        let count = if must_wait { 0 } else { self.waiting.len().min(self.size - self.running) };
        let started = self.waiting.start..self.waiting.start + count;
        self.waiting.start = started.end;
        self.running += count;
        started
    }

    pub fn finish(&mut self, has_succeeded: bool) {
        self.running -= 1;
        self.failures += usize::from(!has_succeeded);
    }
}
