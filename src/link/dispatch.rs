//! Hands each incoming frame to whoever owns its id, and tells the owners of each session's start and end.

use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, timeout};

use super::core::{Link, Status};
use super::echo::Heard;
use super::outbox::Outbox;
use super::table::Sink;
use super::timers::Alarm;
use crate::exchange::{Session, Sorted};
use crate::failure::{Failure, FailureKind};
use crate::limits::lock;
use crate::wire::{Frame, PASSED, WITHDRAWAL, unix_ms};

/// Frames that passed their head may take this much, or an eighth of the budget if that is less.
const MOST_EARLY: usize = 8 << 20;
/// How long a gateway that goes on sending may read nothing.
const UNREAD_LIMIT: Duration = Duration::from_secs(30);

/// The surfaces, as the link sees them. It must not wait.
pub trait Handler: Send + Sync {
    /// Takes a new request or tunnel: it must be claimed or refused before this returns.
    fn opening(&self, opening: Opening);
    /// Takes a frame that belongs to no request or tunnel.
    fn other(&self, frame: Frame);
    fn link_down(&self, failure: &Failure);
    /// Whether the messages on the link are those of sandboxes.
    fn relays_messages(&self) -> bool;
}

/// A request head or a tunnel open from a caller.
pub struct Opening {
    /// Of kind `HttpRequest` or `TunnelOpen`. A gateway wraps the latter in a `TunnelData`, and this is its content.
    pub frame: Frame,
    pub(super) session: Arc<Session>,
    freshness: Result<(), Failure>,
}

impl Opening {
    /// Refuses what the gateway has replayed from its log, if its caller has given up or it may have run already.
    pub fn check_fresh(&self) -> Result<(), Failure> {
        self.freshness.clone()
    }

    pub fn is_stamped(&self) -> bool {
        self.session.stamps
    }
}

impl Link {
    /// Ends every request and tunnel, with a reason that its peer gets too.
    pub fn abort_all(&self, failure: &Failure) {
        for sink in self.sinks() {
            sink.abort(failure);
        }
    }

    fn sinks(&self) -> Vec<Arc<dyn Sink>> {
        lock(&self.table).switchboard.owners().cloned().collect()
    }

    /// Prepares for a stream that is about to be dialled, and returns its outbox.
    pub(super) fn begin_attempt(&self) -> Arc<Outbox> {
        self.echo.begin_session();
        let mut table = lock(&self.table);
        table.switchboard.begin_session();
        table.replays.begin_attempt(unix_ms(SystemTime::now()));
        Arc::new(Outbox::new(&self.budget))
    }

    pub(super) fn went_up(&self, session: Session) {
        let session = Arc::new(session);
        let kept_closes = {
            let mut table = lock(&self.table);
            table.replays.acknowledged(&session, Instant::now());
            table.kept_closes.take()
        };
        for close in kept_closes.into_iter().flatten() {
            self.push(None, close);
        }
        self.status.send_replace(Status::Up(session.clone()));
        self.restate(&session);
        for sink in self.sinks() {
            sink.link_up(&session);
        }
    }

    pub(super) fn went_down(&self, reason: &str, handler: &dyn Handler) {
        self.outbox.load().abandon();
        self.status.send_replace(Status::Down(reason.into()));
        lock(&self.table).kept_closes.get_or_insert_default();
        let failure = FailureKind::Unavailable.because(format!("the link to the gateway was lost: {reason}"));
        for sink in self.sinks() {
            sink.link_down(&failure);
        }
        handler.link_down(&failure);
    }

    /// Returns once a session on a lossy gateway has gone deaf, and says so.
    pub(super) async fn deafness(&self, handler: &dyn Handler) -> String {
        // Among a sandbox's messages we put one of our own only where it is known to be needed.
        let needs_echo = |session: &Arc<Session>| session.is_aether || (session.lossy && !handler.relays_messages());
        let Some(session) = self.session().filter(needs_echo) else { return std::future::pending().await };
        self.echo.deafness(&session.topic, |message| self.push(None, message)).await
    }

    /// Waits while answers are made faster than the gateway takes them, which slows those who ask for them.
    pub(super) async fn keep_pace(&self) -> Result<(), String> {
        let limit = self.budget.total() / 4;
        if self.outbox.load().unpaced_weight() <= limit {
            return Ok(());
        }
        let outbox = self.outbox.load_full();
        let caught_up = timeout(UNREAD_LIMIT, poll_fn(|cx| outbox.poll_unpaced_below(limit, cx))).await;
        caught_up.map_err(|_| format!("the gateway has read too little for {} s", UNREAD_LIMIT.as_secs()))
    }

    pub(super) fn dispatch(self: &Arc<Self>, frame: Frame, handler: &dyn Handler) {
        self.frames_received.fetch_add(1, Relaxed);
        match self.echo.hear(&frame) {
            Heard::Echo => lock(&self.table).replays.end_backlog(),
            Heard::OldEcho => lock(&self.table).replays.note_frame(Instant::now()),
            Heard::Other if frame.kind.is_exchange() || frame.kind == PASSED => self.sort(frame, handler),
            Heard::Other if frame.kind == WITHDRAWAL => {
                self.withdrawn.send_replace(true);
            }
            Heard::Other => {
                lock(&self.table).replays.note_frame(Instant::now());
                handler.other(frame);
            }
        }
    }

    fn sort(self: &Arc<Self>, frame: Frame, handler: &dyn Handler) {
        let session = self.session().unwrap_or_else(|| Arc::new(Session::UNACKNOWLEDGED));
        let now = Instant::now();
        let mut table = lock(&self.table);
        table.replays.note_frame(now);
        let sorted = table.switchboard.sort(frame, &session, now);
        let freshness = match &sorted {
            Sorted::Opening(frame) if table.replays.is_in_backlog() => {
                table.replays.judge(frame, unix_ms(SystemTime::now()), now)
            }
            _ => Ok(()),
        };
        drop(table);
        match sorted {
            Sorted::Deliver(sink, frame) => sink.deliver(frame),
            Sorted::Opening(frame) => handler.opening(Opening { frame, session, freshness }),
            Sorted::Resume(tunnel, resume) => match tunnel.upgrade() {
                Some(tunnel) => tunnel.resume(resume),
                None => self.send_close(None, &resume.refusal()),
            },
            Sorted::Answer(frame) => self.push(None, frame),
            Sorted::Held => self.evict_early(now),
            Sorted::Ignored => {}
        }
    }

    fn evict_early(self: &Arc<Self>, now: Instant) {
        let mut table = lock(&self.table);
        for close in table.switchboard.evict(MOST_EARLY.min(self.budget.total() / 8), now) {
            self.push(None, close);
        }
        table.update_charge();
        if let Some(at) = table.switchboard.deadline() {
            self.timers.ring_by(at, &mut table.alarm, || Arc::downgrade(self) as Weak<dyn Alarm>);
        }
    }
}

impl Alarm for Link {
    fn ring(self: Arc<Self>, now: Instant) {
        self.timers.cancel(&mut lock(&self.table).alarm);
        self.evict_early(now);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::limits::Budget;

    #[tokio::test(start_paused = true)]
    async fn answers_that_pile_up_slow_the_reader_and_none_is_lost() {
        let link = Link::new(Budget::new(1 << 20));
        let outbox = link.begin_attempt();
        link.outbox.store(outbox.clone());
        let refusal = FailureKind::AclDenied.because("no").to_response("id");
        for _ in 0..100_000 {
            link.push(None, refusal.clone());
        }
        assert_eq!(link.keep_pace().now_or_never(), None);
        assert!(link.keep_pace().await.is_err());
        let written = std::iter::from_fn(|| poll_fn(|cx| outbox.poll_pop(cx)).now_or_never()?).count();
        assert_eq!((written, link.keep_pace().await), (100_000, Ok(())));
    }
}
