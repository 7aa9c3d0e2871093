//! The protocol of Aether's SDKs and the Go sidecar: their ways of numbering, and their credit. Nothing is repeated.

use std::time::Duration;

use tokio::time::Instant;

use super::credits::{Allowance, Grants};
use super::halves::Halves;
use super::joiner::Joiner;
use super::terms::{Broken, Carrier, Output, Role, Room, STOCK_CHUNK, Segment, is_due};
use crate::wire::{PACED_WINDOW, PASSED_STEP};

/// How long a frame that others have passed may take. Aether sends such a frame through its log.
const GAP_LIMIT: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct Stock {
    pub(super) halves: Halves,
    /// The peer has only been silent, so it may yet turn out to be ours.
    presumed: bool,
    allowance: Allowance,
    grants: Grants,
    /// Bytes that the gateway has not reported as passed.
    unpassed: u64,
    joiner: Joiner,
    last_seq: u32,
    numbers_frames: bool,
    repeats_zero: bool,
    gap_deadline: Option<Instant>,
}

impl Stock {
    pub(super) fn new(mut halves: Halves, now: Instant) -> Self {
        let grants = match (halves.profile.carrier, halves.profile.role) {
            (Carrier::Datagrams, _) => Grants::for_datagrams(),
            (_, Role::Server) => Grants::for_any_sdk(),
            (_, Role::Caller) => Grants::in_bytes(),
        };
        let mut allowance = Allowance::default();
        allowance.spend(halves.sender.sent_bytes());
        halves.sender.forget();
        Self {
            halves,
            presumed: false,
            allowance,
            grants,
            unpassed: 0,
            joiner: Joiner::new(now),
            last_seq: 0,
            numbers_frames: false,
            repeats_zero: false,
            gap_deadline: None,
        }
    }

    pub(super) fn presumed(halves: Halves, now: Instant) -> Self {
        Self { presumed: true, ..Self::new(halves, now) }
    }

    pub(super) fn is_presumed(&self) -> bool {
        self.presumed
    }

    pub(super) fn prove(&mut self) {
        self.presumed = false;
    }

    pub(super) fn waiting_bytes(&self) -> usize {
        self.joiner.waiting_bytes()
    }

    pub(super) fn unpassed(&self) -> usize {
        let profile = self.halves.profile;
        if profile.paced && profile.carrier != Carrier::Datagrams { self.unpassed as usize } else { 0 }
    }

    pub(super) fn has_sent_all(&self) -> bool {
        self.joiner.deadline().is_none()
    }

    pub(super) fn hold(&mut self, until: Instant) {
        self.joiner.hold(until);
    }

    pub(super) fn sendable(&self, room: Room) -> usize {
        let profile = self.halves.profile;
        let window = if profile.paced && room.congested { PASSED_STEP } else { PACED_WINDOW };
        if self.unpassed() >= window {
            return 0;
        }
        let frame = STOCK_CHUNK.min(room.share).min(window).saturating_sub(self.joiner.waiting_bytes());
        match profile.carrier {
            Carrier::Stream => self.allowance.available().min(frame as u64) as usize,
            Carrier::Http | Carrier::Datagrams => frame,
        }
    }

    pub(super) fn write(&mut self, segment: Segment, now: Instant) {
        // An empty frame is how stock peers keep a pin alive.
        if segment.data.is_empty() && !segment.end {
            return;
        }
        self.allowance.spend(segment.data.len() as u64);
        self.unpassed += segment.data.len() as u64;
        if let Some(ready) = self.joiner.offer(segment, now) {
            self.send(ready, now);
        }
    }

    pub(super) fn flush(&mut self, now: Instant) {
        if let Some(joined) = self.joiner.take() {
            self.send(joined, now);
        }
    }

    pub(super) fn discard_waiting(&mut self) {
        self.joiner.take();
    }

    fn send(&mut self, mut segment: Segment, now: Instant) {
        let profile = self.halves.profile;
        // SDKs end a tunnel with an empty frame, and expect the same.
        if profile.carrier == Carrier::Stream && segment.end && !segment.data.is_empty() {
            self.send(Segment::of(std::mem::take(&mut segment.data)), now);
        }
        if profile.lossy && profile.carrier != Carrier::Datagrams {
            self.joiner.count_frame(now);
        }
        let number = self.halves.sender.push(&segment);
        self.halves.last_frame = now;
        self.halves.emit_data(number, segment, None);
    }

    pub(super) fn on_credits(&mut self, credits: u32) {
        self.allowance.add(credits);
    }

    pub(super) fn on_passed(&mut self, bytes: u64) {
        self.unpassed = self.unpassed.saturating_sub(bytes);
    }

    pub(super) fn read(&mut self) -> Option<Segment> {
        loop {
            let segment = self.halves.receiver.pop()?;
            self.grants.consume(segment.data.len());
            self.grant();
            if !segment.data.is_empty() || segment.end {
                return Some(segment);
            }
        }
    }

    /// Sends the credit that is due. HTTP has none.
    fn grant(&mut self) {
        if self.halves.profile.carrier == Carrier::Http {
            return;
        }
        while let Some(credits) = self.grants.next() {
            self.halves.outputs.push_back(Output::Credits { credits, ack_seq: self.last_seq });
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        [self.gap_deadline, self.joiner.deadline(), self.halves.keepalive_at()].into_iter().flatten().min()
    }

    pub(super) fn on_time(&mut self, now: Instant) -> Result<(), Broken> {
        if is_due(self.gap_deadline, now) {
            return Err(Broken::Gap(self.halves.receiver.received()));
        }
        if is_due(self.joiner.deadline(), now) {
            self.flush(now);
        }
        if is_due(self.halves.keepalive_at(), now) {
            self.halves.last_frame = now;
            if self.takes_empty_frames() {
                self.send(Segment::default(), now);
            }
        }
        Ok(())
    }

    /// Whether an empty frame is harmless. It would be a datagram, or a write to a socket that is shut.
    fn takes_empty_frames(&self) -> bool {
        match self.halves.profile.carrier {
            Carrier::Http => true,
            Carrier::Stream => !self.halves.sender.has_ended() || self.halves.profile.role == Role::Server,
            Carrier::Datagrams => false,
        }
    }

    pub(super) fn on_data(&mut self, seq: u32, segment: Segment, room: Room, now: Instant) -> Result<(), Broken> {
        let number = self.number(seq, &segment)?;
        let Halves { profile, receiver, .. } = &self.halves;
        if receiver.is_complete() || number.is_some_and(|number| !receiver.wants(number)) {
            return Ok(());
        }
        self.last_seq = seq;
        self.grants.receive(segment.data.len());
        if segment.weight() <= room.free && receiver.weight() + segment.weight() <= profile.stock_share {
            self.keep(number, segment, now)?;
        } else if profile.carrier == Carrier::Datagrams {
            // A datagram may be lost, as on any network.
            self.grants.consume(segment.data.len());
        } else {
            return Err(Broken::Overflow);
        }
        self.grant();
        Ok(())
    }

    fn keep(&mut self, number: Option<u64>, segment: Segment, now: Instant) -> Result<(), Broken> {
        let receiver = &mut self.halves.receiver;
        let before = receiver.received();
        match number {
            Some(number) => receiver.insert(number, segment),
            None if receiver.has_gap() => return Err(Broken::Gap(before)),
            None => receiver.append(segment),
        }
        let standing = self.gap_deadline.filter(|_| receiver.received() == before);
        self.gap_deadline = receiver.has_gap().then(|| standing.unwrap_or(now + GAP_LIMIT));
        Ok(())
    }

    /// The frame's place, or `None` if it has none and simply follows the last.
    ///
    /// Callers number tunnel data from 0 and terminators from 1, but TypeScript leaves every frame at 0.
    fn number(&mut self, seq: u32, segment: &Segment) -> Result<Option<u64>, Broken> {
        let Halves { profile, receiver, .. } = &self.halves;
        let first = match (profile.carrier, profile.role) {
            (Carrier::Datagrams, _) => return Ok(None),
            (Carrier::Http, _) => 0,
            (Carrier::Stream, Role::Caller) if seq == 0 => return Ok(None),
            (Carrier::Stream, Role::Caller) => 1,
            (Carrier::Stream, Role::Server) if seq != 0 && self.repeats_zero => return Err(Broken::Misnumbered),
            (Carrier::Stream, Role::Server) => {
                let bare_end = segment.end && segment.data.is_empty();
                if seq == 0 && receiver.received() > 0 && (!self.numbers_frames || bare_end) {
                    self.repeats_zero = !self.numbers_frames;
                    return Ok(None);
                }
                self.numbers_frames |= seq != 0;
                0
            }
        };
        receiver.expand(seq.wrapping_sub(first)).map(Some).ok_or(Broken::Misnumbered)
    }
}
