//! The requests and tunnels that run through the gateway, by each way in which they are looked for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;

use super::client::Client;
use super::meter::Meter;
use super::wire_ids::{self, WireIds};
use crate::config::Grant;
use crate::failure::{Failure, FailureKind};
use crate::limits::{Budget, Claim, Portion, Ranking, Slot, Slots};
use crate::wire::{Frame, Kind};

/// What a pin takes with its wire id and its places in the tables, besides the caller's id.
const PIN_WEIGHT: usize = 496;
/// When there is no room, the requests that have been quiet for this long go first.
const STALE_AFTER: Duration = Duration::from_secs(60);
/// One caller's pins are searched for those no more often than this.
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Request,
    Tunnel,
}

impl Use {
    pub fn of(kind: Kind) -> Self {
        if matches!(kind, Kind::HttpRequest | Kind::HttpResponse | Kind::HttpChunk) {
            Self::Request
        } else {
            Self::Tunnel
        }
    }

    /// How the gateway fails a request or a tunnel.
    pub fn refusal(self, id: &str, failure: &Failure) -> Frame {
        match self {
            Self::Request => failure.to_response(id),
            Self::Tunnel => Frame::new(Kind::TunnelClose, &failure.to_resumable_close(id)),
        }
    }
}

/// What a caller asks for.
pub struct Joining<'a> {
    pub purpose: Use,
    pub caller: &'a Arc<Client>,
    pub id: &'a str,
    pub server: &'a Arc<Client>,
    pub grant: Option<Arc<Grant>>,
    pub meter: Meter,
}

/// One request or tunnel.
pub struct Pin {
    pub purpose: Use,
    pub caller: Arc<Client>,
    pub caller_id: Arc<str>,
    pub server: Arc<Client>,
    pub wire_id: Arc<str>,
    pub grant: Option<Arc<Grant>>,
    pub last_frame: Instant,
    /// Both ends are our sidecars, and slow each other by credits.
    pub has_credits: bool,
    /// Body bytes that have left and that their sender has not been told of: the caller's, then the server's.
    pub unreported: [usize; 2],
    pub meter: Meter,
    _slot: Option<Slot>,
}

/// What one identity has opened, in all its sessions.
struct Account {
    weight: usize,
    swept: Instant,
}

pub struct Pins {
    pins: HashMap<u64, Pin>,
    /// For each client, the pins that it opened, by its own id for each; one table for each [`Use`].
    opened: HashMap<u64, [BTreeMap<Arc<str>, u64>; 2]>,
    /// Pairs of a client and a pin that it serves.
    served: BTreeSet<(u64, u64)>,
    /// Pairs of a party and a pin that it opened.
    owned: BTreeSet<(u64, u64)>,
    accounts: HashMap<u64, Account>,
    ranking: Ranking,
    portion: Portion,
    claim: Claim,
    wire_ids: WireIds,
    last_number: u64,
    requests: usize,
    running: Arc<Slots>,
}

impl Pins {
    pub fn new(budget: &Arc<Budget>, running: Arc<Slots>) -> Self {
        let portion = Portion::new(budget, 4, 1 << 20);
        Self {
            pins: HashMap::default(),
            opened: HashMap::default(),
            served: BTreeSet::new(),
            owned: BTreeSet::new(),
            accounts: HashMap::default(),
            ranking: Ranking::default(),
            claim: portion.claim(0),
            portion,
            wire_ids: WireIds::default(),
            last_number: 0,
            requests: 0,
            running,
        }
    }

    pub fn requests(&self) -> usize {
        self.requests
    }

    pub fn get_mut(&mut self, number: u64) -> Option<&mut Pin> {
        self.pins.get_mut(&number)
    }

    pub fn opened_as(&self, purpose: Use, caller: &Client, id: &str) -> Option<u64> {
        self.opened.get(&caller.number)?[purpose as usize].get(id).copied()
    }

    pub fn served_as(&self, purpose: Use, server: &Client, wire_id: &str) -> Option<u64> {
        let is_it =
            |pin: &Pin| pin.purpose == purpose && pin.server.number == server.number && *pin.wire_id == *wire_id;
        wire_ids::number_in(wire_id).filter(|number| self.pins.get(number).is_some_and(is_it))
    }

    pub fn has_room_for(&self, id: &str) -> bool {
        self.portion.has_room_for(PIN_WEIGHT + id.len())
    }

    /// Returns the pin's number and its wire id. The caller's id must not be in use.
    pub fn insert(&mut self, joining: Joining, now: Instant) -> (u64, Arc<str>) {
        let Joining { purpose, caller, id, server, grant, meter } = joining;
        self.last_number += 1;
        let number = self.last_number;
        let pin = Pin {
            purpose,
            caller: caller.clone(),
            caller_id: id.into(),
            server: server.clone(),
            wire_id: self.wire_ids.mint(number),
            grant,
            last_frame: now,
            has_credits: false,
            unreported: [0; 2],
            meter,
            _slot: self.running.take(usize::MAX),
        };
        self.opened.entry(caller.number).or_default()[purpose as usize].insert(pin.caller_id.clone(), number);
        self.requests += usize::from(purpose == Use::Request);
        self.served.insert((server.number, number));
        self.owned.insert((caller.party, number));
        let weight = PIN_WEIGHT + id.len();
        let account = self.accounts.entry(caller.party).or_insert(Account { weight: 0, swept: now });
        self.ranking.update(caller.party, account.weight, account.weight + weight);
        account.weight += weight;
        self.claim.add(weight);
        let wire_id = pin.wire_id.clone();
        self.pins.insert(number, pin);
        (number, wire_id)
    }

    pub fn remove(&mut self, number: u64) -> Option<Pin> {
        let pin = self.pins.remove(&number)?;
        let party = pin.caller.party;
        if let Some(opened) = self.opened.get_mut(&pin.caller.number) {
            opened[pin.purpose as usize].remove(&pin.caller_id);
        }
        self.requests -= usize::from(pin.purpose == Use::Request);
        self.served.remove(&(pin.server.number, number));
        self.owned.remove(&(party, number));
        let weight = PIN_WEIGHT + pin.caller_id.len();
        self.claim.subtract(weight);
        if let Some(account) = self.accounts.get_mut(&party) {
            self.ranking.update(party, account.weight, account.weight - weight);
            account.weight -= weight;
            if account.weight == 0 {
                self.accounts.remove(&party);
            }
        }
        Some(pin)
    }

    /// Forgets a client. Returns the pins that it is a party to, which must then be removed.
    pub fn forget(&mut self, client: &Client) -> Vec<u64> {
        let opened = self.opened.remove(&client.number).into_iter().flatten().flat_map(BTreeMap::into_values);
        opened.chain(paired_with(&self.served, client.number)).collect()
    }

    /// The pins that should go so that `caller` can have another, and why. `None` if it has its share.
    pub fn making_way_for(&mut self, caller: &Client, now: Instant) -> Option<(Vec<u64>, Failure)> {
        let heaviest = self.ranking.heaviest().unwrap_or(caller.party);
        let stale = [heaviest, caller.party].map(|party| self.sweep(party, now)).concat();
        if !stale.is_empty() {
            return Some((stale, FailureKind::Timeout.because("the gateway gave up on a request that had gone quiet")));
        }
        let weight = |party| self.accounts.get(&party).map_or(0, |account| account.weight);
        // The margin keeps two callers with even shares from taking each other's places.
        if weight(heaviest) <= weight(caller.party) + weight(caller.party) / 8 + PIN_WEIGHT {
            return None;
        }
        let reason = "the gateway is full, and this caller had the most open (limits.buffer_bytes)";
        Some((vec![paired_with(&self.owned, heaviest).next_back()?], FailureKind::Unavailable.because(reason)))
    }

    fn sweep(&mut self, party: u64, now: Instant) -> Vec<u64> {
        match self.accounts.get_mut(&party) {
            Some(account) if account.swept + SWEEP_INTERVAL <= now => account.swept = now,
            _ => return Vec::new(),
        }
        let is_stale = |pin: &Pin| pin.purpose == Use::Request && pin.last_frame + STALE_AFTER < now;
        paired_with(&self.owned, party).filter(|number| self.pins.get(number).is_some_and(is_stale)).collect()
    }

    /// It looks at every pin, so it is only for a change of rules.
    pub fn select(&self, wanted: impl Fn(&Pin) -> bool) -> Vec<u64> {
        self.pins.iter().filter(|(_, pin)| wanted(pin)).map(|(number, _)| *number).collect()
    }
}

fn paired_with(pairs: &BTreeSet<(u64, u64)>, first: u64) -> impl DoubleEndedIterator<Item = u64> {
    pairs.range((first, 0)..=(first, u64::MAX)).map(|(_, second)| *second)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_table_gives_up_quiet_requests_first_and_then_the_newest_of_the_greediest() {
        let budget = Budget::new(4 << 20);
        let mut pins = Pins::new(&budget, Arc::default());
        let [greedy, modest, server] = [1, 2, 3].map(|number| Client::for_test(number, "sv::a::b"));
        let start = Instant::now();
        let mut count = 0;
        while pins.has_room_for("") {
            count += 1;
            let purpose = if count == 7 { Use::Request } else { Use::Tunnel };
            let id = &count.to_string();
            let meter = Meter::new(&Frame::new(Kind::TunnelOpen, &()), start);
            pins.insert(Joining { purpose, caller: &greedy, id, server: &server, grant: None, meter }, start);
        }
        let mut making_way = |caller, now| pins.making_way_for(caller, now).map(|(numbers, _)| numbers);
        assert_eq!(making_way(&greedy, start), None);
        assert_eq!(making_way(&modest, start), Some(vec![count]));
        assert_eq!(making_way(&modest, start + 2 * STALE_AFTER), Some(vec![7]));
        for number in pins.forget(&server) {
            pins.remove(number);
        }
        assert_eq!((budget.used(), pins.accounts.len(), pins.ranking.heaviest()), (0, 0, None));
    }
}
