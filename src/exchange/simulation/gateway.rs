//! Three gateways, as far as routing goes, and the connections to them.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use tokio::time::Instant;

use crate::exchange::{MAX_FRAME_WEIGHT, Session};
use crate::failure::{Failure, FailureKind};
use crate::wire::{Frame, ID, Kind, LATE_CHUNK, WIRE_PREFIX, ext, pb, reads_as_open, topic, wrap_open};

pub const CALLER: usize = 0;
pub const SERVER: usize = 1;
pub const HOSTILE: usize = 2;
pub const TOPICS: [&str; 3] = ["sv::web::one", "sv::api::one", "sv::odd::one"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Make {
    /// Ours, from before it marked opens. It counts its ids, and forwards any data.
    Released,
    Current,
    /// Its ids are secret. It drops and reorders data, and keeps tunnels across a disconnect.
    Aether,
}

#[derive(Clone)]
pub struct Pin {
    pub is_tunnel: bool,
    pub caller: usize,
    pub caller_id: String,
    pub server: usize,
    pub wire_id: String,
}

pub struct Arrival {
    pub party: usize,
    pub frame: Frame,
}

pub struct Gateway {
    pub make: Make,
    pub loss: f64,
    pub pins: Vec<Pin>,
    /// Who sent each tunnel close.
    pub closers: Vec<usize>,
    dice: Rng,
    online: [bool; 3],
    /// Frames on their way, and whether that is up to the gateway.
    travelling: BTreeMap<(Instant, u64), (bool, Arrival)>,
    /// For each direction and party, when the last frame arrives.
    last_arrival: [[Instant; 3]; 2],
    count: u64,
    first_targets: HashMap<Bytes, usize>,
}

impl Gateway {
    pub fn new(make: Make, dice: Rng, now: Instant) -> Self {
        Self {
            make,
            loss: 0.0,
            pins: Vec::new(),
            closers: Vec::new(),
            dice,
            online: [true; 3],
            travelling: BTreeMap::new(),
            last_arrival: [[now; 3]; 2],
            count: 0,
            first_targets: HashMap::new(),
        }
    }

    pub fn session(&self, party: usize) -> Session {
        let is_ours = self.make != Make::Aether;
        let marks_opens = self.make == Make::Current;
        let promises = ext::GatewayPromises { stamps: is_ours, lossless: is_ours, marks_opens, ..Default::default() };
        Session::new(TOPICS[party], &pb::ConnectionAck { promises: Some(promises), ..Default::default() })
    }

    pub fn send(&mut self, party: usize, frame: Frame, now: Instant) {
        assert!(frame.weight() <= MAX_FRAME_WEIGHT, "{} would lose its stream", TOPICS[party]);
        self.post(true, party, frame, false, now);
    }

    fn post(&mut self, is_upward: bool, party: usize, frame: Frame, may_pass: bool, now: Instant) {
        let last = &mut self.last_arrival[usize::from(is_upward)][party];
        let alone = now + Duration::from_millis(self.dice.u64(1..20));
        *last = alone.max(*last);
        self.count += 1;
        if self.online[party] {
            self.travelling
                .insert((if may_pass { alone } else { *last }, self.count), (is_upward, Arrival { party, frame }));
        }
    }

    fn deliver(&mut self, party: usize, frame: Frame, now: Instant) {
        self.post(false, party, frame, false, now);
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.travelling.keys().next().map(|(at, _)| *at)
    }

    /// Moves one frame on, and returns it if it has reached a party.
    pub fn step(&mut self, now: Instant) -> Option<Arrival> {
        let (is_upward, arrival) = self.travelling.first_entry().filter(|first| first.key().0 <= now)?.remove();
        if !is_upward {
            return Some(arrival);
        }
        match arrival.frame.kind {
            Kind::HttpRequest | Kind::TunnelOpen => self.open(arrival.party, &arrival.frame, now),
            _ => self.pass_on(arrival.party, &arrival.frame, now),
        }
        None
    }

    fn open(&mut self, caller: usize, frame: &Frame, now: Instant) {
        let is_tunnel = frame.kind == Kind::TunnelOpen;
        let mut open: pb::TunnelOpen = if is_tunnel { frame.decode().unwrap() } else { Default::default() };
        let target = if is_tunnel {
            open.target_topic.clone()
        } else {
            frame.decode::<pb::ProxyHttpRequest>().unwrap().target_topic
        };
        let server = TOPICS.iter().position(|own| *own == target || topic::pool(own) == Some(&target)).unwrap();
        if let Some(offer) = open.offer.as_ref().filter(|_| caller == CALLER) {
            let first = *self.first_targets.entry(offer.resume_token.clone()).or_insert(server);
            assert_eq!(first, server, "a resume was led to another service");
        }
        if self.find(caller, frame.id(), is_tunnel).is_some() {
            return;
        }
        if !self.online[server] {
            return self.deliver(
                caller,
                refusal(is_tunnel, frame.id(), &FailureKind::Unavailable.because("offline")),
                now,
            );
        }
        let wire_id = match self.make {
            Make::Released => format!("{WIRE_PREFIX}{:016x}-{:x}", 7, self.count),
            Make::Current | Make::Aether => format!("{WIRE_PREFIX}{:032x}", self.dice.u128(..)),
        };
        self.pins.push(Pin { is_tunnel, caller, caller_id: frame.id().into(), server, wire_id: wire_id.clone() });
        if !is_tunnel {
            return self.deliver(server, frame.with_text(ID, &wire_id), now);
        }
        open.tunnel_id = wire_id;
        open.target_topic = TOPICS[server].into();
        open.stamp = Some(ext::Stamp { caller: TOPICS[caller].into(), grant: None });
        self.deliver(server, wrap_open(&Frame::new(Kind::TunnelOpen, &open)), now);
    }

    fn find(&self, sender: usize, id: &str, is_tunnel: bool) -> Option<usize> {
        let is_party =
            |pin: &Pin| (pin.caller == sender && pin.caller_id == id) || (pin.server == sender && pin.wire_id == id);
        self.pins.iter().position(|pin| pin.is_tunnel == is_tunnel && is_party(pin))
    }

    fn pass_on(&mut self, sender: usize, frame: &Frame, now: Instant) {
        let is_tunnel = !matches!(frame.kind, Kind::HttpResponse | Kind::HttpChunk);
        self.closers.extend((frame.kind == Kind::TunnelClose).then_some(sender));
        let Some(index) = self.find(sender, frame.id(), is_tunnel) else {
            let is_upload = frame.kind == Kind::HttpChunk && !frame.id().starts_with(WIRE_PREFIX);
            if is_upload || frame.kind == Kind::TunnelData {
                let failure =
                    FailureKind::UpstreamReset.because(if is_upload { LATE_CHUNK } else { "tunnel pin expired" });
                self.deliver(sender, refusal(is_tunnel, frame.id(), &failure), now);
            }
            return;
        };
        let pin = self.pins[index].clone();
        let from_server = frame.id() == pin.wire_id;
        let (receiver, id) = if from_server { (pin.caller, &pin.caller_id) } else { (pin.server, &pin.wire_id) };
        let forwarded = frame.with_text(ID, id);
        if (self.make == Make::Current && reads_as_open(&forwarded))
            || (!self.online[receiver] && frame.kind == Kind::TunnelData)
        {
            return self.fail(index, now);
        }
        let is_last = is_last(frame, from_server);
        if is_last {
            self.pins.swap_remove(index);
        }
        let is_bypass = self.make == Make::Aether && !matches!(frame.kind, Kind::HttpResponse | Kind::TunnelClose);
        if !is_bypass || is_last || self.dice.f64() >= self.loss {
            self.post(false, receiver, forwarded, is_bypass && !is_last, now);
        }
    }

    fn fail(&mut self, index: usize, now: Instant) {
        let pin = self.pins.swap_remove(index);
        let failure = FailureKind::UpstreamReset.because("tunnel peer disconnected");
        self.deliver(pin.caller, refusal(pin.is_tunnel, &pin.caller_id, &failure), now);
        self.deliver(pin.server, refusal(pin.is_tunnel, &pin.wire_id, &failure), now);
    }

    pub fn cut(&mut self, party: usize, now: Instant) {
        self.online[party] = false;
        self.travelling.retain(|_, (_, arrival)| arrival.party != party);
        let keeps_tunnels = self.make == Make::Aether;
        let ends = |pin: &Pin| (pin.caller == party || pin.server == party) && !(pin.is_tunnel && keeps_tunnels);
        while let Some(index) = self.pins.iter().position(ends) {
            self.fail(index, now);
        }
    }

    pub fn mend(&mut self, party: usize) {
        self.online[party] = true;
    }
}

fn is_last(frame: &Frame, from_server: bool) -> bool {
    match frame.kind {
        Kind::HttpResponse => {
            frame.decode().is_ok_and(|head: pb::ProxyHttpResponse| head.error.is_some() || !head.body_chunked)
        }
        Kind::HttpChunk => from_server && frame.decode().is_ok_and(|chunk: pb::ProxyHttpBodyChunk| chunk.fin),
        kind => kind == Kind::TunnelClose,
    }
}

pub fn refusal(is_tunnel: bool, id: &str, failure: &Failure) -> Frame {
    if is_tunnel { Frame::new(Kind::TunnelClose, &failure.to_resumable_close(id)) } else { failure.to_response(id) }
}
