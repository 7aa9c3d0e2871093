//! Keeps small writes from overflowing a gateway's queue: after a burst, what is ready is joined into one frame.
//!
//! Aether queues 64 frames for a connection and drops or reorders the rest, which a stock peer does not notice.

use std::time::Duration;

use bytes::BytesMut;
use tokio::time::Instant;

use super::terms::Segment;

const BURST: u32 = 16;
const SPACING: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub struct Joiner {
    /// When the frames sent so far would all have left, one in each `SPACING`.
    busy_until: Instant,
    held_until: Instant,
    waiting: BytesMut,
    ends: bool,
}

impl Joiner {
    pub fn new(now: Instant) -> Self {
        Self { busy_until: now, held_until: now, waiting: BytesMut::new(), ends: false }
    }

    pub fn hold(&mut self, until: Instant) {
        self.held_until = self.held_until.max(until);
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting.len()
    }

    /// When what waits may leave.
    pub fn deadline(&self) -> Option<Instant> {
        (self.ends || !self.waiting.is_empty()).then_some(self.held_until)
    }

    /// Returns what may leave now.
    pub fn offer(&mut self, segment: Segment, now: Instant) -> Option<Segment> {
        let is_free = self.held_until <= now;
        if is_free && self.deadline().is_none() {
            return Some(segment);
        }
        self.waiting.extend_from_slice(&segment.data);
        self.ends |= segment.end;
        if is_free { self.take() } else { None }
    }

    /// All that waits.
    pub fn take(&mut self) -> Option<Segment> {
        self.deadline()?;
        let data = std::mem::take(&mut self.waiting).freeze();
        Some(Segment { end: std::mem::take(&mut self.ends), ..Segment::of(data) })
    }

    pub fn count_frame(&mut self, now: Instant) {
        self.busy_until = self.busy_until.max(now) + SPACING;
        let lead = self.busy_until - now;
        self.hold(now + lead.saturating_sub(SPACING * (BURST - 1)));
    }
}
