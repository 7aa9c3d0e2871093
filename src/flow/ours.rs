//! The protocol between two of our sidecars: windows, acknowledgements, repeats and probes.

use std::time::Duration;

use tokio::time::Instant;

use super::halves::Halves;
use super::terms::{Broken, CHUNK, Carrier, INITIAL_WINDOW, Output, Room, SILENCE_LIMIT, Segment, is_due};
use crate::wire::ext::Control;

const BASE_WINDOW: usize = 2 << 20;
/// What several bulk streams on a short path have in flight together.
const SHARED_FLIGHT: usize = 512 << 10;
/// At the edge of a window, frames of this size overshoot it instead of shrinking to slivers.
const LEAST_CHUNK: usize = 16 << 10;
/// One control brings back no more frames than an honest peer asks for.
const MOST_RESENT: usize = 16;

/// A peer that says nothing for this long is taken to be stock.
pub const STOCK_AFTER: Duration = Duration::from_secs(1);
const ACK_DELAY: Duration = Duration::from_millis(40);
const FIRST_PROBE: Duration = Duration::from_millis(150);
const LONGEST_PROBE: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy, PartialEq)]
enum Standing {
    /// A caller that has heard nothing yet.
    Unproven {
        until: Instant,
    },
    Active,
    /// The path is gone for now: nothing is sent and no deadline runs.
    Suspended,
}

/// The response head of a request, or the report of a tunnel's dial.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Head {
    NotYet,
    /// At the server, which sends it again until the caller confirms it.
    Unconfirmed,
    Confirmed,
    /// At the caller.
    Received,
}

/// What the last control told the peer.
#[derive(Debug, Clone, Copy)]
struct Told {
    consumed_weight: u64,
    arrived_weight: u64,
    window: usize,
}

#[derive(Debug)]
pub struct Ours {
    pub(super) halves: Halves,
    standing: Standing,
    head: Head,
    serial: u64,
    peer_serial: u64,
    peer_wanted_window: usize,
    told: Told,
    ack_at: Option<Instant>,
    probe_at: Option<Instant>,
    unanswered_probes: u32,
    held_until: Option<Instant>,
    last_heard: Instant,
}

impl Ours {
    pub(super) fn new(halves: Halves, now: Instant) -> Self {
        Self {
            // Each frame that was sent before may have carried a control.
            serial: halves.sender.sent(),
            halves,
            standing: Standing::Active,
            head: Head::NotYet,
            peer_serial: 0,
            peer_wanted_window: 0,
            told: Told { consumed_weight: 0, arrived_weight: 0, window: INITIAL_WINDOW },
            ack_at: None,
            probe_at: None,
            unanswered_probes: 0,
            held_until: None,
            last_heard: now,
        }
    }

    pub(super) fn unproven(halves: Halves, now: Instant) -> Self {
        Self { standing: Standing::Unproven { until: now + STOCK_AFTER }, ..Self::new(halves, now) }
    }

    pub(super) fn is_proven(&self) -> bool {
        !matches!(self.standing, Standing::Unproven { .. })
    }

    pub(super) fn prove(&mut self) {
        if !self.is_proven() {
            self.standing = Standing::Active;
            self.held_until = None;
        }
    }

    pub(super) fn has_waited_in_vain(&self, now: Instant) -> bool {
        matches!(self.standing, Standing::Unproven { until } if until <= now)
    }

    pub fn has_spoken(&self) -> bool {
        self.serial > 0
    }

    pub fn is_head_unconfirmed(&self) -> bool {
        self.head == Head::Unconfirmed
    }

    pub(super) fn is_acknowledged(&self) -> bool {
        self.halves.sender.unacked() == 0 && !self.is_head_unconfirmed()
    }

    /// After a probe, frames are presumed lost instead.
    pub(super) fn frames_in_flight(&self) -> usize {
        if self.standing == Standing::Active && self.unanswered_probes == 0 { self.halves.sender.unacked() } else { 0 }
    }

    pub(super) fn is_held(&self) -> bool {
        self.standing == Standing::Suspended || self.held_until.is_some()
    }

    pub(super) fn hold(&mut self, until: Instant) {
        self.held_until = Some(until);
    }

    /// Sends a control now.
    pub fn speak(&mut self, room: Room, now: Instant) {
        self.speak_by(now);
        self.speak_if_due(room, now);
    }

    /// Sends a control by `at`, unless something else has gone out by then.
    pub fn speak_by(&mut self, at: Instant) {
        self.ack_at = Some(self.ack_at.map_or(at, |planned| planned.min(at)));
    }

    pub fn head_sent(&mut self, now: Instant) {
        self.head = Head::Unconfirmed;
        self.halves.last_frame = now;
        self.plan_probe(now);
    }

    pub fn head_received(&mut self, now: Instant) {
        self.head = Head::Received;
        self.halves.last_frame = now;
        self.last_heard = now;
        self.speak_by(now + ACK_DELAY);
    }

    pub fn suspend(&mut self) {
        self.standing = Standing::Suspended;
        self.halves.outputs.clear();
    }

    /// There is a path again, and anything may have been lost with the last one.
    pub fn resume(&mut self, lossy: bool, room: Room, now: Instant) {
        self.standing = Standing::Active;
        self.halves.profile.lossy = lossy;
        self.halves.last_frame = now;
        self.last_heard = now;
        self.forget_probes();
        let probe = self.probe(room);
        self.halves.outputs.push_back(Output::Control(probe));
        self.plan_probe(now);
    }

    pub(super) fn sendable(&self, room: Room) -> usize {
        let sender = &self.halves.sender;
        let flight = self.most_in_flight(room);
        if self.is_held() || sender.kept_weight() >= flight {
            return 0;
        }
        match sender.credit().min(room.share.saturating_sub(sender.kept_weight())) {
            0 => 0,
            credit => credit.min(flight).clamp(LEAST_CHUNK, CHUNK),
        }
    }

    /// Whatever is in flight beyond what the path needs is a queue, in which small frames wait too.
    fn most_in_flight(&self, room: Room) -> usize {
        match room.bulk_senders {
            0 | 1 => usize::MAX,
            many => (SHARED_FLIGHT.max(self.halves.sender.path_window() as usize) / many).max(LEAST_CHUNK),
        }
    }

    pub(super) fn write(&mut self, segment: Segment, room: Room, now: Instant) {
        let number = self.halves.sender.push(&segment);
        self.halves.sender.keep(segment.clone(), now);
        self.halves.last_frame = now;
        // The first answer measures the path. Later ones are asked for when they free something.
        let first_bulk = self.halves.sender.path_window() == 0 && segment.data.len() >= LEAST_CHUNK;
        let probe = self.halves.profile.lossy || first_bulk || self.sendable(room) == 0;
        let control = Control { probe, ..self.control(room) };
        if self.standing != Standing::Suspended {
            self.halves.emit_data(number, segment, Some(control));
        }
        self.plan_probe(now);
    }

    pub(super) fn read(&mut self, room: Room, now: Instant) -> Option<Segment> {
        loop {
            let receiver = &mut self.halves.receiver;
            let segment = receiver.pop()?;
            let freed = receiver.consumed_weight() - self.told.consumed_weight;
            let can_refill = receiver.has_gap() && receiver.ready_weight() == 0;
            if !receiver.is_complete() && (freed >= self.told.window as u64 / 4 || can_refill) {
                self.speak_by(now);
            }
            self.speak_if_due(room, now);
            if !segment.data.is_empty() || segment.end || self.halves.profile.carrier == Carrier::Datagrams {
                return Some(segment);
            }
        }
    }

    /// Without a `control`, the frame is from a caller that has taken us for stock, and cannot repeat it.
    pub(super) fn on_data(
        &mut self,
        seq: u32,
        segment: Segment,
        control: Option<&Control>,
        room: Room,
        now: Instant,
    ) -> Result<(), Broken> {
        self.last_heard = now;
        let receiver = &self.halves.receiver;
        let number = receiver.expand(seq.wrapping_sub(self.halves.first_seq()));
        let share = if control.is_some() { room.share + CHUNK } else { self.halves.profile.stock_share };
        match number.filter(|number| receiver.wants(*number)) {
            None => self.speak_by(now + ACK_DELAY),
            Some(number) if self.has_room_for(number, &segment, share, room) => self.keep(number, segment, now),
            Some(_) if control.is_none() => return Err(Broken::Overflow),
            Some(number) => {
                // It is asked for again once there is room. An answer now would only bring it straight back.
                self.halves.receiver.learn_of(number + 1);
                return Ok(());
            }
        }
        if let Some(control) = control {
            return self.on_control(control, room, now);
        }
        self.speak_if_due(room, now);
        Ok(())
    }

    fn has_room_for(&self, number: u64, segment: &Segment, share: usize, room: Room) -> bool {
        let receiver = &self.halves.receiver;
        let is_next = number == receiver.received();
        let unblocks = is_next && receiver.ready_weight() == 0;
        // Frames behind a gap leave room for the one that fills it.
        let reserve = if is_next { 0 } else { 4 * CHUNK };
        segment.weight() + reserve <= room.free && (unblocks || receiver.weight() + segment.weight() <= share)
    }

    fn keep(&mut self, number: u64, segment: Segment, now: Instant) {
        let receiver = &mut self.halves.receiver;
        let had_gap = receiver.has_gap();
        receiver.insert(number, segment);
        let untold = receiver.arrived_weight() - self.told.arrived_weight;
        let urgent = had_gap || receiver.has_gap() || receiver.is_complete() || untold >= BASE_WINDOW as u64 / 2;
        self.speak_by(if urgent { now } else { now + ACK_DELAY });
    }

    pub(super) fn on_control(&mut self, control: &Control, room: Room, now: Instant) -> Result<(), Broken> {
        self.last_heard = now;
        if control.probe {
            self.halves.receiver.learn_of(control.sent);
            self.speak_by(now);
        }
        if control.serial > self.peer_serial {
            self.take_totals(control, now);
            self.send_again(&control.missing, room, now)?;
        }
        self.plan_probe(now);
        self.speak_if_due(room, now);
        Ok(())
    }

    fn take_totals(&mut self, control: &Control, now: Instant) {
        self.peer_serial = control.serial;
        self.peer_wanted_window = control.wanted_window as usize;
        self.halves.sender.set_limit(control.limit);
        let confirms_head = self.is_head_unconfirmed() && control.has_head;
        if confirms_head {
            self.head = Head::Confirmed;
        }
        let freed = self.halves.sender.acknowledge(control.received, now);
        if freed || confirms_head || (self.probe_at.is_some() && !self.is_waiting()) {
            self.forget_probes();
        }
    }

    fn send_again(&mut self, missing: &[u64], room: Room, now: Instant) -> Result<(), Broken> {
        // A peer could otherwise fill the link with copies. An honest one asks again at the next probe.
        if room.congested || self.standing == Standing::Suspended {
            return Ok(());
        }
        for &number in missing.iter().take(MOST_RESENT) {
            if let Some(segment) = self.halves.sender.resend(number, now).map_err(|_| Broken::Gap(number))? {
                let control = self.control(room);
                self.halves.emit_data(number, segment, Some(control));
                self.halves.outputs.push_back(Output::Resent);
            }
        }
        Ok(())
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let unproven_until = match self.standing {
            Standing::Unproven { until } => Some(until),
            Standing::Active => None,
            Standing::Suspended => return None,
        };
        let timers = [self.ack_at, self.probe_at, self.held_until, self.halves.keepalive_at(), unproven_until];
        timers.into_iter().flatten().min()
    }

    pub(super) fn on_time(&mut self, room: Room, now: Instant) -> Result<(), Broken> {
        if self.standing == Standing::Suspended {
            return Ok(());
        }
        self.held_until.take_if(|until| *until <= now);
        if self.halves.keepalive_at().is_some() && now >= self.last_heard + SILENCE_LIMIT {
            return Err(Broken::Silent);
        }
        if is_due(self.probe_at, now) {
            self.probe_again(room, now);
        }
        if is_due(self.halves.keepalive_at(), now) {
            self.halves.last_frame = now;
            let probe = self.probe(room);
            self.halves.outputs.push_back(Output::Keepalive(probe));
        }
        self.speak_if_due(room, now);
        Ok(())
    }

    fn probe_again(&mut self, room: Room, now: Instant) {
        self.probe_at = None;
        self.unanswered_probes = self.unanswered_probes.saturating_add(1);
        if self.is_head_unconfirmed() {
            self.halves.outputs.push_back(Output::Head);
        }
        if self.is_waiting() {
            let probe = self.probe(room);
            self.halves.outputs.push_back(Output::Control(probe));
        }
        self.plan_probe(now);
    }

    /// Whether it needs a control from the peer, which may have been lost.
    fn is_waiting(&self) -> bool {
        let sender = &self.halves.sender;
        self.is_proven() && (!self.is_acknowledged() || (sender.credit() == 0 && !sender.has_ended()))
    }

    fn plan_probe(&mut self, now: Instant) {
        if self.probe_at.is_none() && self.is_waiting() {
            let first = FIRST_PROBE + self.halves.sender.rtt() * 3;
            self.probe_at = Some(now + (first * (1 << self.unanswered_probes.min(5))).min(LONGEST_PROBE));
        }
    }

    fn forget_probes(&mut self) {
        self.probe_at = None;
        self.unanswered_probes = 0;
    }

    fn speak_if_due(&mut self, room: Room, now: Instant) {
        if self.standing != Standing::Suspended && is_due(self.ack_at, now) {
            let control = Control { bare: true, ..self.control(room) };
            self.halves.outputs.push_back(Output::Control(control));
        }
    }

    fn probe(&mut self, room: Room) -> Control {
        Control { bare: true, probe: true, ..self.control(room) }
    }

    fn control(&mut self, room: Room) -> Control {
        let Halves { sender, receiver, .. } = &self.halves;
        let window = self.peer_wanted_window.max(BASE_WINDOW).min(room.share);
        let consumed_weight = receiver.consumed_weight();
        self.told = Told { consumed_weight, arrived_weight: receiver.arrived_weight(), window };
        self.ack_at = None;
        self.serial += 1;
        let has_room = receiver.ready_weight() <= window / 2;
        Control {
            serial: self.serial,
            received: receiver.received(),
            limit: consumed_weight + window as u64,
            missing: if has_room { receiver.missing().take(MOST_RESENT).collect() } else { Vec::new() },
            sent: sender.sent(),
            wanted_window: sender.wanted_window(),
            has_head: self.head == Head::Received,
            ..Control::default()
        }
    }
}
