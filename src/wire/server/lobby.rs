//! The connections and calls that have no session. When they hold too much, the oldest make way.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tokio_util::sync::CancellationToken;

use crate::limits::{Budget, lock};

/// How long a connection or a call may take to start a session.
pub const TIME_TO_START: Duration = Duration::from_secs(10);
/// What a visitor costs before it has sent anything.
const EMPTY_HANDED: usize = 4 << 10;
const LEAST_ALLOWANCE: usize = 2 << 20;

/// It is sized by the budget but not charged to it, so that strangers take nothing from the work of others.
pub struct Lobby {
    budget: Arc<Budget>,
    /// Visitors leave half of the descriptors to others.
    most_visitors: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Oldest first.
    visitors: BTreeMap<u64, Visitor>,
    weight: usize,
    last_number: u64,
}

struct Visitor {
    weight: usize,
    must_leave: CancellationToken,
}

/// A place in the lobby, until it is dropped.
pub struct Visit {
    lobby: Arc<Lobby>,
    number: u64,
}

impl Lobby {
    pub fn new(budget: &Arc<Budget>) -> Arc<Self> {
        let descriptors = getrlimit(Resource::Nofile).current.and_then(|limit| usize::try_from(limit).ok());
        let most_visitors = descriptors.unwrap_or(usize::MAX) / 2;
        Arc::new(Self { budget: budget.clone(), most_visitors, state: Mutex::default() })
    }

    /// `must_leave` is cancelled if the visitor has to make way.
    pub fn enter(self: &Arc<Self>, must_leave: &CancellationToken) -> Visit {
        let mut state = lock(&self.state);
        state.last_number += 1;
        let number = state.last_number;
        state.visitors.insert(number, Visitor { weight: 0, must_leave: must_leave.clone() });
        drop(state);
        let visit = Visit { lobby: self.clone(), number };
        visit.add(EMPTY_HANDED);
        visit
    }
}

impl Visit {
    /// The visitor holds so many more bytes.
    pub fn add(&self, bytes: usize) {
        let allowance = (self.lobby.budget.total() / 4).max(LEAST_ALLOWANCE);
        let mut state = lock(&self.lobby.state);
        let Some(visitor) = state.visitors.get_mut(&self.number) else { return };
        visitor.weight += bytes;
        state.weight += bytes;
        while (state.weight > allowance || state.visitors.len() > self.lobby.most_visitors)
            && let Some((_, oldest)) = state.visitors.pop_first()
        {
            state.weight -= oldest.weight;
            oldest.must_leave.cancel();
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        let mut state = lock(&self.lobby.state);
        if let Some(visitor) = state.visitors.remove(&self.number) {
            state.weight -= visitor.weight;
        }
    }
}
