//! [`Shares`] for use from many tasks: a place is given back when it is dropped.

use std::sync::{Arc, Mutex};

use super::lock;
use super::shares::{Party, Shares, Ticket, Turnover};

pub struct Places<T>(Arc<Mutex<Shares<T>>>);

impl<T> Default for Places<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T> Places<T> {
    /// A place, and the holder that must make way if none was free. `None` is a refusal.
    pub fn take(&self, party: Party, limit: usize, holder: T) -> Option<(Place<T>, Option<T>)> {
        self.take_by(Turnover::Newest, party, limit, holder)
    }

    /// As [`Places::take`], for work that has no end of its own. The one that has been idle longest makes way.
    pub fn take_or_replace(&self, party: Party, limit: usize, holder: T) -> Option<(Place<T>, Option<T>)> {
        self.take_by(Turnover::LongestIdle, party, limit, holder)
    }

    fn take_by(&self, turnover: Turnover, party: Party, limit: usize, holder: T) -> Option<(Place<T>, Option<T>)> {
        let (ticket, displaced) = lock(&self.0).take(party, limit, turnover, holder)?;
        Some((Place { shares: self.0.clone(), ticket: Mutex::new(ticket) }, displaced))
    }
}

pub struct Place<T> {
    shares: Arc<Mutex<Shares<T>>>,
    ticket: Mutex<Ticket>,
}

impl<T> Place<T> {
    /// Notes that it is not idle.
    pub fn touch(&self) {
        let mut ticket = lock(&self.ticket);
        *ticket = lock(&self.shares).touch(*ticket);
    }
}

impl<T> Drop for Place<T> {
    fn drop(&mut self) {
        // The holder is dropped after the lock is let go.
        let _holder = lock(&self.shares).leave(*lock(&self.ticket));
    }
}
