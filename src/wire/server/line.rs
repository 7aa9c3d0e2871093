//! What the tasks of one connection share: whether it is welcome, whether it is alive, and what it has left unread.

use std::future::pending;
use std::io;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use h2::{Ping, PingPong};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::visit::{TIME_TO_START, Visit};
use crate::limits::{Claim, Lobby, Portion, Slot, Slots, lock};

/// What h2 keeps for a frame besides its payload.
pub const FRAME_COST: usize = 256;
/// h2 never gives back the places that it has made for unread frames.
const MOST_UNREAD_FRAMES: usize = 1024;
/// The buffers of TLS and of HTTP/2.
const BUFFERS: usize = 40 << 10;
/// What a connection may send before its first session.
const MOST_FROM_A_STRANGER: usize = 256 << 10;
/// The silence after which we ping, and how much more of it ends the connection.
const PING_INTERVAL: Duration = Duration::from_secs(12);
const PING_TIMEOUT: Duration = Duration::from_secs(10);
const PROBE_TIME: Duration = Duration::from_secs(3);
const PROBE_STEP: Duration = Duration::from_millis(20);

/// Why we closed a connection.
#[derive(Debug, thiserror::Error)]
pub enum Closing {
    #[error("it had no session for {} s", TIME_TO_START.as_secs())]
    NoSession,
    #[error("it was the oldest of too many connections without a session")]
    Crowded,
    #[error("it did not answer a ping")]
    Silent,
    #[error(transparent)]
    Failed(#[from] h2::Error),
}

pub struct Line {
    lobby: Arc<Lobby>,
    unread_by_all: Portion,
    admitted_lines: Arc<Slots>,
    sessions: watch::Sender<usize>,
    visit: Visit,
    wants_ping: Notify,
    is_to_move: Notify,
    pub(super) closed: CancellationToken,
    state: Mutex<State>,
}

struct State {
    standing: Standing,
    /// What it has sent so far, until its first session.
    sent_as_stranger: Option<usize>,
    last_heard: Instant,
    /// Calls that have not read all that h2 has for them.
    behind: usize,
    /// An upper bound on what h2 holds for those calls.
    unread: Claim,
    unread_frames: usize,
    /// The connection's task, while we leave its socket unread.
    stopped: Option<Waker>,
}

enum Standing {
    Visiting { since: Instant },
    Admitted { _place: Option<Slot> },
}

/// Counts as a session of its connection until it is dropped.
pub struct Admitted(Arc<Line>);

impl Line {
    pub(super) fn new(lobby: &Arc<Lobby>, unread_by_all: &Portion, admitted_lines: &Arc<Slots>) -> Arc<Self> {
        let now = Instant::now();
        let state = State {
            standing: Standing::Visiting { since: now },
            sent_as_stranger: Some(0),
            last_heard: now,
            behind: 0,
            unread: unread_by_all.claim(0),
            unread_frames: 0,
            stopped: None,
        };
        Arc::new(Self {
            lobby: lobby.clone(),
            unread_by_all: unread_by_all.clone(),
            admitted_lines: admitted_lines.clone(),
            sessions: watch::Sender::new(0),
            visit: Visit::begin(lobby),
            wants_ping: Notify::new(),
            is_to_move: Notify::new(),
            closed: CancellationToken::new(),
            state: Mutex::new(state),
        })
    }

    /// Call it before the connection gets any buffers.
    pub fn begin(&self) {
        self.visit.add(BUFFERS);
    }

    /// Counts what a carrier below HTTP/2 has taken in, and may keep, while the connection is a stranger.
    pub fn hold(&self, bytes: usize) {
        if let Some(sent) = lock(&self.state).sent_as_stranger.as_mut().filter(|sent| **sent <= MOST_FROM_A_STRANGER) {
            *sent += bytes;
            self.visit.add(bytes);
        }
    }

    /// Sends a GOAWAY, which asks the peer to go on with a new connection.
    pub fn ask_to_move(&self) {
        self.is_to_move.notify_one();
    }

    pub(super) async fn asked_to_move(&self) {
        self.is_to_move.notified().await;
    }

    /// The peer has shown life beside HTTP/2.
    pub(super) fn hear(&self) {
        lock(&self.state).last_heard = Instant::now();
    }

    /// Runs `work`, unless the connection has to go first.
    pub async fn while_welcome<T>(&self, work: impl Future<Output = T>) -> Result<T, Closing> {
        tokio::select! {
            done = work => Ok(done),
            closing = self.unwelcome() => Err(closing),
        }
    }

    pub fn has_sessions(&self) -> bool {
        *self.sessions.borrow() > 0
    }

    /// Pings the peer, and says whether it then stays silent for 3 s.
    pub async fn is_gone(&self) -> bool {
        let asked = Instant::now();
        self.wants_ping.notify_one();
        while self.last_heard() <= asked && asked.elapsed() < PROBE_TIME {
            sleep(PROBE_STEP).await;
        }
        self.last_heard() <= asked
    }

    pub(super) fn lobby(&self) -> &Arc<Lobby> {
        &self.lobby
    }

    pub(super) fn admit(self: &Arc<Self>) -> Admitted {
        let mut state = lock(&self.state);
        state.standing = Standing::Admitted { _place: self.admitted_lines.take(usize::MAX) };
        state.sent_as_stranger = None;
        self.sessions.send_modify(|sessions| *sessions += 1);
        self.visit.end();
        Admitted(self.clone())
    }

    pub(super) async fn admitted(&self) {
        let _ = self.sessions.subscribe().wait_for(|sessions| *sessions > 0).await;
    }

    pub(super) async fn unwelcome(&self) -> Closing {
        let overstayed = async {
            let mut sessions = self.sessions.subscribe();
            loop {
                let visiting_since = match lock(&self.state).standing {
                    Standing::Visiting { since } => Some(since),
                    Standing::Admitted { .. } => None,
                };
                match visiting_since {
                    Some(since) if timeout_at(since + TIME_TO_START, sessions.changed()).await.is_err() => return,
                    Some(_) => {}
                    None => _ = sessions.changed().await,
                }
            }
        };
        tokio::select! {
            () = overstayed => Closing::NoSession,
            () = self.visit.crowded_out() => Closing::Crowded,
        }
    }

    /// Pings whenever the peer has been quiet, and returns if it then says nothing at all.
    pub(super) async fn fallen_silent(&self, pings: Option<PingPong>) {
        let Some(mut pings) = pings else { return pending().await };
        loop {
            let is_wanted = timeout_at(self.last_heard() + PING_INTERVAL, self.wants_ping.notified()).await.is_ok();
            if !is_wanted && self.last_heard().elapsed() < PING_INTERVAL {
                continue;
            }
            let mut pong = pin!(pings.ping(Ping::opaque()));
            let mut due = Instant::now() + PING_TIMEOUT;
            // On a slow path the ping waits behind data, so any sign of life counts.
            loop {
                match timeout_at(due, &mut pong).await {
                    Ok(Ok(_)) => break,
                    Err(_) if self.last_heard() + PING_TIMEOUT > due => due = self.last_heard() + PING_TIMEOUT,
                    _ => return,
                }
            }
        }
    }

    /// A peer that we do not read cannot be called silent.
    fn last_heard(&self) -> Instant {
        let state = lock(&self.state);
        if state.stopped.is_some() { Instant::now() } else { state.last_heard }
    }

    /// Ready while the socket may be read. What is not read stays with the kernel, and TCP pushes back.
    pub(super) fn poll_room(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = lock(&self.state);
        let is_full = || state.unread_frames >= MOST_UNREAD_FRAMES || !self.unread_by_all.has_room_for(1);
        if state.behind > 0 && state.unread.bytes() > 0 && is_full() {
            state.stopped = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    pub(super) fn heard(&self, bytes: usize, frames: usize) -> io::Result<()> {
        let weight = bytes + frames * FRAME_COST;
        let mut state = lock(&self.state);
        state.last_heard = Instant::now();
        if state.behind > 0 {
            state.unread.add(weight);
            state.unread_frames += frames;
        }
        if let Some(sent) = &mut state.sent_as_stranger {
            *sent += weight;
            if *sent > MOST_FROM_A_STRANGER {
                return Err(io::Error::other("it sent too much without starting a session"));
            }
            self.visit.add(weight);
        }
        Ok(())
    }

    /// A call that was waiting for data has got some, and may now leave more unread.
    pub(super) fn fall_behind(&self) {
        lock(&self.state).behind += 1;
    }

    /// A call that is behind has taken a frame from h2.
    pub(super) fn taken(&self, bytes: usize) {
        let mut state = lock(&self.state);
        state.unread.subtract(bytes + FRAME_COST);
        state.unread_frames = state.unread_frames.saturating_sub(1);
        state.read_on();
    }

    pub(super) fn catch_up(&self) {
        let mut state = lock(&self.state);
        state.behind -= 1;
        if state.behind == 0 {
            state.unread.set(0);
            state.unread_frames = 0;
            state.read_on();
        }
    }
}

impl State {
    fn read_on(&mut self) {
        if let Some(connection) = self.stopped.take() {
            self.last_heard = Instant::now();
            connection.wake();
        }
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        let line = &self.0;
        let mut state = lock(&line.state);
        line.sessions.send_modify(|sessions| *sessions -= 1);
        if !line.has_sessions() {
            line.visit.add(BUFFERS);
            state.standing = Standing::Visiting { since: Instant::now() };
        }
    }
}
