//! The hop counts of the inbound work that is being served, so that a sandbox cannot start a loop afresh.

use std::sync::Arc;

use super::{Slot, Slots};

/// Far beyond any gateway's limit.
const DEEPEST: usize = 63;

pub struct Depths([Arc<Slots>; DEEPEST + 1]);

impl Default for Depths {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Arc::default()))
    }
}

impl Depths {
    /// Counts work at `depth` until the slot is dropped.
    pub fn serve(&self, depth: u32) -> Option<Slot> {
        self.0[DEEPEST.min(depth as usize)].take(usize::MAX)
    }

    /// 0 when nothing is being served.
    pub fn deepest(&self) -> u32 {
        self.0.iter().rposition(|slots| slots.taken() > 0).unwrap_or(0) as u32
    }
}
