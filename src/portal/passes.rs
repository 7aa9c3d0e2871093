//! All the work that is running for people, so that it can be ended when what allowed it is gone.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use slab::Slab;
use tokio::time::Instant;

use crate::failure::Failure;
use crate::limits::lock;
use crate::observe::Person;
use crate::outbound::{Account, Visitor};
use crate::policy::{User, Verb};

/// A request, a tunnel or a terminal.
pub trait Work: Send + Sync {
    fn end(&self, why: Failure);
}

impl Work for Account {
    fn end(&self, why: Failure) {
        self.oust(why);
    }
}

/// What a piece of work rests on.
pub struct Grounds {
    pub user: Arc<User>,
    /// `None` if the proof was a provider's token.
    pub session: Option<u64>,
    pub verb: Verb,
    pub topic: String,
}

struct Entry {
    grounds: Grounds,
    started: Instant,
    work: Arc<dyn Work>,
}

#[derive(Clone, Default)]
pub struct Passes(Arc<Mutex<Slab<Entry>>>);

/// The work is listed until this is dropped.
pub struct Pass {
    passes: Passes,
    key: usize,
    user: Arc<User>,
    address: IpAddr,
}

impl Passes {
    pub fn issue(&self, grounds: Grounds, address: IpAddr, work: Arc<dyn Work>) -> Pass {
        let user = grounds.user.clone();
        let key = lock(&self.0).insert(Entry { grounds, started: Instant::now(), work });
        Pass { passes: self.clone(), key, user, address }
    }

    /// Ends each piece of work against which `objection` has a reason. It is also told how long that has run.
    pub fn review(&self, objection: impl Fn(&Grounds, Duration) -> Option<Failure>) {
        let now = Instant::now();
        let judge = |(_, entry): (usize, &Entry)| {
            let why = objection(&entry.grounds, now.saturating_duration_since(entry.started))?;
            Some((entry.work.clone(), why))
        };
        let unfounded: Vec<_> = lock(&self.0).iter().filter_map(judge).collect();
        for (work, why) in unfounded {
            work.end(why);
        }
    }
}

impl Visitor for Pass {
    fn person(&self) -> Person<'_> {
        Person { user: &self.user.name, address: self.address }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        // The work is dropped after the lock is let go.
        let _entry = lock(&self.passes.0).remove(self.key);
    }
}
