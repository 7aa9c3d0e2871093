//! A part of the budget that is set aside for one use, so that this use cannot crowd out the others.

use std::sync::Arc;

use super::{Budget, Charge};

#[derive(Clone)]
pub struct Portion {
    budget: Arc<Budget>,
    /// Only counts.
    own: Arc<Budget>,
    sixteenths: usize,
    least: usize,
}

impl Portion {
    /// So many sixteenths of the budget, and `least` bytes if that is more.
    pub fn new(budget: &Arc<Budget>, sixteenths: usize, least: usize) -> Self {
        Self { budget: budget.clone(), own: Budget::new(usize::MAX), sixteenths, least }
    }

    /// Portions may add up to more than the budget, so each shrinks once the whole is an eighth over.
    pub fn allowance(&self) -> usize {
        let total = self.budget.total();
        let used_by_others = self.budget.used().saturating_sub(self.used());
        let left = total.saturating_add(total / 8).saturating_sub(used_by_others);
        (total / 16 * self.sixteenths).min(left).max(self.least)
    }

    pub fn used(&self) -> usize {
        self.own.used()
    }

    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.used() + bytes <= self.allowance()
    }

    /// It is for the caller to see that there is room.
    pub fn claim(&self, bytes: usize) -> Claim {
        Claim([self.budget.charge(bytes), self.own.charge(bytes)])
    }
}

/// Bytes that count against a portion and against the budget until this is dropped.
pub struct Claim([Charge; 2]);

impl Claim {
    pub fn bytes(&self) -> usize {
        self.0[0].bytes()
    }

    pub fn set(&mut self, bytes: usize) {
        for charge in &mut self.0 {
            charge.set(bytes);
        }
    }

    pub fn add(&mut self, bytes: usize) {
        self.set(self.bytes() + bytes);
    }

    pub fn subtract(&mut self, bytes: usize) {
        self.set(self.bytes().saturating_sub(bytes));
    }
}
