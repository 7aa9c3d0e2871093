//! The part of a flow that deals with stock peers: their ways of numbering, and their credit.

use std::time::Duration;

use tokio::time::Instant;

use super::credits::{Allowance, Grants};
use super::receiver::Receiver;
use super::{Broken, Carrier, Profile, Role, Room, STOCK_CHUNK, Segment};

/// How long a frame that others have passed may take. Aether sends such a frame through its log.
const GAP_LIMIT: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct Stock {
    profile: Profile,
    allowance: Allowance,
    grants: Grants,
    last_seq: u32,
    numbers_frames: bool,
    repeats_zero: bool,
    gap_deadline: Option<Instant>,
}

impl Stock {
    pub fn new(profile: Profile) -> Self {
        let grants = match (profile.carrier, profile.role) {
            (Carrier::Datagrams, _) => Grants::for_datagrams(),
            (_, Role::Server) => Grants::for_any_sdk(),
            (_, Role::Caller) => Grants::in_bytes(),
        };
        let allowance = Allowance::default();
        Self { profile, allowance, grants, last_seq: 0, numbers_frames: false, repeats_zero: false, gap_deadline: None }
    }

    pub fn sendable(&self) -> usize {
        match self.profile.carrier {
            Carrier::Stream => self.allowance.available().min(STOCK_CHUNK as u64) as usize,
            Carrier::Http | Carrier::Datagrams => STOCK_CHUNK,
        }
    }

    pub fn spend(&mut self, bytes: usize) {
        self.allowance.spend(bytes);
    }

    pub fn add_credits(&mut self, credits: u32) {
        self.allowance.add(credits);
    }

    pub fn consume(&mut self, segment: &Segment) {
        self.grants.consume(segment.data.len());
    }

    pub fn next_grant(&mut self) -> Option<u32> {
        if self.profile.carrier == Carrier::Http { None } else { self.grants.next() }
    }

    pub fn last_seq(&self) -> u32 {
        self.last_seq
    }

    pub fn gap_deadline(&self) -> Option<Instant> {
        self.gap_deadline
    }

    /// Whether an empty frame is harmless. It would be a datagram, or a write to a socket that is shut.
    pub fn takes_empty_frames(&self, after_end: bool) -> bool {
        match self.profile.carrier {
            Carrier::Http => true,
            Carrier::Stream => !after_end || self.profile.role == Role::Server,
            Carrier::Datagrams => false,
        }
    }

    pub fn receive(
        &mut self,
        receiver: &mut Receiver,
        seq: u32,
        segment: Segment,
        room: Room,
        now: Instant,
    ) -> Result<(), Broken> {
        let (number, before) = (self.number(receiver, seq, &segment)?, receiver.received());
        if receiver.is_complete() || number.is_some_and(|number| !receiver.wants(number)) {
            return Ok(());
        }
        self.last_seq = seq;
        self.grants.receive(segment.data.len());
        if segment.weight() > room.free || receiver.weight() + segment.weight() > self.profile.stock_share {
            self.consume(&segment);
            // A datagram may be lost, as on any network.
            return if self.profile.carrier == Carrier::Datagrams { Ok(()) } else { Err(Broken::Overflow) };
        }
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
    fn number(&mut self, receiver: &Receiver, seq: u32, segment: &Segment) -> Result<Option<u64>, Broken> {
        let first = match (self.profile.carrier, self.profile.role) {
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
