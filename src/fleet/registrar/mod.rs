//! The gateway's side of enrollment: its CA, its store, and which nodes it lets in.

mod administering;
mod admitting;
mod allowance;
mod ca;
mod changes;
mod control;
mod enrolling;
mod found;
mod issuing;
mod member;
pub mod operator;
mod pass;
mod presence;
mod queue;
mod record;
mod refusal;
mod roster;
mod service;
mod store;
#[cfg(test)]
mod tests;

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use rustls::RootCertStore;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use self::ca::Ca;
pub use self::member::Entry;
use self::member::Member;
pub use self::pass::Pass;
use self::queue::Queue;
use self::refusal::Refusal;
use self::roster::Roster;
use self::store::Store;
use super::files;
use super::time::{self, UnixMs};
use crate::config::GatewayEnrollment;
use crate::identity::{KeyedChain, Tally, sha256};
use crate::limits::lock;
use crate::net::HostPort;

const FAILURES_PER_SOURCE: usize = 5;
const FAILURE_WINDOW: Duration = Duration::from_secs(60);
/// How many calls may wait in each queue. Whoever finds it full tries again.
const WAITING_STRANGERS: usize = 64;
const WAITING_NODES: usize = 1024;
const WAITING_OPERATORS: usize = 64;

/// Whether a client has a session under an identity, enrolled or not.
pub type IsConnected = Arc<dyn Fn(&str) -> bool + Send + Sync>;

/// What the configuration says of certificates.
#[derive(Debug, Clone, Copy)]
pub struct Terms {
    pub ttl: Duration,
    /// How long after its expiry one can still be renewed.
    pub grace: Duration,
}

/// There is one for each state folder, and it outlives reloads.
pub struct Registrar {
    folder: PathBuf,
    ca: Ca,
    /// Locked before `roster`, and only away from the thread that moves the traffic.
    store: Mutex<Store>,
    roster: Mutex<Roster>,
    /// The last event in the store's log that the roster has taken in. Locked between the two.
    followed_event: Mutex<i64>,
    /// Apart, so that strangers cannot keep nodes from renewing.
    strangers: Queue,
    nodes: Queue,
    operators: Queue,
    failures: Mutex<Tally>,
    /// The roster has changed.
    changes: Notify,
    /// The wall clock, which a test can step.
    clock: Box<dyn Fn() -> UnixMs + Send + Sync>,
    is_connected: IsConnected,
    _control: AbortOnDropHandle<()>,
    _sole_use: File,
}

impl Registrar {
    /// Takes over `previous` if that serves the same folder.
    pub fn open(folder: &Path, previous: Option<&Arc<Self>>, is_connected: IsConnected) -> Result<Arc<Self>, String> {
        files::create_folder(folder)?;
        let folder = folder.canonicalize().map_err(files::cannot("open", folder))?;
        match previous.filter(|previous| previous.folder == folder) {
            Some(previous) => Ok(previous.clone()),
            None => Self::with_clock(folder, Box::new(time::now), is_connected),
        }
    }

    fn with_clock(
        folder: PathBuf,
        clock: Box<dyn Fn() -> UnixMs + Send + Sync>,
        is_connected: IsConnected,
    ) -> Result<Arc<Self>, String> {
        let sole_use = claim(&folder)?;
        // It listens before it reads, so that a revocation is either read now or announced later.
        let listener = control::listen(&folder)?;
        let mut store = Store::create(&folder)?;
        if let Err(error) = store.upgrade() {
            tracing::warn!(error, "going on with the store's older format, which has no tags or groups");
        }
        let ca = store.ca()?;
        let (nodes, last_event) = store.transact(|tables| Ok((tables.nodes()?, tables.last_event()?)))?;
        publish(&ca, &folder);
        Ok(Arc::new_cyclic(|registrar: &Weak<Self>| Self {
            folder,
            ca,
            store: Mutex::new(store),
            roster: Mutex::new(Roster::new(nodes)),
            followed_event: Mutex::new(last_event),
            strangers: Queue::new(WAITING_STRANGERS),
            nodes: Queue::new(WAITING_NODES),
            operators: Queue::new(WAITING_OPERATORS),
            failures: Mutex::new(Tally::new(FAILURES_PER_SOURCE, FAILURE_WINDOW)),
            changes: Notify::new(),
            clock,
            is_connected,
            _control: AbortOnDropHandle::new(tokio::spawn(control::serve(listener, registrar.clone()))),
            _sole_use: sole_use,
        }))
    }

    pub fn roots(&self) -> Arc<RootCertStore> {
        Arc::new(self.ca.roots())
    }

    /// Nodes know the gateway by its CA alone. The names are for other clients.
    pub fn certify_gateway(&self, settings: &GatewayEnrollment, listen: &HostPort) -> Result<KeyedChain, String> {
        let advertised = operator::advertised(settings, listen);
        let advertised = advertised.iter().filter_map(|address| Some(address.host_port()?.host.as_str()));
        self.ca.certify_gateway(advertised.chain(["localhost", "127.0.0.1", "::1"]).map(str::to_owned).collect())
    }

    /// Something that only this gateway knows, and that outlasts its restarts.
    pub fn secret(&self) -> [u8; 32] {
        sha256(self.ca.key().serialized_der())
    }

    fn now(&self) -> UnixMs {
        (self.clock)()
    }

    /// Changes one node in memory.
    fn change<T>(&self, identity: &str, act: impl FnOnce(&mut Member) -> Result<T, Refusal>) -> Result<T, Status> {
        let outcome = lock(&self.roster).change(identity, act).flatten();
        self.changes.notify_one();
        outcome.map_err(|refusal| refusal.of(identity))
    }
}

/// The copy is for other programs, so a full disk is no reason not to start.
fn publish(ca: &Ca, folder: &Path) {
    let path = folder.join("ca.pem");
    if files::read(&path).ok().flatten().as_ref() != Some(&ca.certificate)
        && let Err(error) = files::replace(&path, &ca.certificate)
    {
        tracing::warn!(%error, "cannot make a copy of the CA's certificate");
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
        Err(TryLockError::Error(error)) => Err(files::cannot("lock", &path)(error).into()),
    }
}
