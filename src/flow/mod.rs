//! An ordered, credited byte stream over frames that may be lost, repeated or reordered.
//!
//! No I/O and no clock: frames and the time go in; frames and the next deadline come out. HTTP bodies and tunnels
//! both use it, on both sides. With one of our sidecars it acknowledges and sends again; with a stock peer it can
//! only order what arrives and fail at a gap.

mod credits;
mod deadlines;
mod receiver;
mod sender;
#[cfg(test)]
mod simulation;
mod stock;
mod terms;

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use self::receiver::Receiver;
use self::sender::Sender;
use self::stock::Stock;
pub use self::terms::{Broken, Carrier, Output, Peer, Profile, Role, Room, Segment};
use crate::wire::ext::Control;

/// The most data in one frame between our sidecars. With its envelope it fits one HTTP/2 frame.
pub const CHUNK: usize = 254 << 10;
/// The most data in one frame to a stock peer, and in an inline body.
pub const STOCK_CHUNK: usize = 256 << 10;
/// A stream with this much in flight is sending bulk.
const BULK: usize = 64 << 10;
/// What may be sent before the peer has named a limit.
const INITIAL_WINDOW: usize = 512 << 10;
const BASE_WINDOW: usize = 2 << 20;
/// What several bulk streams on a short path have in flight together.
const SHARED_FLIGHT: usize = 512 << 10;
/// At the edge of a window, frames of this size overshoot it instead of shrinking to slivers.
const LEAST_CHUNK: usize = 16 << 10;

/// A peer that says nothing for this long is taken to be stock.
const STOCK_AFTER: Duration = Duration::from_secs(1);
const ACK_DELAY: Duration = Duration::from_millis(40);

#[derive(Debug)]
pub struct Flow {
    profile: Profile,
    peer: Peer,
    sender: Sender,
    receiver: Receiver,
    stock: Stock,
    outputs: VecDeque<Output>,
    suspended: bool,
    /// Server: the head has gone out and the caller has not confirmed it. Caller: it has not arrived.
    head_pending: bool,
    serial: u64,
    peer_serial: u64,
    peer_wanted_window: usize,
    /// What the last control told the peer.
    told: Told,
    ack_at: Option<Instant>,
    probe_at: Option<Instant>,
    unanswered_probes: u32,
    stock_at: Option<Instant>,
    held_until: Option<Instant>,
    last_frame: Instant,
    last_heard: Instant,
    resent: u64,
}

#[derive(Debug, Default, Clone, Copy)]
struct Told {
    consumed_weight: u64,
    arrived_weight: u64,
    window: usize,
}

impl Flow {
    pub fn new(profile: Profile, peer: Peer, now: Instant) -> Self {
        Self {
            profile,
            peer,
            sender: Sender::default(),
            receiver: Receiver::default(),
            stock: Stock::new(profile),
            outputs: VecDeque::new(),
            suspended: false,
            head_pending: profile.role == Role::Caller,
            serial: 0,
            peer_serial: 0,
            peer_wanted_window: 0,
            told: Told { window: INITIAL_WINDOW, ..Told::default() },
            ack_at: None,
            probe_at: None,
            unanswered_probes: 0,
            stock_at: (peer == Peer::Unknown).then(|| now + STOCK_AFTER),
            held_until: None,
            last_frame: now,
            last_heard: now,
            resent: 0,
        }
    }

    pub fn profile(&self) -> Profile {
        self.profile
    }

    pub fn peer(&self) -> Peer {
        self.peer
    }

    /// The bytes that it holds.
    pub fn weight(&self) -> usize {
        self.sender.kept_weight() + self.receiver.weight()
    }

    pub fn unread_bytes(&self) -> u64 {
        self.receiver.ready_bytes()
    }

    /// Frames that may be sitting in the gateway's queue. After a probe they are presumed lost instead.
    pub fn frames_in_flight(&self) -> usize {
        if self.unanswered_probes > 0 || self.suspended || self.peer != Peer::Ours { 0 } else { self.sender.unacked() }
    }

    pub fn is_sending_bulk(&self) -> bool {
        self.sender.kept_weight() >= BULK
    }

    pub fn has_spoken(&self) -> bool {
        self.serial > 0
    }

    pub fn has_received_all(&self) -> bool {
        self.receiver.is_complete()
    }

    #[cfg(any(test, fuzzing))]
    pub fn has_ended(&self) -> bool {
        self.sender.has_ended()
    }

    pub fn is_head_pending(&self) -> bool {
        self.head_pending
    }

    /// Whether the peer has everything that was sent, as far as it can tell us.
    pub fn is_acknowledged(&self) -> bool {
        self.sender.unacked() == 0 && !(self.head_pending && self.profile.role == Role::Server)
    }

    pub fn take_resent(&mut self) -> u64 {
        std::mem::take(&mut self.resent)
    }

    /// A frame showed what the peer is. One of ours stays ours.
    pub fn recognise(&mut self, peer: Peer) {
        if self.profile.role == Role::Caller && self.peer != Peer::Ours {
            (self.peer, self.stock_at, self.held_until) = (peer, None, None);
            if peer == Peer::Stock {
                self.sender.forget();
            }
        }
    }

    pub fn is_held(&self) -> bool {
        self.suspended || self.held_until.is_some()
    }

    /// Sends no data before `until`.
    pub fn hold(&mut self, until: Instant) {
        self.held_until = Some(until);
    }

    /// Sends a control by `at`, unless something else has gone out by then.
    pub fn speak_by(&mut self, at: Instant) {
        self.ack_at = Some(self.ack_at.map_or(at, |planned| planned.min(at)));
    }

    pub fn head_sent(&mut self, now: Instant) {
        (self.head_pending, self.last_frame) = (self.peer == Peer::Ours, now);
        self.plan_probe(now);
    }

    pub fn head_received(&mut self, now: Instant) {
        (self.head_pending, self.last_frame, self.last_heard) = (false, now, now);
        if self.peer == Peer::Ours {
            self.speak_by(now + ACK_DELAY);
        }
    }

    /// How much data the next segment may hold; 0 means wait.
    pub fn sendable(&self, room: Room) -> usize {
        if self.is_held() {
            return 0;
        }
        if self.peer == Peer::Stock {
            return self.stock.sendable().min(room.share);
        }
        let flight = self.most_in_flight(room);
        if self.sender.kept_weight() >= flight {
            return 0;
        }
        match self.sender.credit().min(room.share.saturating_sub(self.sender.kept_weight())) {
            0 => 0,
            credit => credit.min(flight).clamp(LEAST_CHUNK, CHUNK),
        }
    }

    /// Whatever is in flight beyond what the path needs is a queue, in which small frames wait too.
    fn most_in_flight(&self, room: Room) -> usize {
        match room.bulk_senders {
            0 | 1 => usize::MAX,
            many => (SHARED_FLIGHT.max(self.sender.wanted_window() as usize) / many).max(LEAST_CHUNK),
        }
    }

    /// Sends one segment. Only a datagram, or an empty end, may exceed what is [sendable](Self::sendable).
    pub fn write(&mut self, segment: Segment, room: Room, now: Instant) {
        let keep = self.peer != Peer::Stock;
        let number = self.sender.push(&segment, keep, now);
        self.stock.spend(segment.data.len());
        self.last_frame = now;
        let control = keep.then(|| {
            // The first answer measures the path. Later ones are asked for when they free something.
            let first_bulk = self.sender.wanted_window() == 0 && segment.data.len() >= LEAST_CHUNK;
            let probe = self.profile.lossy || first_bulk || self.sendable(room) == 0;
            Control { probe, ..self.control(room) }
        });
        self.emit_data(number, segment, control);
        self.plan_probe(now);
    }

    /// The next segment in order, if it has arrived.
    pub fn read(&mut self, room: Room, now: Instant) -> Option<Segment> {
        loop {
            let segment = self.receiver.pop()?;
            if self.peer == Peer::Ours {
                let freed = self.receiver.consumed_weight() - self.told.consumed_weight;
                let can_refill = self.receiver.has_gap() && self.receiver.ready_weight() == 0;
                if !self.receiver.is_complete() && (freed >= self.told.window as u64 / 4 || can_refill) {
                    self.speak_by(now);
                }
            } else {
                self.stock.consume(&segment);
            }
            self.settle(room, now);
            // Stock peers keep their pins alive with empty frames.
            let is_datagram = self.profile.carrier == Carrier::Datagrams && self.peer == Peer::Ours;
            if !segment.data.is_empty() || segment.end || is_datagram {
                return Some(segment);
            }
        }
    }

    /// A data frame arrived. `control` is there when its sender can repeat it.
    pub fn on_data(
        &mut self,
        seq: u32,
        segment: Segment,
        control: Option<&Control>,
        room: Room,
        now: Instant,
    ) -> Result<(), Broken> {
        self.recognise(if control.is_some() { Peer::Ours } else { Peer::Stock });
        (self.last_frame, self.last_heard) = (now, now);
        if self.peer == Peer::Stock {
            self.stock.receive(&mut self.receiver, seq, segment, room, now)?;
            self.settle(room, now);
            return Ok(());
        }
        let number = self.receiver.expand(seq.wrapping_sub(self.first_seq()));
        if let Some(number) = number.filter(|number| self.receiver.wants(*number)) {
            let after = self.receiver.weight() + segment.weight();
            let unblocks = number == self.receiver.received() && self.receiver.ready_weight() == 0;
            let share = if control.is_some() { room.share + CHUNK } else { self.profile.stock_share };
            // Frames behind a gap leave room for the one that fills it.
            let reserve = if number == self.receiver.received() { 0 } else { 4 * CHUNK };
            if segment.weight() + reserve <= room.free && (unblocks || after <= share) {
                let had_gap = self.receiver.has_gap();
                self.receiver.insert(number, segment);
                let untold = self.arrived_weight() - self.told.arrived_weight;
                let urgent = had_gap || self.receiver.has_gap() || self.receiver.is_complete();
                self.speak_by(if urgent || untold >= BASE_WINDOW as u64 / 2 { now } else { now + ACK_DELAY });
            } else if control.is_some() {
                // It is asked for again once there is room. An answer now would only bring it straight back.
                self.receiver.learn_of(number + 1);
                return Ok(());
            } else {
                return Err(Broken::Overflow);
            }
        } else {
            self.speak_by(now + ACK_DELAY);
        }
        match control {
            Some(control) => self.on_control(control, room, now),
            None => {
                self.settle(room, now);
                Ok(())
            }
        }
    }

    pub fn on_control(&mut self, control: &Control, room: Room, now: Instant) -> Result<(), Broken> {
        self.recognise(Peer::Ours);
        if self.peer != Peer::Ours {
            return Ok(());
        }
        self.last_heard = now;
        if control.probe {
            self.receiver.learn_of(control.sent);
            self.speak_by(now);
        }
        if control.serial > self.peer_serial {
            self.peer_serial = control.serial;
            self.peer_wanted_window = control.wanted_window as usize;
            self.sender.set_limit(control.limit);
            let was_blocked = self.probe_at.is_some();
            let confirmed = self.profile.role == Role::Server && self.head_pending && control.has_head;
            self.head_pending &= !confirmed;
            if self.sender.acknowledge(control.received, now) || confirmed || (was_blocked && !self.is_waiting()) {
                (self.probe_at, self.unanswered_probes) = (None, 0);
            }
            for &number in control.missing.iter().take(64) {
                if let Some(segment) = self.sender.resend(number, now).map_err(|_| Broken::Gap(number))? {
                    let control = self.control(room);
                    self.emit_data(number, segment, Some(control));
                    self.resent += 1;
                }
            }
        }
        self.plan_probe(now);
        self.settle(room, now);
        Ok(())
    }

    pub fn on_credits(&mut self, credits: u32) {
        self.recognise(Peer::Stock);
        self.stock.add_credits(credits);
    }

    /// The peer closed in good order, so nothing more will come.
    pub fn on_close(&mut self) -> Result<(), Broken> {
        if self.receiver.has_gap() {
            return Err(Broken::Gap(self.receiver.received()));
        }
        if !self.receiver.is_complete() {
            self.receiver.append(Segment::last(Bytes::new()));
        }
        Ok(())
    }

    /// The whole body came with the head.
    pub fn on_inline(&mut self, data: Bytes) {
        if !self.receiver.is_complete() {
            self.receiver.append(Segment::last(data));
        }
    }

    /// Nothing more will be sent, so nothing needs keeping.
    pub fn stop_sending(&mut self) {
        self.sender.forget();
        self.outputs.clear();
    }

    pub fn discard_unread(&mut self) {
        self.receiver = Receiver::default();
    }

    /// The path is gone for now: nothing is sent and no deadline runs.
    pub fn suspend(&mut self) {
        self.suspended = true;
        self.outputs.clear();
    }

    /// There is a path again, and anything may have been lost with the last one.
    pub fn resume(&mut self, lossy: bool, room: Room, now: Instant) {
        self.profile.lossy = lossy;
        (self.suspended, self.last_heard, self.last_frame) = (false, now, now);
        (self.probe_at, self.unanswered_probes) = (None, 0);
        let probe = Control { bare: true, probe: true, ..self.control(room) };
        self.outputs.push_back(Output::Control(probe));
        self.plan_probe(now);
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Sends whatever acknowledgement or credit is due.
    pub fn settle(&mut self, room: Room, now: Instant) {
        if self.suspended {
            return;
        }
        if self.peer == Peer::Stock {
            while let Some(credits) = self.stock.next_grant() {
                self.outputs.push_back(Output::Credits { credits, ack_seq: self.stock.last_seq() });
            }
        } else if self.ack_at.is_some_and(|at| at <= now) {
            let control = Control { bare: true, ..self.control(room) };
            self.outputs.push_back(Output::Control(control));
        }
    }

    fn control(&mut self, room: Room) -> Control {
        let window = self.peer_wanted_window.max(BASE_WINDOW).min(room.share);
        let consumed_weight = self.receiver.consumed_weight();
        self.told = Told { consumed_weight, arrived_weight: self.arrived_weight(), window };
        self.ack_at = None;
        self.serial += 1;
        let has_room = self.receiver.ready_weight() <= window / 2;
        Control {
            serial: self.serial,
            received: self.receiver.received(),
            limit: consumed_weight + window as u64,
            missing: if has_room { self.receiver.missing().collect() } else { Vec::new() },
            sent: self.sender.sent(),
            wanted_window: self.sender.wanted_window(),
            has_head: self.profile.role == Role::Caller && !self.head_pending,
            ..Control::default()
        }
    }

    fn emit_data(&mut self, number: u64, segment: Segment, control: Option<Control>) {
        if !self.suspended {
            let seq = (number as u32).wrapping_add(self.first_seq());
            self.outputs.push_back(Output::Data { seq, segment, control });
        }
    }

    /// Tunnel data is numbered from 1, since a frame numbered 0 could be mistaken for an open.
    fn first_seq(&self) -> u32 {
        (self.profile.carrier != Carrier::Http).into()
    }

    fn arrived_weight(&self) -> u64 {
        self.receiver.consumed_weight() + self.receiver.weight() as u64
    }
}

/// Property tests run the same cases every time.
#[cfg(test)]
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
