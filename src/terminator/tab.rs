//! The memory that the terminator itself keeps for one exchange, as items that come and go.

use std::sync::{Arc, Mutex};

use http::HeaderMap;

use crate::context::buffers_full;
use crate::failure::Failure;
use crate::limits::{Budget, Charge, lock};
use crate::link::Stream;

/// An item may grow to this however full the budget is, so that a small exchange always gets through.
const ALWAYS_FITS: usize = 4 << 10;
/// An exchange's charge rises in steps of this size, so that most changes cost nothing.
const STEP: usize = 1 << 10;
/// It falls once it is this much too high, or at the end.
const SLACK: usize = 16 << 10;

enum Payer {
    Exchange(Arc<Stream>),
    Process(Mutex<Charge>),
}

#[derive(Default)]
struct Sums {
    items: usize,
    charged: usize,
}

pub struct Tab {
    pub budget: Arc<Budget>,
    payer: Payer,
    sums: Mutex<Sums>,
}

impl Tab {
    pub fn of_exchange(budget: &Arc<Budget>, stream: &Arc<Stream>) -> Arc<Self> {
        Self::new(budget, Payer::Exchange(stream.clone()))
    }

    /// For work that is done for no one caller, such as a health check.
    pub fn of_process(budget: &Arc<Budget>) -> Arc<Self> {
        Self::new(budget, Payer::Process(Mutex::new(budget.charge(0))))
    }

    fn new(budget: &Arc<Budget>, payer: Payer) -> Arc<Self> {
        Arc::new(Self { budget: budget.clone(), payer, sums: Mutex::default() })
    }

    /// Bytes that are charged until the item is dropped.
    pub fn item(self: &Arc<Self>, bytes: usize) -> Item {
        let mut item = Item { tab: self.clone(), bytes: 0 };
        item.set(bytes);
        item
    }

    fn replace(&self, old: usize, new: usize) {
        let mut sums = lock(&self.sums);
        sums.items = sums.items - old + new;
        if sums.items != 0 && sums.items <= sums.charged && sums.charged < sums.items + SLACK {
            return;
        }
        sums.charged = sums.items.next_multiple_of(STEP);
        match &self.payer {
            Payer::Exchange(stream) => stream.carry(sums.charged),
            Payer::Process(charge) => lock(charge).set(sums.charged),
        }
    }

    /// Those who hold the most make room, if they must. Until then, the last eighth of the budget may be used.
    fn has_room(&self) -> bool {
        let is_relieved = matches!(&self.payer, Payer::Exchange(stream) if stream.make_room());
        is_relieved || self.budget.free() > 0
    }
}

pub struct Item {
    tab: Arc<Tab>,
    bytes: usize,
}

impl Item {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.tab.replace(self.bytes, bytes);
            self.bytes = bytes;
        }
    }

    /// For a size that a peer or a backend chooses. Growth fails if no room can be made for it.
    pub fn try_set(&mut self, bytes: usize) -> Result<(), Failure> {
        let grows = bytes > self.bytes.max(ALWAYS_FITS);
        self.set(bytes);
        if grows && !self.tab.has_room() {
            return Err(buffers_full());
        }
        Ok(())
    }
}

impl Drop for Item {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// The memory that decoded headers take.
pub fn cost_of(headers: &HeaderMap) -> usize {
    const PLACE: usize = 112;
    let text: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    text + PLACE * headers.capacity().max(headers.len())
}
