//! The memory that the terminator itself keeps for one exchange, as items that come and go.

use std::sync::{Arc, Mutex};

use http::HeaderMap;

use crate::context::buffers_full;
use crate::failure::Failure;
use crate::limits::{Charge, lock};
use crate::link::{Link, Stream};

/// An item may grow to this however full the budget is, so that a small exchange always gets through.
const ALWAYS_FITS: usize = 4 << 10;

enum Payer {
    /// With the total so far.
    Exchange(Arc<Stream>, usize),
    Process(Charge),
}

pub struct Tab {
    pub link: Arc<Link>,
    payer: Mutex<Payer>,
}

impl Tab {
    pub fn of_exchange(link: &Arc<Link>, stream: &Arc<Stream>) -> Arc<Self> {
        Arc::new(Self { link: link.clone(), payer: Mutex::new(Payer::Exchange(stream.clone(), 0)) })
    }

    /// For work that is done for no one caller, such as a health check.
    pub fn of_process(link: &Arc<Link>) -> Arc<Self> {
        Arc::new(Self { link: link.clone(), payer: Mutex::new(Payer::Process(link.budget.charge(0))) })
    }

    /// Bytes that are charged until the item is dropped.
    pub fn item(self: &Arc<Self>, bytes: usize) -> Item {
        let mut item = Item { tab: self.clone(), bytes: 0 };
        item.set(bytes);
        item
    }

    fn replace(&self, old: usize, new: usize) {
        match &mut *lock(&self.payer) {
            Payer::Exchange(stream, total) => {
                *total = *total - old + new;
                stream.carry(*total);
            }
            Payer::Process(charge) => charge.set(charge.bytes() - old + new),
        }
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

    /// For a size that a peer or a backend chooses. Stalled work makes room for growth; with none to be had, it fails.
    pub fn try_set(&mut self, bytes: usize) -> Result<(), Failure> {
        let grows = bytes > self.bytes.max(ALWAYS_FITS);
        self.set(bytes);
        let link = &self.tab.link;
        if grows && link.budget.is_tight() && !link.make_room() && link.budget.free() == 0 {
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
    const ENTRY: usize = 112;
    headers.iter().map(|(name, value)| ENTRY + name.as_str().len() + value.len()).sum()
}
