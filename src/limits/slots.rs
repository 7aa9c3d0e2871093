//! Counts running work, to cap it and to know when a drain is over.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::sync::Notify;

#[derive(Debug, Default)]
pub struct Slots {
    taken: AtomicUsize,
    emptied: Notify,
}

impl Slots {
    /// `None` when `limit` are taken.
    pub fn take(self: &Arc<Self>, limit: usize) -> Option<Slot> {
        let before = self.taken.fetch_add(1, SeqCst);
        let slot = Slot(self.clone());
        (before < limit).then_some(slot)
    }

    pub fn taken(&self) -> usize {
        self.taken.load(SeqCst)
    }

    pub async fn emptied(&self) {
        loop {
            let notified = self.emptied.notified();
            if self.taken() == 0 {
                return;
            }
            notified.await;
        }
    }
}

#[derive(Debug)]
pub struct Slot(Arc<Slots>);

impl Drop for Slot {
    fn drop(&mut self) {
        if self.0.taken.fetch_sub(1, SeqCst) == 1 {
            self.0.emptied.notify_waiters();
        }
    }
}
