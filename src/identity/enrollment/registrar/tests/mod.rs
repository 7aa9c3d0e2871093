mod crashes;
mod formats;
mod keys;
mod presence;
mod tokens;

use rcgen::{CertificateParams, KeyPair};
use tempfile::TempDir;

use super::*;
use crate::identity::enrollment::node::folder::new_key;
use crate::identity::enrollment::pb;

const NODE: &str = "sv::db::one";
const TTL: Duration = Duration::from_secs(3600);

/// A registrar that is called directly, with no network.
struct Desk {
    registrar: Arc<Registrar>,
    folder: TempDir,
}

impl Desk {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        Self { registrar: Registrar::open(folder.path(), None).unwrap(), folder }
    }

    fn restart(self) -> Self {
        drop(self.registrar);
        Self { registrar: Registrar::open(self.folder.path(), None).unwrap(), folder: self.folder }
    }

    fn token(&self, ttl: Duration) -> String {
        operator::issue_token(self.folder.path(), NODE, &"localhost:1".parse().unwrap(), ttl).unwrap()
    }

    /// As from the address 192.0.2.`host`.
    fn redeem(&self, host: u8, token: &str, key: &KeyPair) -> Result<Arc<Pass>, Status> {
        let request = pb::EnrollRequest { token: token.into(), signing_request: signing_request(key).into() };
        self.registrar.enroll([192, 0, 2, host].into(), &request, TTL).map(|chain| pass(&chain, key))
    }

    fn enroll(&self, key: &KeyPair) -> Arc<Pass> {
        self.redeem(1, &self.token(TTL), key).unwrap()
    }

    fn certify(&self, connection: &Pass, key: &KeyPair) -> Result<Arc<Pass>, Status> {
        self.registrar.certify(connection, &signing_request(key), TTL).map(|chain| pass(&chain, key))
    }

    async fn heartbeat(&self, connection: &Arc<Pass>, report: Option<pb::Report>) -> Duration {
        let pulse = pb::Pulse { certificate_expires_unix_ms: record(&self.registrar).expires, report };
        let schedule = self.registrar.clone().heartbeat(connection.clone(), pulse, TTL).await;
        Duration::from_millis(schedule.unwrap().renew_in_ms)
    }

    async fn revoke(&self) -> usize {
        let folder = self.folder.path().to_owned();
        crate::identity::off_thread(move || operator::revoke(&folder, NODE)).await.unwrap()
    }

    fn database(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.folder.path().join("gateway.db")).unwrap()
    }

    fn events(&self) -> String {
        let query = "SELECT group_concat(event, ' ' ORDER BY number) FROM log";
        self.database().query_one(query, [], |row| row.get(0)).unwrap()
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
    lock(&registrar.roster).records[NODE].clone()
}

/// Moves every overlap back, as if that much time had passed.
fn age_overlaps(registrar: &Registrar, by: Duration) {
    let mut aged = record(registrar);
    aged.replaced_keys.iter_mut().for_each(|(_, until)| *until -= crate::identity::enrollment::as_millis(by));
    registrar.update(NODE, |_, _| Ok(Ok(aged))).unwrap();
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Status>, words: &str) {
    let status = outcome.err().unwrap_or_else(|| panic!("expected a refusal that says {words:?}"));
    assert!(status.message().contains(words), "{status}");
}

#[tokio::test]
async fn both_ends_agree_on_a_version_or_say_who_is_behind() {
    let desk = Desk::new();
    let hello = |oldest, newest| desk.registrar.clone().hello(pb::Versions { oldest, newest }, None);
    assert_eq!(hello(1, 7).await.unwrap().version, 1);
    assert_refused(hello(2, 7).await, "versions 2 to 7, and the gateway 1 to 1; upgrade the gateway");
    assert_refused(hello(0, 0).await, "upgrade the node");
}

#[tokio::test]
async fn one_folder_serves_one_gateway_across_its_reloads() {
    let desk = Desk::new();
    let reloaded = Registrar::open(&desk.folder.path().join("."), Some(&desk.registrar)).unwrap();
    assert!(Arc::ptr_eq(&reloaded, &desk.registrar));
    assert!(Registrar::open(desk.folder.path(), None).err().unwrap().contains("another gateway is running"));
}

#[tokio::test]
async fn commands_reach_a_gateway_whose_folder_is_too_deep_for_a_socket() {
    let root = TempDir::new().unwrap();
    let folder = root.path().join("deep".repeat(40));
    let _running = Registrar::open(&folder, None).unwrap();
    assert!(crate::identity::off_thread(move || control::ask(&folder)).await.unwrap().is_some());
}
