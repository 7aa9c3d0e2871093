//! Which work the terminator takes on, and whose work makes way at a limit.

use std::sync::{Arc, Weak};

use super::authority::Claim;
use crate::config::Backend;
use crate::context::{Context, buffers_full, limit_reached, made_way};
use crate::failure::{Failure, FailureKind};
use crate::limits::{Budget, Party, Places};
use crate::link::{Opening, Stream};

pub type Place = crate::limits::Place<Weak<Stream>>;

/// What is asked before a task is spent on new work.
pub fn check_arrival(context: &Context, opening: &Opening) -> Result<(), Failure> {
    if context.link.is_withdrawn() {
        return Err(FailureKind::Unavailable.because("the terminator is shutting down"));
    }
    opening.check_fresh()
}

/// Refuses new work if memory is short, unless those who hold more make room for it.
///
/// `identify` finds whom the work is for, and is called only when memory is in demand. Nobody makes room for work that
/// the rules will refuse.
pub fn check_room<'a>(
    budget: &Budget,
    stream: &Stream,
    identify: impl FnOnce() -> Option<(Claim<'a>, &'a Backend)>,
) -> Result<(), Failure> {
    if budget.is_ample() {
        return Ok(());
    }
    let has_room = match identify().filter(|(claim, backend)| !claim.is_shut_out(backend)) {
        Some((claim, backend)) => {
            stream.attribute(claim.holder(), &backend.name);
            stream.make_room()
        }
        None => !budget.is_tight(),
    };
    if has_room { Ok(()) } else { Err(buffers_full()) }
}

/// Work asks for its place once every rule has admitted it, so that a caller who is refused displaces nobody.
#[derive(Default)]
pub struct Admission {
    requests: Places<Weak<Stream>>,
    tunnels: Places<Weak<Stream>>,
    udp_flows: Places<Weak<Stream>>,
}

impl Admission {
    pub fn request(&self, party: Party, limit: usize, stream: &Arc<Stream>) -> Result<Place, Failure> {
        let taken = self.requests.take(party, limit, Arc::downgrade(stream));
        let taken = taken.ok_or_else(|| limit_reached(limit, "requests"))?;
        Ok(displace(taken, || made_way(limit, "requests")))
    }

    pub fn tunnel(&self, party: Party, limit: usize, stream: &Arc<Stream>) -> Result<Place, Failure> {
        let taken = self.tunnels.take(party, limit, Arc::downgrade(stream));
        let taken = taken.ok_or_else(|| limit_reached(limit, "tunnels"))?;
        Ok(displace(taken, || made_way(limit, "tunnels")))
    }

    pub fn udp_flow(&self, party: Party, limit: usize, stream: &Arc<Stream>) -> Result<Place, Failure> {
        let taken = self.udp_flows.take_or_replace(party, limit, Arc::downgrade(stream));
        let taken = taken.ok_or_else(|| limit_reached(limit, "tunnels"))?;
        Ok(displace(taken, || {
            FailureKind::Unavailable.because(format!(
                "ended to make way for another: {limit} UDP flows were open (limits.max_tunnels), and it was idle longest"
            ))
        }))
    }
}

fn displace((place, displaced): (Place, Option<Weak<Stream>>), why: impl FnOnce() -> Failure) -> Place {
    if let Some(stream) = displaced.as_ref().and_then(Weak::upgrade) {
        stream.evict(why());
    }
    place
}
