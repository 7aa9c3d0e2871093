//! The gateway's side of enrollment: its CA, its store, and which nodes it lets in.

mod ca;
mod control;
mod issuing;
pub mod operator;
mod presence;
mod record;
mod roster;
mod service;
mod store;
#[cfg(test)]
mod tests;

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use roster::NodeStatus;
use rustls::RootCertStore;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use self::ca::{Ca, KeyId};
use self::presence::State;
use self::record::{Record, Standing};
use self::roster::Roster;
use self::store::{Store, Tables};
use super::{UnixMs, files, now, time_until};
use crate::config::GatewayEnrollment;
use crate::identity::certificate::{Facts, KeyedChain};
use crate::identity::throttle::Tally;
use crate::limits::lock;
use crate::net::HostPort;

const FAILURES_PER_SOURCE: usize = 5;
const FAILURE_WINDOW: Duration = Duration::from_secs(60);

/// What one connection has proved: that it holds a key which the CA certified for an identity.
#[derive(Debug)]
pub struct Pass {
    identity: String,
    /// The key of its certificate, until it proves the one that has replaced it.
    key: Mutex<KeyId>,
}

impl Pass {
    pub fn of(leaf: &Facts) -> Self {
        Self { identity: leaf.common_name.clone().unwrap_or_default(), key: Mutex::new(leaf.key_digest.into()) }
    }

    fn key(&self) -> KeyId {
        lock(&self.key).clone()
    }
}

/// There is one for each state folder, and it outlives reloads.
pub struct Registrar {
    folder: PathBuf,
    ca: Ca,
    /// Locked before `roster`, and only away from the thread that moves the traffic.
    store: Mutex<Store>,
    roster: Mutex<Roster>,
    failures: Mutex<Tally>,
    changes: Notify,
    /// `changed` has told of every deadline up to this time.
    told_until: AtomicI64,
    _control: AbortOnDropHandle<()>,
    _sole_use: File,
}

impl Registrar {
    /// Takes over `previous` if that serves the same folder.
    pub fn open(folder: &Path, previous: Option<&Arc<Self>>) -> Result<Arc<Self>, String> {
        files::create_folder(folder)?;
        let folder = folder.canonicalize().map_err(files::cannot("open", folder))?;
        if let Some(previous) = previous.filter(|previous| previous.folder == folder) {
            return Ok(previous.clone());
        }
        let sole_use = claim(&folder)?;
        // It listens before it reads, so that a revocation is either read now or announced later.
        let listener = control::listen(&folder)?;
        let store = Store::create(&folder)?;
        let (ca, records) = (store.ca()?, store.records()?);
        files::replace(&folder.join("ca.pem"), &ca.certificate)?;
        Ok(Arc::new_cyclic(|registrar| Self {
            folder,
            ca,
            store: Mutex::new(store),
            roster: Mutex::new(Roster::new(records)),
            failures: Mutex::new(Tally::new(FAILURES_PER_SOURCE, FAILURE_WINDOW)),
            changes: Notify::new(),
            told_until: AtomicI64::new(now()),
            _control: AbortOnDropHandle::new(tokio::spawn(control::serve(listener, registrar.clone()))),
            _sole_use: sole_use,
        }))
    }

    pub fn roots(&self) -> RootCertStore {
        self.ca.roots()
    }

    /// Nodes know the gateway by its CA alone. The names are for other clients.
    pub fn certify_gateway(&self, settings: &GatewayEnrollment, listen: &HostPort) -> Result<KeyedChain, String> {
        let advertised = operator::advertised(settings, listen).host;
        self.ca.certify_gateway([&advertised, "localhost", "127.0.0.1", "::1"].map(str::to_owned).into())
    }

    pub fn admits(&self, pass: &Pass) -> Result<(), Status> {
        self.standing(pass).map(drop)
    }

    fn standing(&self, pass: &Pass) -> Result<Standing, Status> {
        lock(&self.roster).judge(&pass.identity, &pass.key())
    }

    /// Resolves when `admits` may have a new answer.
    pub async fn changed(&self) {
        let deadline = lock(&self.roster).first_deadline_after(self.told_until.load(Relaxed));
        drop(tokio::time::timeout(time_until(deadline.unwrap_or(UnixMs::MAX)), self.changes.notified()).await);
        self.told_until.store(now(), Relaxed);
    }

    pub fn is_healthy(&self, identity: &str) -> bool {
        lock(&self.roster).state(identity).is_none_or(|state| state == State::Online)
    }

    pub fn session_changed(&self, identity: &str, connected: bool) {
        if let Some(presence) = lock(&self.roster).presence(identity) {
            presence.session_changed(connected);
        }
    }

    pub fn nodes(&self) -> Vec<NodeStatus> {
        lock(&self.roster).list()
    }

    /// Takes in what the operator's commands have written.
    fn catch_up(&self) -> Result<(), String> {
        let store = lock(&self.store);
        let records = store.records()?;
        lock(&self.roster).records = records;
        self.changes.notify_one();
        Ok(())
    }

    /// Lets `decide` make a node's new record from its stored one, in one transaction. It writes nothing before it
    /// refuses.
    fn update(
        &self,
        identity: &str,
        decide: impl FnOnce(&Tables, Option<Record>) -> rusqlite::Result<Result<Record, Status>>,
    ) -> Result<(), Status> {
        let mut store = lock(&self.store);
        let stored = store.transact(|tables| {
            let decision = decide(tables, tables.record(identity)?)?;
            decision.iter().try_for_each(|record| tables.put_record(identity, record))?;
            Ok(decision)
        });
        let record = stored.map_err(|error| {
            tracing::error!(identity, error, "cannot store a change to a node");
            Status::unavailable("the gateway cannot use its state; its log says why")
        })??;
        lock(&self.roster).records.insert(identity.to_owned(), record);
        self.changes.notify_one();
        Ok(())
    }
}

/// A second gateway on one folder would not hear of revocations.
fn claim(folder: &Path) -> Result<File, String> {
    let path = folder.join("gateway.lock");
    files::ensure_private(&path)?;
    let file = File::options().write(true).open(&path).map_err(files::cannot("open", &path))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(format!("another gateway is running on {}", folder.display())),
        Err(TryLockError::Error(error)) => Err(files::cannot("lock", &path)(error)),
    }
}
