//! Places for the work that starts here. At a limit, the target that holds the most makes way for the others.

use std::sync::Arc;

use rustix::process::{Resource, getrlimit};

use super::account::Account;
use super::destination::holder;
use crate::config::{Destination, Limits};
use crate::context::{Context, Work, buffers_full, limit_reached, made_way};
use crate::failure::{Failure, FailureKind};
use crate::limits::{Capacity, Lobby, Party, Place, Places, Slot, Slots};

/// The most clients that are waited for at once.
const MOST_WAITING: usize = 8192;
/// What the lobby may keep under the smallest of budgets.
const LEAST_LOBBY_BYTES: usize = 4 << 20;
/// What a tunnel or a UDP flow keeps besides its data: a task, a socket or a queue, and an exchange.
pub const TUNNEL_BYTES: usize = 8 << 10;
/// Aether allows a workspace 256 tunnels of all kinds.
const MOST_FLOWS_ON_AETHER: usize = 128;

pub struct Admission {
    context: Context,
    pub lobby: Arc<Lobby>,
    descriptors: usize,
    requests: Places<Arc<Account>>,
    tunnels: Places<Arc<Account>>,
    flows: Places<Arc<Account>>,
}

/// Running work, as its limit and a drain count it.
pub struct Admitted {
    place: Place<Arc<Account>>,
    _slot: Option<Slot>,
}

impl Admitted {
    /// Notes that a UDP flow is not idle.
    pub fn touch(&self) {
        self.place.touch();
    }
}

impl Admission {
    pub fn new(context: Context) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok());
        let descriptors = descriptors.unwrap_or(usize::MAX);
        let lobby = Lobby::new(lobby_capacity(&context.config.load().limits, descriptors));
        Self {
            context,
            lobby,
            descriptors,
            requests: Places::default(),
            tunnels: Places::default(),
            flows: Places::default(),
        }
    }

    /// The account of a new client.
    pub fn account(&self, buffers: usize) -> Arc<Account> {
        self.lobby.resize(lobby_capacity(&self.context.config.load().limits, self.descriptors));
        Account::new(&self.context.link, &self.lobby, buffers, None)
    }

    pub fn request(&self, work: &Work, to: &Destination, account: &Arc<Account>) -> Result<Admitted, Failure> {
        let limit = self.context.config.load().limits.max_requests;
        self.check_room(to)?;
        let taken = self.requests.take(party(to), limit, account.clone());
        let taken = taken.ok_or_else(|| limit_reached(limit, "requests"))?;
        Ok(admitted(taken, &work.requests, |other| other.oust(made_way(limit, "requests"))))
    }

    pub fn tunnel(&self, work: &Work, to: &Destination, account: &Arc<Account>) -> Result<Admitted, Failure> {
        let limit = self.context.config.load().limits.max_tunnels;
        self.check_room(to)?;
        let taken = self.tunnels.take(party(to), limit, account.clone());
        let taken = taken.ok_or_else(|| limit_reached(limit, "tunnels"))?;
        Ok(admitted(taken, &work.tunnels, |other| other.oust(made_way(limit, "tunnels"))))
    }

    pub fn flow(&self, work: &Work, to: &Destination, account: &Arc<Account>) -> Result<Admitted, Failure> {
        self.check_room(to)?;
        let limit = self.most_flows();
        let taken = self.flows.take_or_replace(party(to), limit, account.clone());
        let taken = taken.ok_or_else(|| limit_reached(limit, "tunnels"))?;
        Ok(admitted(taken, &work.tunnels, |other| {
            other.ask_to_leave(FailureKind::Cancelled.because("the flow made way for a newer one"));
        }))
    }

    fn check_room(&self, to: &Destination) -> Result<(), Failure> {
        let (caller, backend) = holder(to);
        if self.context.link.make_room_for(caller, backend) { Ok(()) } else { Err(buffers_full()) }
    }

    /// UDP flows leave half of the places to TCP, since a terminator or a gateway may count both together.
    pub fn most_flows(&self) -> usize {
        let limits = self.context.config.load().limits;
        let own = (limits.max_tunnels / 2).min(limits.buffer_bytes / 4 / TUNNEL_BYTES).max(1);
        let is_aether = self.context.link.session().is_some_and(|session| session.lossy);
        if is_aether { own.min(MOST_FLOWS_ON_AETHER) } else { own }
    }
}

/// The lobby is outside the budget, within the half as much again that the process may take.
fn lobby_capacity(limits: &Limits, descriptors: usize) -> Capacity {
    Capacity { seats: MOST_WAITING.min(descriptors / 2), bytes: (limits.buffer_bytes / 8 * 3).max(LEAST_LOBBY_BYTES) }
}

fn party(to: &Destination) -> Party {
    let (caller, backend) = holder(to);
    Party::new(caller, backend)
}

fn admitted(
    (place, displaced): (Place<Arc<Account>>, Option<Arc<Account>>),
    running: &Arc<Slots>,
    displace: impl FnOnce(&Account),
) -> Admitted {
    if let Some(displaced) = displaced {
        displace(&displaced);
    }
    Admitted { place, _slot: running.take(usize::MAX) }
}
