//! A job in memory: how it stands, what is wanted of it, and which keys may follow it up.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use super::readers::Readers;
use super::record::{End, Record, Start};
use crate::limits::lock;
use crate::orders::{Piece, State, Status};

/// From SIGTERM to SIGKILL.
const GRACE: Duration = Duration::from_secs(5);
/// Beyond so many, a new key takes the place of one that has sent no input.
const MAX_HOLDERS: usize = 32;

#[derive(Clone)]
pub struct Progress {
    pub status: Status,
    /// Its program has started, or whatever else could fail at once has not.
    pub is_under_way: bool,
    /// So much of the output file is whole events.
    pub output_bytes: u64,
    pub ended_unix_ms: Option<i64>,
}

/// What is wanted of a job. Its own task carries that out.
#[derive(Clone, PartialEq)]
pub enum Aim {
    Run,
    Pause,
    End { status: Status, kill_at: Instant },
}

/// Who has signed an order, and for whom.
#[derive(Clone, PartialEq)]
pub struct Owner {
    pub signer_key: String,
    pub user: Option<String>,
}

/// A key that an order has named for follow-ups.
pub struct Holder {
    pub key: String,
    pub owner: Owner,
    /// How many pieces of its input the job has had.
    pub pieces: watch::Sender<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum InletKind {
    Pipe,
    Terminal,
    Upload,
}

/// Where a job's input goes.
#[derive(Clone)]
pub struct Inlet {
    pub kind: InletKind,
    pub pieces: mpsc::Sender<Piece>,
    /// How many bytes of an upload have gone in.
    pub uploaded: Arc<Mutex<u64>>,
}

pub struct Job {
    pub start: Start,
    pub record: Record,
    pub readers: Readers,
    progress: watch::Sender<Progress>,
    aim: watch::Sender<Aim>,
    /// When the last of the orders for it expires.
    expires_unix_ms: AtomicI64,
    holders: Mutex<Vec<Arc<Holder>>>,
    inlet: Mutex<Option<Inlet>>,
}

impl Job {
    pub fn new(start: Start, record: Record, inlet: Option<Inlet>) -> Arc<Self> {
        let progress =
            Progress { status: State::Running.into(), is_under_way: false, output_bytes: 0, ended_unix_ms: None };
        let job = Self {
            progress: watch::Sender::new(progress),
            aim: watch::Sender::new(Aim::Run),
            expires_unix_ms: start.expires_unix_ms.into(),
            readers: Readers::default(),
            holders: Mutex::default(),
            inlet: Mutex::new(inlet),
            start,
            record,
        };
        if let Some(key) = &job.start.key {
            job.add_holder(key, job.owner());
        }
        Arc::new(job)
    }

    pub fn owner(&self) -> Owner {
        Owner { signer_key: self.start.signer_key.clone(), user: self.start.user.clone() }
    }

    pub fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    pub fn watch(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    /// Waits until `check` holds, or the job is over.
    pub async fn until(&self, check: impl Fn(&Progress) -> bool) -> Status {
        // The sender is our own, so the wait cannot fail.
        let _ = self.watch().wait_for(|progress| check(progress) || progress.status.state.is_over()).await;
        self.progress().status
    }

    pub fn set_under_way(&self) {
        self.progress.send_modify(|progress| progress.is_under_way = true);
    }

    pub fn set_state(&self, state: State) {
        self.progress.send_modify(|progress| progress.status = state.into());
    }

    pub fn set_output_bytes(&self, bytes: u64) {
        self.progress.send_modify(|progress| progress.output_bytes = bytes);
    }

    pub fn set_ended(&self, End { status, output_bytes, ended_unix_ms }: End) {
        *lock(&self.inlet) = None;
        self.progress.send_replace(Progress {
            status,
            is_under_way: true,
            output_bytes,
            ended_unix_ms: Some(ended_unix_ms),
        });
    }

    pub fn aims(&self) -> watch::Receiver<Aim> {
        self.aim.subscribe()
    }

    /// A job that is ending is neither paused nor resumed.
    pub fn set_paused(&self, is_paused: bool) {
        self.aim.send_modify(|aim| {
            if !matches!(aim, Aim::End { .. }) {
                *aim = if is_paused { Aim::Pause } else { Aim::Run };
            }
        });
    }

    /// Has it end with this status.
    pub fn cut(&self, status: Status) {
        self.cut_within(status, GRACE);
    }

    /// The first status counts, and the earliest deadline.
    pub fn cut_within(&self, status: Status, grace: Duration) {
        let deadline = Instant::now() + grace;
        self.aim.send_modify(|aim| match aim {
            Aim::End { kill_at, .. } => *kill_at = deadline.min(*kill_at),
            Aim::Run | Aim::Pause => *aim = Aim::End { status, kill_at: deadline },
        });
    }

    /// The status that it is to end with, once it has been cut.
    pub fn cut_status(&self) -> Option<Status> {
        match &*self.aim.borrow() {
            Aim::End { status, .. } => Some(status.clone()),
            Aim::Run | Aim::Pause => None,
        }
    }

    pub async fn until_cut(&self) -> Status {
        let mut aims = self.aims();
        loop {
            if let Some(status) = self.cut_status() {
                return status;
            }
            let _ = aims.changed().await;
        }
    }

    pub fn expires_unix_ms(&self) -> i64 {
        self.expires_unix_ms.load(Relaxed)
    }

    /// Notes another order for the same job, which keeps the record until that one has expired too.
    pub fn ordered_again(&self, expires_unix_ms: i64) {
        self.expires_unix_ms.fetch_max(expires_unix_ms, Relaxed);
    }

    pub fn add_holder(&self, key: &str, owner: Owner) {
        let mut holders = lock(&self.holders);
        if holders.iter().any(|holder| holder.key == key) {
            return;
        }
        // To forget one that has sent input would let that input be sent again.
        let is_idle = |holder: &Arc<Holder>| *holder.pieces.borrow() == 0 && !self.was_started_by(&holder.key);
        if holders.len() >= MAX_HOLDERS
            && let Some(oldest) = holders.iter().position(is_idle)
        {
            holders.remove(oldest);
        }
        holders.push(Arc::new(Holder { key: key.to_owned(), owner, pieces: watch::Sender::new(0) }));
    }

    pub fn holder(&self, key: &str) -> Option<Arc<Holder>> {
        lock(&self.holders).iter().find(|holder| holder.key == key).cloned()
    }

    pub fn was_started_by(&self, key: &str) -> bool {
        self.start.key.as_deref() == Some(key)
    }

    pub fn inlet(&self) -> Option<Inlet> {
        lock(&self.inlet).clone()
    }
}
