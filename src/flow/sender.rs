//! The sending half: numbers segments, and keeps them until they are acknowledged.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::terms::{INITIAL_WINDOW, Segment};

/// A copy that is on its way is not sent a third time sooner than this.
const LEAST_RESEND_GAP: Duration = Duration::from_millis(30);
/// The rate, in bytes a second, that a window should sustain on a long path.
const WANTED_RATE: f64 = 200e6;
/// A window may be this many times what the path has carried in a round trip. More would only wait in queues.
const HEADROOM: f64 = 3.0;

#[derive(Debug)]
struct Kept {
    segment: Segment,
    sent_at: Instant,
    /// The weight that was in flight once it had been sent.
    flight: usize,
    resent: bool,
}

#[derive(Debug)]
pub struct Sender {
    sent: u64,
    sent_bytes: u64,
    sent_weight: u64,
    limit: u64,
    ended: bool,
    /// The newest segments, so the first has number `sent - kept.len()`.
    kept: VecDeque<Kept>,
    kept_weight: usize,
    least_rtt: Option<Duration>,
    last_rtt: Duration,
    /// The most weight that has lately arrived within the least round trip.
    carried: f64,
}

/// The peer lacks a segment that was not kept.
#[derive(Debug)]
pub struct Gone;

impl Default for Sender {
    fn default() -> Self {
        Self {
            sent: 0,
            sent_bytes: 0,
            sent_weight: 0,
            limit: INITIAL_WINDOW as u64,
            ended: false,
            kept: VecDeque::new(),
            kept_weight: 0,
            least_rtt: None,
            last_rtt: Duration::ZERO,
            carried: 0.0,
        }
    }
}

impl Sender {
    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes
    }

    pub fn has_ended(&self) -> bool {
        self.ended
    }

    pub fn kept_weight(&self) -> usize {
        self.kept_weight
    }

    pub fn unacked(&self) -> usize {
        self.kept.len()
    }

    pub fn rtt(&self) -> Duration {
        self.last_rtt
    }

    pub fn credit(&self) -> usize {
        usize::try_from(self.limit.saturating_sub(self.sent_weight)).unwrap_or(usize::MAX)
    }

    /// What a path of this length could hold, if it were fast. It is 0 until the first answer.
    pub fn path_window(&self) -> u32 {
        (self.least_rtt.unwrap_or_default().as_secs_f64() * WANTED_RATE) as u32
    }

    pub fn wanted_window(&self) -> u32 {
        self.path_window().min((self.carried * HEADROOM) as u32)
    }

    /// Returns the segment's number.
    pub fn push(&mut self, segment: &Segment) -> u64 {
        self.sent_bytes += segment.data.len() as u64;
        self.sent_weight += segment.weight() as u64;
        self.ended |= segment.end;
        self.sent += 1;
        self.sent - 1
    }

    /// Keeps the segment that was pushed last.
    pub fn keep(&mut self, segment: Segment, now: Instant) {
        self.kept_weight += segment.weight();
        self.kept.push_back(Kept { segment, sent_at: now, flight: self.kept_weight, resent: false });
    }

    /// For a peer that will never ask for anything again.
    pub fn forget(&mut self) {
        self.kept = VecDeque::new();
        self.kept_weight = 0;
    }

    pub fn set_limit(&mut self, limit: u64) {
        self.limit = limit;
    }

    /// Returns whether that freed anything.
    pub fn acknowledge(&mut self, received: u64, now: Instant) -> bool {
        let freed = received.min(self.sent).saturating_sub(self.first_kept()) as usize;
        let mut newest = None;
        for kept in self.kept.drain(..freed) {
            self.kept_weight -= kept.segment.weight();
            newest = Some(kept);
        }
        if let Some(kept) = newest.filter(|kept| !kept.resent) {
            let rtt = now.saturating_duration_since(kept.sent_at);
            self.last_rtt = rtt.min(Duration::from_secs(1));
            let least_rtt =
                *self.least_rtt.insert(self.least_rtt.map_or(self.last_rtt, |least| least.min(self.last_rtt)));
            let carried = kept.flight as f64 * least_rtt.div_duration_f64(rtt.max(Duration::from_nanos(1)));
            self.carried = carried.max(self.carried * 0.875);
        }
        if self.kept.is_empty() {
            self.kept.shrink_to(4);
        }
        freed > 0
    }

    /// The segment to send again; `None` if it was never sent, or a copy is still on its way.
    pub fn resend(&mut self, number: u64, now: Instant) -> Result<Option<Segment>, Gone> {
        let index = number.checked_sub(self.first_kept()).ok_or(Gone)?;
        let gap = LEAST_RESEND_GAP.max(self.last_rtt * 2);
        let kept = usize::try_from(index).ok().and_then(|index| self.kept.get_mut(index));
        Ok(kept.filter(|kept| !kept.resent || now >= kept.sent_at + gap).map(|kept| {
            kept.sent_at = now;
            kept.resent = true;
            kept.segment.clone()
        }))
    }

    fn first_kept(&self) -> u64 {
        self.sent - self.kept.len() as u64
    }
}
