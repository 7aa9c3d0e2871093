//! Who is connected, and which request or tunnel joins whom.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;

use super::session::Session;
use super::wire_ids::{self, WireIds};
use crate::config::Grant;
use crate::failure::{Failure, FailureKind};
use crate::limits::{Slot, Slots};
use crate::wire::{Frame, Kind, topic};

/// Requests and tunnels that one client may have open.
const MAX_PINS: usize = 32_768;
/// A client at that limit loses the requests that have been quiet for this long.
const STALE_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Request,
    Tunnel,
}

/// One request or tunnel.
pub struct Pin {
    pub purpose: Use,
    pub caller: Arc<Session>,
    pub caller_id: Arc<str>,
    pub server: Arc<Session>,
    pub wire_id: Arc<str>,
    pub last_frame: Instant,
    grant: Option<Arc<Grant>>,
    _slot: Option<Slot>,
}

struct Member {
    session: Arc<Session>,
    /// The pins that it opened, by its own id for each; one table for each [`Use`].
    opened: [HashMap<Arc<str>, u64>; 2],
}

pub struct Router {
    members: HashMap<u64, Member>,
    holders: HashMap<String, Arc<Session>>,
    pools: HashMap<String, Vec<Arc<Session>>>,
    pins: HashMap<u64, Pin>,
    wire_ids: WireIds,
    last_number: u64,
    exchanges: Arc<Slots>,
}

impl Router {
    pub fn new(exchanges: Arc<Slots>) -> Self {
        let (members, holders, pools, pins) = Default::default();
        Self { members, holders, pools, pins, wire_ids: WireIds::default(), last_number: 0, exchanges }
    }

    pub fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub fn sessions(&self) -> impl Iterator<Item = &Arc<Session>> {
        self.members.values().map(|member| &member.session)
    }

    pub fn holder(&self, topic: &str) -> Option<&Arc<Session>> {
        self.holders.get(topic)
    }

    pub fn add(&mut self, session: Arc<Session>) {
        if !session.guest {
            self.holders.insert(session.topic.clone(), session.clone());
            if let Some(pool) = topic::pool(&session.topic) {
                self.pools.entry(pool.into()).or_default().push(session.clone());
            }
        }
        self.members.insert(session.number, Member { session, opened: Default::default() });
    }

    /// Forgets a session, and fails what ran through it. Returns false if it was gone already.
    pub fn remove(&mut self, session: &Arc<Session>) -> bool {
        if self.members.remove(&session.number).is_none() {
            return false;
        }
        if !session.guest {
            self.holders.remove(&session.topic);
            if let Some(name) = topic::pool(&session.topic)
                && let Some(pool) = self.pools.get_mut(name)
            {
                pool.retain(|other| other.number != session.number);
                if pool.is_empty() {
                    self.pools.remove(name);
                }
            }
        }
        let involves = |pin: &Pin| pin.caller.number == session.number || pin.server.number == session.number;
        let ended = FailureKind::Unavailable.because(format!("peer session ended ({})", session.topic));
        for number in self.select(involves) {
            let is_tunnel = self.pins.get(&number).is_some_and(|pin| pin.purpose == Use::Tunnel);
            // These words, as Aether has them, leave two of our sidecars free to resume the tunnel.
            self.fail(
                number,
                &if is_tunnel { FailureKind::UpstreamReset.because("tunnel peer disconnected") } else { ended.clone() },
            );
        }
        true
    }

    /// The session that serves a topic. A wildcard picks at random among the instances that are well.
    pub fn resolve(&self, target: &str, is_healthy: impl Fn(&str) -> bool) -> Result<Arc<Session>, Failure> {
        let offline = |why: String| FailureKind::Unavailable.because(why);
        match self.pools.get(target).map(Vec::as_slice) {
            Some([only]) => Ok(only.clone()),
            Some(pool) => {
                let well = pool.iter().filter(|session| !session.withdrawn.load(Relaxed) && is_healthy(&session.topic));
                let chosen = fastrand::choice(well.collect::<Vec<_>>()).or_else(|| fastrand::choice(pool));
                chosen.cloned().ok_or_else(|| offline(format!("no healthy {target} instances available")))
            }
            None if target.starts_with("sv::") && topic::pool(target).is_none() => {
                Err(offline(format!("no healthy {target} instances available")))
            }
            None => self.holder(target).cloned().ok_or_else(|| offline(format!("{target:?} is not connected"))),
        }
    }

    /// Joins a caller to a server. Returns the pin's number and its wire id.
    pub fn pin(
        &mut self,
        purpose: Use,
        caller: &Arc<Session>,
        id: &str,
        server: &Arc<Session>,
        grant: Option<Arc<Grant>>,
    ) -> Result<(u64, Arc<str>), Failure> {
        let is_full = |router: &Self| {
            router.members.get(&caller.number).is_none_or(|member| member.opened[purpose as usize].len() >= MAX_PINS)
        };
        if is_full(self) {
            let stale = |pin: &Pin| {
                pin.caller.number == caller.number
                    && pin.purpose == Use::Request
                    && pin.last_frame.elapsed() > STALE_AFTER
            };
            for number in self.select(stale) {
                self.fail(
                    number,
                    &FailureKind::Timeout.because("the gateway gave up on a request that had gone quiet"),
                );
            }
        }
        let (number, caller_id, is_full) = (self.next_number(), Arc::<str>::from(id), is_full(self));
        let full =
            || FailureKind::Unavailable.because(format!("the gateway lets one client have {MAX_PINS} open at once"));
        let opened =
            &mut self.members.get_mut(&caller.number).filter(|_| !is_full).ok_or_else(full)?.opened[purpose as usize];
        if opened.contains_key(id) {
            return Err(FailureKind::DecodeFailed.because("the id is in use"));
        }
        opened.insert(caller_id.clone(), number);
        let (caller, server, slot) = (caller.clone(), server.clone(), self.exchanges.take(usize::MAX));
        let wire_id = self.wire_ids.mint(number);
        let last_frame = Instant::now();
        let pin = Pin { purpose, caller, caller_id, server, wire_id: wire_id.clone(), last_frame, grant, _slot: slot };
        self.pins.insert(number, pin);
        Ok((number, wire_id))
    }

    /// The pin that `sender` means by `id`, if it is a party to it in that role.
    pub fn find(&mut self, purpose: Use, sender: &Session, id: &str, as_server: bool) -> Option<(u64, &mut Pin)> {
        let number = if as_server {
            wire_ids::number_in(id)?
        } else {
            *self.members.get(&sender.number)?.opened[purpose as usize].get(id)?
        };
        let pin = self.pins.get_mut(&number)?;
        let is_its_server = pin.server.number == sender.number && *pin.wire_id == *id;
        (pin.purpose == purpose && (!as_server || is_its_server)).then_some((number, pin))
    }

    pub fn unpin(&mut self, number: u64) -> Option<Pin> {
        let pin = self.pins.remove(&number)?;
        if let Some(member) = self.members.get_mut(&pin.caller.number) {
            member.opened[pin.purpose as usize].remove(&pin.caller_id);
        }
        Some(pin)
    }

    /// Ends a pin, and tells both its parties why.
    pub fn fail(&mut self, number: u64, failure: &Failure) {
        if let Some(pin) = self.unpin(number) {
            pin.caller.outbox.push(refusal(pin.purpose, &pin.caller_id, failure));
            pin.server.outbox.push(refusal(pin.purpose, &pin.wire_id, failure));
        }
    }

    /// Ends the work under grants that are gone or have changed. A later expiry is no change.
    pub fn end_revoked(&mut self, grants: &[Arc<Grant>]) {
        let outlives = |new: &Grant, old: &Grant| {
            new.expires_at.is_none_or(|at| old.expires_at.is_some_and(|before| at >= before))
        };
        let stands = |old: &Grant| {
            grants.iter().any(|new| {
                new.id == old.id && outlives(new, old) && **new == Grant { expires_at: new.expires_at, ..old.clone() }
            })
        };
        for number in self.select(|pin| pin.grant.as_deref().is_some_and(|grant| !stands(grant))) {
            self.fail(number, &FailureKind::AclDenied.because("authority grant revoked"));
        }
    }

    fn select(&self, wanted: impl Fn(&Pin) -> bool) -> Vec<u64> {
        self.pins.iter().filter(|(_, pin)| wanted(pin)).map(|(number, _)| *number).collect()
    }
}

/// How the gateway fails a request or a tunnel.
pub fn refusal(purpose: Use, id: &str, failure: &Failure) -> Frame {
    match purpose {
        Use::Request => failure.to_response(id),
        Use::Tunnel => Frame::new(Kind::TunnelClose, &failure.to_resumable_close(id)),
    }
}
