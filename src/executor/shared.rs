//! What all of the executor's requests and jobs share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use serde_json::{Map, Value};
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::job::Job;
use super::mcp::Servers;
use super::store::Store;
use crate::config;
use crate::context::Context;
use crate::limits::{Places, Slots};
use crate::link::Stream;
use crate::observe::{OrderEvent, OrderNote, OrderStage};
use crate::opening::KnownStamps;

const CHECKED_AT_ONCE: usize = 4;

/// One configuration, with the store that it names.
pub struct Settings {
    pub(super) config: Arc<config::Executor>,
    pub(super) store: Arc<Store>,
}

/// What an order asks of the process as a whole.
pub enum Errand {
    Drain,
    /// The answer is the job's result, or why nothing has changed.
    Configure(Map<String, Value>, oneshot::Sender<Result<Value, String>>),
}

pub struct Shared {
    pub context: Context,
    /// One for each job, up to `max_running`.
    pub running: Arc<Slots>,
    /// One for all that a drain waits for.
    pub work: Arc<Slots>,
    pub requests: Places<Weak<Stream>>,
    /// To check an order takes a thread and a copy of the signers file, and anybody can ask for it.
    pub checking: Arc<Semaphore>,
    /// The orders to pause, resume or stop that have been used, and when each expires.
    pub spent: Mutex<HashMap<blake3::Hash, i64>>,
    pub servers: Servers,
    pub known_stamps: KnownStamps,
    pub errands: mpsc::Sender<Errand>,
}

impl Shared {
    pub fn new(context: Context, errands: mpsc::Sender<Errand>) -> Arc<Self> {
        Arc::new(Self {
            context,
            running: Arc::default(),
            work: Arc::default(),
            requests: Places::default(),
            checking: Arc::new(Semaphore::new(CHECKED_AT_ONCE)),
            spent: Mutex::default(),
            servers: Servers::default(),
            known_stamps: KnownStamps::default(),
            errands,
        })
    }

    pub fn report(&self, note: &OrderNote, stage: OrderStage) {
        self.context.observer.order(&OrderEvent { note, stage });
    }

    pub fn report_end(&self, job: &Job) {
        let status = job.progress().status;
        let stage = OrderStage::Ended {
            state: status.state.name(),
            exit_code: status.exit_code,
            error: status.error.as_deref(),
        };
        self.report(&job.start.note(), stage);
    }
}
