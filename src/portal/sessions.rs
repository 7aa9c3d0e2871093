//! The people who have logged in. Sessions are kept in memory, and end with the process.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::policy::User;

/// One more login ends the user's oldest.
const MOST_OF_A_USER: usize = 32;
/// A browser that restores its tabs begins many at once.
const MOST_HAND_OFFS: usize = 32;
/// What a session takes besides its user.
const SESSION_BYTES: usize = 256 + MOST_HAND_OFFS * size_of::<u64>();

/// Cookies and tokens name a session by its number, under seal.
#[derive(Clone)]
pub struct Session {
    pub number: u64,
    pub user: Arc<User>,
    started: Instant,
}

impl Session {
    pub fn time_left(&self, ttl: Duration) -> Duration {
        ttl.saturating_sub(self.started.elapsed())
    }

    fn weight(&self) -> usize {
        SESSION_BYTES + self.user.weight()
    }
}

struct Entry {
    session: Session,
    /// Of the browser that logged in.
    mark: String,
    /// Those that have been given out and not used.
    hand_offs: VecDeque<u64>,
}

#[derive(Default)]
pub struct Sessions {
    /// By number, so the first is the oldest.
    open: BTreeMap<u64, Entry>,
    bytes: usize,
    /// Of a session or a hand-off.
    last_number: u64,
}

impl Sessions {
    /// The oldest make way, if all together would take more than `most_bytes`.
    pub fn start(&mut self, user: User, mark: &str, most_bytes: usize) -> Session {
        let own = self.open.values().map(|entry| &entry.session).filter(|session| session.user.name == user.name);
        if let Some(surplus) = own.rev().nth(MOST_OF_A_USER - 1) {
            self.end(surplus.number);
        }
        self.last_number += 1;
        let session = Session { number: self.last_number, user: Arc::new(user), started: Instant::now() };
        self.bytes += session.weight();
        self.end_oldest_while(|sessions, _| sessions.bytes > most_bytes);
        let entry = Entry { session: session.clone(), mark: mark.to_owned(), hand_offs: VecDeque::new() };
        self.open.insert(session.number, entry);
        session
    }

    /// The one that this user has started already, in a browser whose mark `is_shown`.
    pub fn of_browser(&self, user: &User, is_shown: impl Fn(&str) -> bool, ttl: Duration) -> Option<Session> {
        let newest = self.open.values().rev().find(|entry| *entry.session.user == *user && is_shown(&entry.mark))?;
        self.get(newest.session.number, ttl).cloned()
    }

    pub fn get(&self, number: u64, ttl: Duration) -> Option<&Session> {
        let session = &self.open.get(&number)?.session;
        (!session.time_left(ttl).is_zero()).then_some(session)
    }

    pub fn end(&mut self, number: u64) {
        if let Some(entry) = self.open.remove(&number) {
            self.bytes -= entry.session.weight();
        }
    }

    pub fn end_older_than(&mut self, ttl: Duration) {
        self.end_oldest_while(|_, oldest| oldest.time_left(ttl).is_zero());
    }

    fn end_oldest_while(&mut self, must_end: impl Fn(&Self, &Session) -> bool) {
        while let Some((&number, oldest)) = self.open.first_key_value()
            && must_end(self, &oldest.session)
        {
            self.end(number);
        }
    }

    /// A number that [`Self::redeem`] takes once.
    pub fn hand_off(&mut self, session: u64) -> u64 {
        self.last_number += 1;
        if let Some(entry) = self.open.get_mut(&session) {
            entry.hand_offs.truncate(MOST_HAND_OFFS - 1);
            entry.hand_offs.push_front(self.last_number);
        }
        self.last_number
    }

    pub fn redeem(&mut self, session: u64, hand_off: u64, ttl: Duration) -> Option<Session> {
        let unused = &mut self.open.get_mut(&session)?.hand_offs;
        unused.remove(unused.iter().position(|&number| number == hand_off)?);
        self.get(session, ttl).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn user(name: &str) -> User {
        User { name: name.into(), groups: Vec::new() }
    }

    #[test]
    fn one_who_logs_in_again_and_again_loses_only_their_own_oldest() {
        let mut sessions = Sessions::default();
        let other = sessions.start(user("ann"), "", usize::MAX);
        let own: Vec<_> = (0..100).map(|_| sessions.start(user("bob"), "", usize::MAX).number).collect();
        let kept: Vec<_> = own.iter().copied().filter(|&number| sessions.get(number, HOUR).is_some()).collect();
        assert_eq!(kept, own[100 - MOST_OF_A_USER..]);
        assert!(sessions.get(other.number, HOUR).is_some());
    }

    #[test]
    fn all_together_stay_within_their_memory() {
        let mut sessions = Sessions::default();
        let last = (0..1000).map(|number| sessions.start(user(&number.to_string()), "", 10 * SESSION_BYTES)).last();
        assert_eq!(sessions.open.len(), 9);
        assert!(sessions.get(last.unwrap().number, HOUR).is_some());
        sessions.end_older_than(Duration::ZERO);
        assert_eq!((sessions.open.len(), sessions.bytes), (0, 0));
    }
}
