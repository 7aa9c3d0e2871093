//! What the reading and the writing half of one call share.

use std::future::pending;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::line::Line;
use super::visit::{TIME_TO_START, Visit};
use crate::limits::lock;

/// Lets a call that has had its time say so.
const LAST_WORDS: Duration = Duration::from_secs(1);

pub struct Call {
    pub line: Arc<Line>,
    /// When it must have become a session.
    pub deadline: Instant,
    /// Over once it is a session.
    pub(super) visit: Visit,
    cut: CancellationToken,
    blocked_since: Mutex<Option<Instant>>,
}

impl Call {
    pub(super) fn new(line: &Arc<Line>) -> Arc<Self> {
        Arc::new(Self {
            line: line.clone(),
            deadline: Instant::now() + TIME_TO_START,
            visit: Visit::begin(line.lobby()),
            cut: CancellationToken::new(),
            blocked_since: Mutex::default(),
        })
    }

    /// Resets the stream, and lets go of what was being written. gRPC clients see `RESOURCE_EXHAUSTED`.
    pub fn cut(&self) {
        self.cut.cancel();
    }

    /// For how long the peer has taken none of what we have for it.
    pub fn blocked_for(&self) -> Duration {
        lock(&self.blocked_since).map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Each call with `true` starts that time anew.
    pub fn set_blocked(&self, is_blocked: bool) {
        *lock(&self.blocked_since) = is_blocked.then(Instant::now);
    }

    pub(super) async fn must_end(&self) {
        let overstayed = async {
            sleep_until(self.deadline + LAST_WORDS).await;
            if self.visit.is_over() {
                pending().await
            }
        };
        tokio::select! {
            () = self.cut.cancelled() => {}
            () = self.visit.crowded_out() => {}
            () = overstayed => {}
        }
    }
}
