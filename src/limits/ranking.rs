//! Knows who holds the most bytes, without a look at everyone.

use std::collections::BTreeSet;

/// Weights are compared in steps of this size, so that small changes cost nothing.
const STEP: usize = 4 << 10;

#[derive(Default)]
pub struct Ranking(BTreeSet<(usize, u64)>);

impl Ranking {
    /// The weight of `holder` has gone from `old` to `new`.
    pub fn update(&mut self, holder: u64, old: usize, new: usize) {
        if old / STEP != new / STEP {
            self.0.remove(&(old / STEP, holder));
            if new >= STEP {
                self.0.insert((new / STEP, holder));
            }
        }
    }

    /// `None` if nobody holds a whole step.
    pub fn heaviest(&self) -> Option<u64> {
        self.heaviest_first().next()
    }

    pub fn heaviest_first(&self) -> impl Iterator<Item = u64> {
        self.0.iter().rev().map(|(_, holder)| *holder)
    }
}
