//! One budget for every byte that is held for somebody else.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Debug)]
pub struct Budget {
    total: AtomicUsize,
    used: AtomicUsize,
}

impl Budget {
    pub fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total: AtomicUsize::new(total), used: AtomicUsize::new(0) })
    }

    pub fn resize(&self, total: usize) {
        self.total.store(total, Relaxed);
    }

    pub fn total(&self) -> usize {
        self.total.load(Relaxed)
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// What one stream may hold. It shrinks as the budget fills, so that stalled streams cannot starve the rest.
    pub fn share(&self) -> usize {
        match self.eighths_used() {
            0..4 => self.total() / 4,
            4 => 256 << 10,
            5 => 64 << 10,
            _ => 16 << 10,
        }
    }

    pub fn free(&self) -> usize {
        self.total().saturating_sub(self.used())
    }

    /// Whether a body may still be collected when it could also be streamed.
    pub fn is_ample(&self) -> bool {
        self.eighths_used() < 4
    }

    /// Whether to stop taking in data that can wait. The last eighth is kept for what has already been sent to us.
    pub fn is_tight(&self) -> bool {
        self.eighths_used() >= 7
    }

    fn eighths_used(&self) -> usize {
        self.used() / (self.total() / 8).max(1)
    }

    pub fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        let mut charge = Charge { budget: self.clone(), bytes: 0 };
        charge.set(bytes);
        charge
    }
}

/// Bytes that count against the budget until this is dropped.
#[derive(Debug)]
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Charge {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            // Wrapping makes one addition serve for a decrease too.
            self.budget.used.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hundreds_of_stalled_streams_leave_room_for_another() {
        let budget = Budget::new(64 << 20);
        let stalled: Vec<_> = (0..500).map(|_| budget.charge(budget.share().min(1 << 20))).collect();
        assert!(!budget.is_tight(), "{} bytes used", budget.used());
        drop(stalled);
        assert_eq!(budget.used(), 0);
    }
}
