//! Who is connected, what joins them, and what waits for each. No I/O.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use foldhash::HashMap;
use tokio::time::Instant;
use tonic::Status;

use super::access::Access;
use super::client::Client;
use super::pins::{Joining, Pin, Pins, Use};
use super::pools::Pools;
use crate::config::Grant;
use crate::failure::{Failure, FailureKind};
use crate::fleet::Gatekeeper;
use crate::limits::{Budget, Slots};
use crate::observe::Observer;
use crate::policy::AccessRules;
use crate::wire::field::tunnel_data;
use crate::wire::queues::{Loss, Parcel, Queues, Relief, Subject};
use crate::wire::{Frame, Kind, PASSED, PASSED_STEP, ext, is_wrapped_open, topic};

pub struct Router {
    clients: HashMap<u64, Arc<Client>>,
    holders: BTreeMap<String, Arc<Client>>,
    pub access: Access,
    pub pools: Pools,
    pub pins: Pins,
    /// A client has one from its call's start until its last frames have left.
    pub queues: Queues,
    last_number: u64,
    observer: Arc<Observer>,
}

pub fn too_much_waits() -> Failure {
    FailureKind::Unavailable.because("the receiver has fallen behind, and the gateway is full (limits.buffer_bytes)")
}

fn is_paced(frame: &Frame) -> bool {
    match frame.kind {
        Kind::HttpChunk => true,
        Kind::TunnelData => frame.field(tunnel_data::CONTROL).is_none() && !is_wrapped_open(frame),
        _ => false,
    }
}

impl Router {
    pub fn new(budget: &Arc<Budget>, exchanges: Arc<Slots>, observer: Arc<Observer>) -> Self {
        Self {
            clients: HashMap::default(),
            holders: BTreeMap::new(),
            access: Access::new(None),
            pools: Pools::default(),
            pins: Pins::new(budget, exchanges),
            queues: Queues::new(budget),
            last_number: 0,
            observer,
        }
    }

    pub fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub fn clients(&self) -> impl ExactSizeIterator<Item = &Arc<Client>> {
        self.clients.values()
    }

    pub fn has(&self, client: &Client) -> bool {
        self.clients.contains_key(&client.number)
    }

    pub fn holder(&self, topic: &str) -> Option<&Arc<Client>> {
        self.holders.get(topic)
    }

    pub fn holders_under(&self, prefix: &str) -> impl Iterator<Item = &Arc<Client>> {
        let from = self.holders.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
        from.take_while(move |(topic, _)| topic.starts_with(prefix)).map(|(_, client)| client)
    }

    pub fn add(&mut self, client: Arc<Client>, gatekeeper: &Gatekeeper) {
        self.access.add(&client, gatekeeper);
        if !client.guest {
            self.holders.insert(client.topic.clone(), client.clone());
            self.pools.add(&client, &self.access.reach(&client).belongs_to);
        }
        self.clients.insert(client.number, client);
    }

    /// Forgets a client, and fails what ran through it. Returns false if it was gone already.
    pub fn remove(&mut self, client: &Client) -> bool {
        if self.clients.remove(&client.number).is_none() {
            return false;
        }
        if !client.guest {
            self.holders.remove(&client.topic);
        }
        self.access.remove(client);
        self.pools.remove(client);
        let request_ended = FailureKind::Unavailable.because(format!("peer session ended ({})", client.topic));
        // These words, as Aether has them, leave two of our sidecars free to resume the tunnel.
        let tunnel_ended = FailureKind::UpstreamReset.because("tunnel peer disconnected");
        for number in self.pins.forget(client) {
            let is_tunnel = self.pins.get_mut(number).is_some_and(|pin| pin.purpose == Use::Tunnel);
            self.fail(number, if is_tunnel { &tunnel_ended } else { &request_ended });
        }
        true
    }

    /// The client that serves a topic for `caller`.
    pub fn resolve(
        &self,
        target: &str,
        caller: &Client,
        gatekeeper: &Gatekeeper,
        now: Instant,
    ) -> Result<Arc<Client>, Failure> {
        let offline = |why: String| FailureKind::Unavailable.because(why);
        if target.starts_with("sv::") && topic::pool(target).is_none() {
            let audiences = &self.access.reach(caller).may_call;
            return match self.pools.pick(target, caller, audiences, |topic| gatekeeper.is_healthy(topic), now) {
                Some(instance) => Ok(instance.clone()),
                None if self.access.shows_absence_under(target, caller) => {
                    Err(offline(format!("no healthy {target} instances available")))
                }
                None => Err(Failure::no_access(&caller.topic, target)),
            };
        }
        match self.holder(target) {
            Some(holder) if self.access.allows(caller, holder) => Ok(holder.clone()),
            None if self.access.shows_absence_of(target, caller, gatekeeper) => {
                Err(offline(format!("{target:?} is not connected")))
            }
            _ => Err(Failure::no_access(&caller.topic, target)),
        }
    }

    /// Joins a caller to a server. Returns the pin's number and its wire id.
    pub fn pin(&mut self, joining: Joining, now: Instant) -> Result<(u64, Arc<str>), Failure> {
        if self.pins.opened_as(joining.purpose, joining.caller, joining.id).is_some() {
            return Err(FailureKind::DecodeFailed.because("the id is in use"));
        }
        while !self.pins.has_room_for(joining.id) {
            let full = || "the gateway is full, and this caller has its share open (limits.buffer_bytes)";
            let making_way = self.pins.making_way_for(joining.caller, now);
            let (numbers, failure) = making_way.ok_or_else(|| FailureKind::Unavailable.because(full()))?;
            for number in numbers {
                self.fail(number, &failure);
            }
        }
        Ok(self.pins.insert(joining, now))
    }

    pub fn count_opened(&mut self, number: u64) {
        if let Some(pin) = self.pins.get_mut(number) {
            pin.meter.begin(&self.observer);
        }
    }

    /// Ends a pin, and counts it.
    pub fn unpin(&mut self, number: u64, failure: Option<&Failure>, now: Instant) -> Option<Pin> {
        self.pins.remove(number).inspect(|pin| pin.meter.end(&self.observer, failure, now))
    }

    /// Ends a pin, and tells both its parties why.
    pub fn fail(&mut self, number: u64, failure: &Failure) {
        if let Some(pin) = self.unpin(number, Some(failure), Instant::now()) {
            self.tell_caller(&pin, failure);
            let refusal = pin.purpose.refusal(&pin.wire_id, failure);
            self.notify(pin.server.number, pin.caller.party, refusal);
        }
    }

    fn tell_caller(&mut self, pin: &Pin, failure: &Failure) {
        self.notify(pin.caller.number, pin.server.party, pin.purpose.refusal(&pin.caller_id, failure));
    }

    /// A failure travels in the lane of its exchange, so that it follows what was sent before it.
    fn notify(&mut self, receiver: u64, lane: u64, frame: Frame) {
        self.queues.push(receiver, lane, Parcel::new(frame, Subject::Notice), Instant::now());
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
        for number in self.pins.select(|pin| pin.grant.as_deref().is_some_and(|grant| !stands(grant))) {
            self.fail(number, &FailureKind::AclDenied.because("authority grant revoked"));
        }
    }

    /// Applies the rules to every client with the tags that it has now, and ends the work that they do not allow.
    pub fn review_access(&mut self, rules: Option<Arc<AccessRules>>, gatekeeper: &Gatekeeper) {
        if rules.is_none() && self.access.rules().is_none() {
            return;
        }
        self.access = Access::new(rules);
        for client in self.clients.values() {
            self.access.add(client, gatekeeper);
            self.pools.set_audiences(client, &self.access.reach(client).belongs_to);
        }
        let failure = FailureKind::AclDenied.because("embedded_gateway.access no longer allows this call");
        for number in self.pins.select(|pin| !self.access.allows(&pin.caller, &pin.server)) {
            self.fail(number, &failure);
        }
    }

    /// The next frame to write to a client.
    pub fn poll_next(&mut self, receiver: u64, cx: &Context<'_>) -> Poll<Option<Result<Frame, Status>>> {
        let Some(parcel) = ready!(self.queues.poll_next(receiver, cx)).transpose()? else { return Poll::Ready(None) };
        if let Subject::Exchange { number, to_caller } = parcel.subject
            && is_paced(&parcel.frame)
        {
            self.report_passed(number, to_caller, parcel.frame.data.len());
        }
        Poll::Ready(Some(Ok(parcel.frame)))
    }

    /// A stock peer grants no credit for a body, and too much for many tunnels at once. These reports stand in for it.
    fn report_passed(&mut self, number: u64, to_caller: bool, bytes: usize) {
        let Some(pin) = self.pins.get_mut(number).filter(|pin| !pin.has_credits) else { return };
        let (sender, id) = if to_caller { (&pin.server, &pin.wire_id) } else { (&pin.caller, &pin.caller_id) };
        let unreported = &mut pin.unreported[usize::from(to_caller)];
        *unreported += bytes;
        if sender.paced && *unreported >= PASSED_STEP {
            let passed = ext::Passed { id: id.to_string(), bytes: std::mem::take(unreported) as u64 };
            self.queues.answer(sender.number, Frame::new(PASSED, &passed));
        }
    }

    /// Gets the queues back within their room. Returns the receivers that were at fault, each with its failure.
    pub fn relieve(&mut self) -> Vec<(String, Failure)> {
        let mut at_fault = Vec::new();
        while let Some(relief) = self.queues.relieve() {
            let (receiver, failure) = match relief {
                Relief::CutOff { receiver, reason } => (receiver, FailureKind::Unavailable.because(reason)),
                Relief::Dropped { receiver, lane, losses } => {
                    for loss in losses {
                        self.tell_of_loss(receiver, lane, &loss);
                    }
                    (receiver, too_much_waits())
                }
            };
            at_fault.extend(self.clients.get(&receiver).map(|client| (client.topic.clone(), failure)));
        }
        at_fault
    }

    fn tell_of_loss(&mut self, receiver: u64, lane: u64, loss: &Loss) {
        let failure = too_much_waits();
        let number = match loss.subject {
            Subject::Exchange { number, .. } => number,
            Subject::Messages { sender } => {
                let topic = self.clients.get(&receiver).map_or("a client that has left", |client| &client.topic);
                let reason = format!("{} messages to {topic} were dropped: {}", loss.frames, failure.reason);
                return self.queues.answer(sender, Frame::error("BACKPRESSURE", reason, ""));
            }
            Subject::Notice => return,
        };
        if loss.first.kind == Kind::HttpRequest || is_wrapped_open(&loss.first) {
            // The server has not heard of it.
            if let Some(pin) = self.unpin(number, Some(&failure), Instant::now()) {
                self.tell_caller(&pin, &failure);
            }
        } else if self.pins.get_mut(number).is_some() {
            self.fail(number, &failure);
        } else {
            // Its sender has ended it, and the receiver was still waiting for that end.
            self.notify(receiver, lane, Use::of(loss.first.kind).refusal(loss.first.id(), &failure));
        }
    }
}
