//! Tells a client that has half-closed after its last request from one that has hung up.
//!
//! Both look like the end of input. Only a write shows the difference, since a closed socket answers it with a reset.
//! Every response starts with the same bytes, so while a response is slow to come, those are sent ahead one by one.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::AsyncWrite;
use tokio::time::{Instant, Sleep, sleep};

use super::progress::{Phase, Progress};

const RESPONSE_START: &[u8] = b"HTTP/1.";
const TICK: Duration = Duration::from_millis(250);
/// A response that comes within this many ticks is written in one piece. Each later byte waits twice as long.
const FIRST_PROBE: u32 = 4;
/// Once a response has begun nothing can be sent ahead. Input that ends then is a hang-up if the response is quiet.
const QUIET_TICKS: u32 = 4;

/// The end of a client's input, which is kept from hyper since it would take it for a hang-up.
pub struct EndOfInput {
    timer: Pin<Box<Sleep>>,
    ticks: u32,
    ticks_since_write: u32,
    came_during_response: bool,
    may_send_ahead: bool,
    /// What has been sent ahead, and must be left out when hyper writes it.
    pub sent_ahead: usize,
}

impl EndOfInput {
    /// `is_flushed` says that no earlier response is still being written.
    pub fn new(progress: &Progress, is_flushed: bool) -> Self {
        let came_during_response = progress.phase() == Phase::LastResponse;
        Self {
            timer: Box::pin(sleep(TICK)),
            ticks: 0,
            ticks_since_write: 0,
            came_during_response,
            may_send_ahead: is_flushed && !came_during_response,
            sent_ahead: 0,
        }
    }

    pub fn note_write(&mut self) {
        self.ticks_since_write = 0;
        self.may_send_ahead = false;
    }

    /// Ready once the client turns out to have hung up, or to have left its request unfinished.
    pub fn poll_gone(
        &mut self,
        cx: &mut Context<'_>,
        mut socket: Pin<&mut impl AsyncWrite>,
        progress: &Progress,
        is_flushed: bool,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            self.timer.as_mut().reset(Instant::now() + TICK);
            self.ticks = self.ticks.saturating_add(1);
            self.ticks_since_write = self.ticks_since_write.saturating_add(1);
            let is_quiet = is_flushed && self.ticks_since_write >= QUIET_TICKS;
            if progress.wants_body() || (self.came_during_response && is_quiet) {
                return Poll::Ready(Ok(()));
            }
            let is_due = self.may_send_ahead && self.ticks >= FIRST_PROBE << self.sent_ahead;
            // A write of nothing still reports a reset that has come.
            let probe = RESPONSE_START.get(self.sent_ahead..self.sent_ahead + usize::from(is_due)).unwrap_or_default();
            if let Poll::Ready(sent) = socket.as_mut().poll_write(cx, probe) {
                self.sent_ahead += sent?;
            }
        }
    }
}
