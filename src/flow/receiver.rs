//! The receiving half: puts segments in order, and holds them until they are read.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::terms::Segment;

/// Smaller data is copied, or each piece could keep a much larger read buffer alive.
const LEAST_SHARED: usize = 96 << 10;
/// How many numbers are searched for holes, so that a peer cannot make each control dear.
const SEARCHED: usize = 256;

/// Data in a form that may be held for long.
pub fn detached(data: Bytes) -> Bytes {
    if data.len() < LEAST_SHARED { Bytes::copy_from_slice(&data) } else { data }
}

#[derive(Debug, Default)]
pub struct Receiver {
    /// Segments received without a gap.
    received: u64,
    /// Segments that are known to have been sent.
    known: u64,
    ahead: BTreeMap<u64, Segment>,
    ready: VecDeque<Segment>,
    weight: usize,
    ready_weight: usize,
    ready_bytes: u64,
    consumed_weight: u64,
    complete: bool,
}

impl Receiver {
    pub fn received(&self) -> u64 {
        self.received
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn ready_weight(&self) -> usize {
        self.ready_weight
    }

    pub fn ready_bytes(&self) -> u64 {
        self.ready_bytes
    }

    pub fn consumed_weight(&self) -> u64 {
        self.consumed_weight
    }

    pub fn arrived_weight(&self) -> u64 {
        self.consumed_weight + self.weight as u64
    }

    /// Whether everything up to the end has arrived. Some of it may be unread.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    pub fn has_gap(&self) -> bool {
        !self.complete && self.known > self.received
    }

    /// A wire number wraps at 32 bits; this is the full one nearest to what is expected.
    pub fn expand(&self, wire: u32) -> Option<u64> {
        self.received.checked_add_signed(wire.wrapping_sub(self.received as u32).cast_signed().into())
    }

    pub fn wants(&self, number: u64) -> bool {
        !self.complete && number >= self.received && !self.ahead.contains_key(&number)
    }

    pub fn learn_of(&mut self, sent: u64) {
        self.known = self.known.max(sent);
    }

    pub fn missing(&self) -> impl Iterator<Item = u64> {
        (self.received..self.known).take(SEARCHED).filter(|number| self.wants(*number))
    }

    /// `number` must be one that it [wants](Self::wants).
    pub fn insert(&mut self, number: u64, segment: Segment) {
        self.learn_of(number + 1);
        let segment = self.hold(segment);
        if number > self.received {
            self.ahead.insert(number, segment);
            return;
        }
        let mut next = Some(segment);
        while let Some(segment) = next.filter(|_| !self.complete) {
            self.received += 1;
            self.make_ready(segment);
            next = self.ahead.remove(&self.received);
        }
    }

    /// Takes a segment that has no number.
    pub fn append(&mut self, segment: Segment) {
        let segment = self.hold(segment);
        self.make_ready(segment);
    }

    pub fn pop(&mut self) -> Option<Segment> {
        let segment = self.ready.pop_front()?;
        self.weight -= segment.weight();
        self.ready_weight -= segment.weight();
        self.ready_bytes -= segment.data.len() as u64;
        self.consumed_weight += segment.weight() as u64;
        if self.ready.is_empty() {
            self.ready.shrink_to(4);
        }
        Some(segment)
    }

    fn hold(&mut self, mut segment: Segment) -> Segment {
        segment.data = detached(segment.data);
        self.weight += segment.weight();
        segment
    }

    fn make_ready(&mut self, segment: Segment) {
        self.complete |= segment.end;
        self.ready_weight += segment.weight();
        self.ready_bytes += segment.data.len() as u64;
        self.ready.push_back(segment);
    }
}
