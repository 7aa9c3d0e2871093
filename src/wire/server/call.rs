//! What the reading and the writing half of one call share.

use std::future::pending;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::line::Line;
use super::visit::{TIME_TO_START, Visit};
use crate::limits::lock;
use crate::wire::baton::LONGEST_PASSING;

/// Lets a call that has had its time say so.
const LAST_WORDS: Duration = Duration::from_secs(1);
/// How long a peer that has moved may take no byte of what is left for it here.
const LAST_READ: Duration = Duration::from_secs(30);
const LINGERING_STEP: Duration = Duration::from_secs(2);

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

    /// For a call whose session has moved. Keeps its connection until the peer has read the rest and hung up, since
    /// closing it would discard what the kernel holds. The call is cut when this ends or is dropped.
    pub fn linger(self: Arc<Self>) -> impl Future<Output = ()> {
        let kept = (self.line.admit(), self.cut.clone().drop_guard());
        async move {
            let _kept = kept;
            let stalled = async {
                while self.blocked_for() < LAST_READ {
                    // The peer shows its life on the new connection.
                    self.line.hear();
                    sleep(LINGERING_STEP).await;
                }
            };
            let _ = timeout(LONGEST_PASSING, self.line.closed.run_until_cancelled(stalled)).await;
        }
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
