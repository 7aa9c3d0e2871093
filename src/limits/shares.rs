//! Who makes way when every place is taken. No I/O, no clock and no lock.
//!
//! Anyone may take a free place. At the limit, a newcomer gets the place of the caller that holds the most; or else,
//! of the backend that holds the most. Nobody is made to give to a party that would then hold more than itself.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::sync::LazyLock;

use foldhash::HashMap;

/// A caller or a backend, by a keyed hash of its name.
type Name = u64;

/// Whom a place is held for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Party {
    caller: Name,
    backend: Name,
}

impl Party {
    /// All callers without a name count as one.
    pub fn new(caller: &str, backend: &str) -> Self {
        static HASHER: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
        Self { caller: HASHER.hash_one(caller), backend: HASHER.hash_one(backend) }
    }
}

/// One place. A party's tickets sort from the oldest to the newest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket {
    party: Party,
    serial: u64,
}

/// What happens at the limit.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Turnover {
    /// A party over its share loses its newest place, in which least has been done. With none, the newcomer is refused.
    Newest,
    /// A party over its share loses the place that has been idle longest. With none, the newcomer's own party does.
    LongestIdle,
}

/// A set of names that compete with each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Group {
    Callers,
    Backends,
    CallersOf(Name),
    BackendsOf(Name),
}

/// How many places each name holds in each group, in order.
#[derive(Default)]
struct Ranking {
    counts: HashMap<(Group, Name), usize>,
    order: BTreeSet<(Group, usize, Name)>,
}

impl Ranking {
    fn held(&self, group: Group, name: Name) -> usize {
        self.counts.get(&(group, name)).copied().unwrap_or(0)
    }

    fn largest(&self, group: Group) -> Option<Name> {
        self.order.range((group, 0, 0)..=(group, usize::MAX, Name::MAX)).next_back().map(|entry| entry.2)
    }

    /// The group's largest, if it would still hold no less than `name` after giving it a place.
    fn richer_than(&self, group: Group, name: Name) -> Option<Name> {
        self.largest(group).filter(|largest| self.held(group, *largest) >= self.held(group, name) + 2)
    }

    fn add(&mut self, Party { caller, backend }: Party, change: isize) {
        for (group, name) in [
            (Group::Callers, caller),
            (Group::Backends, backend),
            (Group::CallersOf(backend), caller),
            (Group::BackendsOf(caller), backend),
        ] {
            let before = self.counts.remove(&(group, name)).unwrap_or(0);
            self.order.remove(&(group, before, name));
            let after = before.saturating_add_signed(change);
            if after > 0 {
                self.counts.insert((group, name), after);
                self.order.insert((group, after, name));
            }
        }
    }

    /// The party that must give a place to `newcomer`.
    fn over_share(&self, newcomer: Party) -> Option<Party> {
        if let Some(caller) = self.richer_than(Group::Callers, newcomer.caller) {
            return Some(Party { caller, backend: self.largest(Group::BackendsOf(caller))? });
        }
        if let Some(backend) = self.richer_than(Group::BackendsOf(newcomer.caller), newcomer.backend) {
            return Some(Party { backend, ..newcomer });
        }
        let backend = self.richer_than(Group::Backends, newcomer.backend)?;
        let caller = self.largest(Group::CallersOf(backend))?;
        // Otherwise a large caller could push out small ones by spreading its work over many backends.
        let holds_more = self.held(Group::Callers, caller) > self.held(Group::Callers, newcomer.caller);
        (holds_more || caller == newcomer.caller).then_some(Party { caller, backend })
    }
}

/// The places that are taken, each with a `T` by which its holder can be told to leave.
pub struct Shares<T> {
    /// A place is ranked only once the limit is reached, so that work below the limit does not pay for the ranking.
    unranked: HashMap<Ticket, T>,
    ranked: BTreeMap<Ticket, T>,
    ranking: Ranking,
    next_serial: u64,
}

impl<T> Default for Shares<T> {
    fn default() -> Self {
        Self { unranked: HashMap::default(), ranked: BTreeMap::new(), ranking: Ranking::default(), next_serial: 0 }
    }
}

impl<T> Shares<T> {
    /// A place, and the holder that has lost it if none was free. `None` is a refusal.
    pub fn take(&mut self, party: Party, limit: usize, turnover: Turnover, holder: T) -> Option<(Ticket, Option<T>)> {
        let mut displaced = None;
        if self.unranked.len() + self.ranked.len() >= limit {
            let lost = self.making_way(party, turnover)?;
            displaced = self.leave(lost);
        }
        Some((self.enter(party, holder), displaced))
    }

    /// `None` if the place has gone to another.
    pub fn leave(&mut self, ticket: Ticket) -> Option<T> {
        if let Some(holder) = self.unranked.remove(&ticket) {
            return Some(holder);
        }
        let holder = self.ranked.remove(&ticket)?;
        self.ranking.add(ticket.party, -1);
        Some(holder)
    }

    /// Notes that a place is in use, which makes it its party's newest.
    pub fn touch(&mut self, ticket: Ticket) -> Ticket {
        self.leave(ticket).map_or(ticket, |holder| self.enter(ticket.party, holder))
    }

    fn enter(&mut self, party: Party, holder: T) -> Ticket {
        self.next_serial += 1;
        let ticket = Ticket { party, serial: self.next_serial };
        self.unranked.insert(ticket, holder);
        ticket
    }

    fn making_way(&mut self, newcomer: Party, turnover: Turnover) -> Option<Ticket> {
        for (ticket, holder) in std::mem::take(&mut self.unranked) {
            self.ranking.add(ticket.party, 1);
            self.ranked.insert(ticket, holder);
        }
        let tickets = |party| {
            let all = Ticket { party, serial: 0 }..=Ticket { party, serial: u64::MAX };
            self.ranked.range(all).map(|(ticket, _)| *ticket)
        };
        let over_share = self.ranking.over_share(newcomer);
        match turnover {
            Turnover::Newest => tickets(over_share?).next_back(),
            Turnover::LongestIdle => tickets(over_share.unwrap_or(newcomer)).next(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn party(caller: Name, backend: Name) -> Party {
        Party { caller, backend }
    }

    /// Each holder is its index in `parties`.
    fn filled(parties: impl IntoIterator<Item = Party>) -> (Shares<usize>, Vec<Ticket>) {
        let mut shares = Shares::default();
        let tickets = parties.into_iter().enumerate().map(|(index, party)| shares.enter(party, index)).collect();
        (shares, tickets)
    }

    #[test]
    fn two_callers_that_both_want_everything_end_with_half_each() {
        let (mut shares, _) = filled([party(1, 1); 10]);
        assert!(shares.take(party(1, 1), 10, Turnover::Newest, 0).is_none());
        let lost: Vec<_> = std::iter::from_fn(|| shares.take(party(2, 1), 10, Turnover::Newest, 0)?.1).collect();
        assert_eq!(lost, [9, 8, 7, 6, 5]);
        assert!(shares.take(party(1, 1), 10, Turnover::Newest, 0).is_none());
    }

    #[test]
    fn a_caller_gains_nothing_by_spreading_over_backends() {
        let (mut shares, _) = filled((0..5).flat_map(|number| [party(100, number), party(number, 100)]));
        assert!(shares.take(party(100, 50), 10, Turnover::Newest, 0).is_none());
    }

    #[test]
    fn the_longest_idle_makes_way_for_its_own_party() {
        let (mut shares, tickets) = filled([party(1, 1); 3]);
        shares.touch(tickets[0]);
        let lost = [(); 3].map(|()| shares.take(party(1, 1), 3, Turnover::LongestIdle, 9).unwrap().1.unwrap());
        assert_eq!(lost, [1, 2, 0]);
    }

    proptest! {
        #![proptest_config(crate::flow::seeded(300))]

        #[test]
        fn the_limit_holds_and_only_who_holds_more_makes_way(
            limit in 1..12usize,
            steps in prop::collection::vec((0..6u64, 0..4u64, prop::option::weighted(0.2, 0..12usize)), 0..120),
        ) {
            let mut shares = Shares::default();
            let mut open: Vec<(usize, Ticket)> = Vec::new();
            for (holder, (caller, backend, leaving)) in steps.into_iter().enumerate() {
                if let Some(index) = leaving.filter(|index| *index < open.len()) {
                    let (holder, ticket) = open.remove(index);
                    prop_assert_eq!(shares.leave(ticket), Some(holder));
                }
                let parties: Vec<Party> = open.iter().map(|(_, ticket)| ticket.party).collect();
                let by_caller = |name| parties.iter().filter(|party| party.caller == name).count();
                let by_backend = |name| parties.iter().filter(|party| party.backend == name).count();
                let Some((ticket, displaced)) = shares.take(party(caller, backend), limit, Turnover::Newest, holder) else {
                    prop_assert_eq!(open.len(), limit);
                    prop_assert!((0..6).all(|other| by_caller(other) <= by_caller(caller) + 1));
                    let is_stranger = by_caller(caller) == 0 && by_backend(backend) == 0;
                    prop_assert!(!is_stranger || (0..4).all(|other| by_backend(other) <= 1));
                    prop_assert!(by_backend(backend) > 0 || by_caller(caller) < 2 || (0..4).all(|other| by_backend(other) < limit));
                    continue;
                };
                prop_assert_eq!(displaced.is_some(), open.len() == limit);
                if let Some(displaced) = displaced {
                    let (_, lost) = open.remove(open.iter().position(|(holder, _)| *holder == displaced).unwrap());
                    prop_assert_ne!(lost.party, ticket.party);
                    prop_assert!(lost.party.caller == caller || by_caller(lost.party.caller) > by_caller(caller));
                    prop_assert_eq!(shares.leave(lost), None);
                }
                open.push((holder, ticket));
            }
            for (holder, ticket) in open {
                prop_assert_eq!(shares.leave(ticket), Some(holder));
            }
            prop_assert!(shares.ranking.counts.is_empty() && shares.ranking.order.is_empty());
        }
    }
}
