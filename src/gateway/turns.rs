//! The order in which clients are served by the directory, so that none can hold up the traffic or another's answer.

use std::sync::{Arc, Mutex, Weak};

use foldhash::HashMap;
use tokio::sync::{Mutex as Queue, OwnedMutexGuard};

use crate::limits::lock;

#[derive(Default)]
pub struct Turns {
    /// For each party that is asking.
    parties: Mutex<HashMap<u64, Weak<Queue<()>>>>,
    stepping: Queue<()>,
}

impl Turns {
    /// One identity has one question answered at a time, however many sessions it has.
    pub async fn of_party(&self, party: u64) -> OwnedMutexGuard<()> {
        self.queue_of(party).lock_owned().await
    }

    fn queue_of(&self, party: u64) -> Arc<Queue<()>> {
        let mut parties = lock(&self.parties);
        if let Some(queue) = parties.get(&party).and_then(Weak::upgrade) {
            return queue;
        }
        parties.retain(|_, queue| queue.strong_count() > 0);
        let queue = Arc::default();
        parties.insert(party, Arc::downgrade(&queue));
        queue
    }

    /// Does one short piece of work. All other tasks run before the next piece does, whoever that is for.
    pub async fn step<T>(&self, work: impl FnOnce() -> T) -> T {
        let _turn = self.stepping.lock().await;
        tokio::task::yield_now().await;
        work()
    }
}
