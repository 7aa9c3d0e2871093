//! The fleet in memory, so that no session or request waits for the store. What those do looks at one node only.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use tokio::time::Instant;

use super::member::{Entry, Member};
use super::record::OVERLAP;
use super::refusal::Refusal;
use super::store::StoredNode;

#[derive(Default)]
pub struct Roster {
    members: BTreeMap<String, Member>,
    /// The members' deadlines that have not been told of, each with its identity and its place among that member's.
    deadlines: BTreeSet<(Instant, String, usize)>,
    /// A key that may hold a session has stopped counting, or a node has other tags.
    has_news: bool,
}

impl Roster {
    pub fn new(nodes: Vec<StoredNode>) -> Self {
        let mut roster = Self::default();
        let overlap_ends = Instant::now() + OVERLAP;
        for StoredNode { identity, record, tags } in nodes {
            let has_rotated = !record.replaced_keys.is_empty();
            roster.members.insert(identity.clone(), Member::new(record, tags));
            if has_rotated {
                let _ = roster.change(&identity, |member| member.overlap_ends = Some(overlap_ends));
            }
        }
        roster
    }

    pub fn get(&self, identity: &str) -> Result<&Member, Refusal> {
        self.members.get(identity).ok_or(Refusal::Unknown)
    }

    /// Every change to a member goes through here, which keeps track of what may end a session.
    pub fn change<T>(&mut self, identity: &str, change: impl FnOnce(&mut Member) -> T) -> Result<T, Refusal> {
        let member = self.members.get_mut(identity).ok_or(Refusal::Unknown)?;
        let deadlines = member.deadlines();
        let was_revoked = member.record.revoked.is_some();
        let next_key = member.record.next_key.clone();
        let outcome = change(member);
        let drops_next_key =
            next_key.is_some_and(|key| key != member.record.key && member.record.next_key.as_ref() != Some(&key));
        self.has_news |= drops_next_key || (member.record.revoked.is_some() && !was_revoked);
        for (kind, (old, new)) in deadlines.into_iter().zip(member.deadlines()).enumerate() {
            if old != new {
                if let Some(old) = old {
                    self.deadlines.remove(&(old, identity.to_owned(), kind));
                }
                self.deadlines.extend(new.map(|new| (new, identity.to_owned(), kind)));
            }
        }
        Ok(outcome)
    }

    /// Shuts out whoever had the identity before.
    pub fn enroll(&mut self, StoredNode { identity, record, tags }: StoredNode) {
        match self.members.get_mut(&identity) {
            Some(member) => {
                member.record = record;
                member.tags = Arc::new(tags);
                self.has_news = true;
            }
            None => {
                self.members.insert(identity, Member::new(record, tags));
            }
        }
    }

    /// Takes over what only an operator changes. A node that the roster lacks is kept out anyway.
    pub fn follow(&mut self, StoredNode { identity, record, tags }: StoredNode) {
        let has_other_tags = self.change(&identity, |member| {
            member.record.revoked = record.revoked.or(member.record.revoked);
            let old = std::mem::replace(&mut member.tags, Arc::new(tags));
            old != member.tags
        });
        self.has_news |= has_other_tags == Ok(true);
    }

    /// Whether a session or a call may have to end, for a reason that has not been told of before.
    pub fn take_news(&mut self) -> bool {
        while self.first_deadline().is_some_and(|deadline| deadline <= Instant::now()) {
            self.deadlines.pop_first();
            self.has_news = true;
        }
        std::mem::take(&mut self.has_news)
    }

    pub fn first_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(deadline, ..)| *deadline)
    }

    /// The nodes whose identities sort after `last`, in order.
    pub fn after(&self, last: &str) -> impl Iterator<Item = Entry<'_>> {
        let members = self.members.range::<str, _>((Bound::Excluded(last), Bound::Unbounded));
        members.map(|(identity, member)| Entry { identity, member })
    }
}
