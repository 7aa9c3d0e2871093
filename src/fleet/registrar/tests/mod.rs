mod clocks;
mod crashes;
mod disks;
mod formats;
mod groups;
mod keys;
mod limits;
mod presence;
mod tokens;

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use futures_util::FutureExt;
use rcgen::{CertificateParams, KeyPair};
use tempfile::TempDir;

use super::record::{OVERLAP, Record, Standing};
use super::*;
use crate::fleet::directory::{Change, Changed, NodeStatus};
use crate::fleet::node::credentials::new_key;
use crate::fleet::protocol::pb;
use crate::wire::as_millis;

const NODE: &str = "sv::db::one";
const TTL: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);
const TERMS: Terms = Terms { ttl: TTL, grace: DAY };

/// A registrar that is called directly, with no network.
struct Desk {
    registrar: Arc<Registrar>,
    folder: TempDir,
    /// How far the registrar's wall clock is ahead, in milliseconds.
    skew: Arc<AtomicI64>,
}

impl Desk {
    fn new() -> Self {
        Self::open(TempDir::new().unwrap(), Arc::default())
    }

    fn open(folder: TempDir, skew: Arc<AtomicI64>) -> Self {
        let shared = skew.clone();
        let clock = Box::new(move || time::now() + shared.load(Relaxed));
        Self {
            registrar: Registrar::with_clock(folder.path().canonicalize().unwrap(), clock, nobody()).unwrap(),
            folder,
            skew,
        }
    }

    fn restart(self) -> Self {
        drop(self.registrar);
        Self::open(self.folder, self.skew)
    }

    fn step_clock_forward(&self, by: Duration) {
        self.skew.fetch_add(as_millis(by), Relaxed);
    }

    fn step_clock_back(&self, by: Duration) {
        self.skew.fetch_sub(as_millis(by), Relaxed);
    }

    /// Moves both clocks. The test's runtime has to be paused.
    async fn wait(&self, time: Duration) {
        self.step_clock_forward(time);
        tokio::time::advance(time).await;
    }

    /// A new session on this connection.
    fn admit(&self, connection: &Pass) -> Result<(), Status> {
        self.registrar.admit(connection, TERMS)
    }

    /// Whether the gateway would now look at all its sessions.
    fn has_news(&self) -> bool {
        self.registrar.changed().now_or_never().is_some()
    }

    fn token(&self, ttl: Duration) -> String {
        plain_token(self.folder.path(), NODE, ttl).unwrap()
    }

    /// As from the address 192.0.2.`host`.
    fn redeem(&self, host: u8, token: &str, key: &KeyPair) -> Result<Arc<Pass>, Status> {
        self.redeem_as(host, token, key, "")
    }

    fn redeem_as(&self, host: u8, token: &str, key: &KeyPair, specifier: &str) -> Result<Arc<Pass>, Status> {
        let signing_request = signing_request(key).into();
        let request = pb::EnrollRequest { token: token.into(), signing_request, specifier: specifier.into() };
        self.registrar.enroll([192, 0, 2, host].into(), &request, TERMS).map(|chain| pass(&chain, key))
    }

    fn enroll(&self, key: &KeyPair) -> Arc<Pass> {
        self.redeem(1, &self.token(TTL), key).unwrap()
    }

    fn certify(&self, connection: &Pass, key: &KeyPair) -> Result<Arc<Pass>, Status> {
        self.registrar.allow_certificate(connection, TERMS)?;
        self.registrar.certify(connection, &signing_request(key), TERMS).map(|chain| pass(&chain, key))
    }

    async fn heartbeat(&self, connection: &Arc<Pass>, report: Option<pb::Report>) -> Duration {
        self.registrar.hello(pb::Versions { oldest: 1, newest: 1 }, Some(connection.clone()), TERMS).await.unwrap();
        let pulse = pb::Pulse { certificate_expires_unix_ms: connection.certified().expires, report };
        let schedule = self.registrar.heartbeat(connection.clone(), pulse, TERMS).await;
        Duration::from_millis(schedule.unwrap().renew_in_ms)
    }

    async fn revoke(&self) -> usize {
        let folder = self.folder.path().to_owned();
        crate::identity::off_thread(move || revoke(&folder)).await.unwrap()
    }

    fn nodes(&self) -> Vec<NodeStatus> {
        nodes(&self.registrar)
    }

    fn database(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.folder.path().join("gateway.db")).unwrap()
    }

    fn events(&self) -> String {
        let query = "SELECT group_concat(event, ' ' ORDER BY number) FROM log";
        self.database().query_one(query, [], |row| row.get(0)).unwrap()
    }
}

fn nobody() -> IsConnected {
    Arc::new(|_| false)
}

fn nodes(registrar: &Registrar) -> Vec<NodeStatus> {
    lock(&registrar.roster).after("").map(|node| node.status(usize::MAX)).collect()
}

fn carry_out(folder: &Path, change: &Change) -> Result<Changed, String> {
    operator::change(folder, &["localhost:1".parse().unwrap()], &operator::Checked::new(change)?)
}

fn token_in(folder: &Path, change: Change) -> Result<String, String> {
    match carry_out(folder, &change)? {
        Changed::Token { text, .. } => Ok(text),
        Changed::Nodes(nodes) => panic!("{nodes:?}"),
    }
}

fn plain_token(folder: &Path, identity: &str, ttl: Duration) -> Result<String, String> {
    let ttl_ms = as_millis(ttl).unsigned_abs();
    token_in(folder, Change::Token { identity: identity.into(), tags: Vec::new(), uses: 1, ttl_ms })
}

/// Returns how many tokens were withdrawn.
fn revoke(folder: &Path) -> Result<usize, String> {
    match carry_out(folder, &Change::Revoke { identity: NODE.into() })? {
        Changed::Nodes(nodes) => Ok(nodes.tokens_withdrawn),
        Changed::Token { id, .. } => panic!("token {id}"),
    }
}

fn key() -> KeyPair {
    new_key().unwrap()
}

fn signing_request(key: &KeyPair) -> Vec<u8> {
    CertificateParams::default().serialize_request(key).unwrap().der().to_vec()
}

/// A new connection with this certificate.
fn pass(chain: &str, key: &KeyPair) -> Arc<Pass> {
    Arc::new(Pass::of(&KeyedChain::from_pem((key.serialize_pem() + chain).as_bytes()).unwrap().leaf))
}

fn record(registrar: &Registrar) -> Record {
    lock(&registrar.roster).get(NODE).unwrap().record.clone()
}

/// Moves every overlap back, as if that much time had passed.
fn age_overlaps(registrar: &Registrar, by: Duration) {
    let age = |member: &mut Member| {
        for (_, until) in &mut member.record.replaced_keys {
            *until -= as_millis(by);
        }
    };
    lock(&registrar.roster).change(NODE, age).unwrap();
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Status>, words: &str) {
    let status = outcome.err().unwrap_or_else(|| panic!("expected a refusal that says {words:?}"));
    assert!(status.message().contains(words), "{status}");
}

#[tokio::test]
async fn both_ends_agree_on_a_version_or_say_who_is_behind() {
    let desk = Desk::new();
    let hello = |oldest, newest| desk.registrar.hello(pb::Versions { oldest, newest }, None, TERMS);
    assert_eq!(hello(1, 7).await.unwrap().version, 1);
    assert_refused(hello(2, 7).await, "versions 2 to 7, and the gateway 1 to 1; upgrade the gateway");
    assert_refused(hello(0, 0).await, "upgrade the node");
}

#[tokio::test]
async fn one_folder_serves_one_gateway_across_its_reloads() {
    let desk = Desk::new();
    let reloaded = Registrar::open(&desk.folder.path().join("."), Some(&desk.registrar), nobody()).unwrap();
    assert!(Arc::ptr_eq(&reloaded, &desk.registrar));
    assert!(Registrar::open(desk.folder.path(), None, nobody()).err().unwrap().contains("another gateway is running"));
}

#[tokio::test]
async fn commands_reach_a_gateway_whose_folder_is_too_deep_for_a_socket() {
    let root = TempDir::new().unwrap();
    let folder = root.path().join("deep".repeat(40));
    let _running = Registrar::open(&folder, None, nobody()).unwrap();
    assert!(crate::identity::off_thread(move || control::ask(&folder)).await.unwrap().is_some());
}
