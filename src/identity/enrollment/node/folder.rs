//! The node's state folder. The sidecar, `connect` and `rotate` may all use it at once.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rcgen::KeyPair;
use tokio::time::{Instant, sleep};

use crate::identity::certificate::{Facts, KeyedChain};
use crate::identity::enrollment::{UnixMs, files, newer_format, unix_ms};
use crate::identity::{off_thread, random};
use crate::net::HostPort;

/// Everything is in one file, so that one rename replaces it all. PEM readers skip the lines before the first block.
const CREDENTIALS: &str = "node.pem";
/// The key of an enrollment whose answer has not been stored yet.
const PENDING_KEY: &str = "enrolling.pem";
const FORMAT: i64 = 1;
const LOCK_PATIENCE: Duration = Duration::from_secs(8);
const LOCK_RETRY: Duration = Duration::from_millis(20);

/// What precedes the seed in PKCS#8 version 1 (RFC 8410). ring writes version 2, which not every tool reads.
const ED25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub fn new_key() -> Result<KeyPair, String> {
    KeyPair::try_from([ED25519_PKCS8, &random::<32>()].concat()).map_err(|error| format!("cannot make a key: {error}"))
}

/// Where a node's identity came from.
#[derive(Clone)]
pub struct Origin {
    pub gateway: HostPort,
    pub token_id: String,
}

/// All that an enrolled node has.
pub struct Credentials {
    pub origin: Origin,
    pub identity: String,
    pub key: KeyPair,
    pub own: KeyedChain,
    pub ca_key: Vec<u8>,
    text: String,
}

impl Credentials {
    /// `certificates` are the node's and the CA's, as PEM.
    pub fn new(origin: &Origin, key: &KeyPair, certificates: &str) -> Result<Self, String> {
        let Origin { gateway, token_id } = origin;
        let key = key.serialize_pem();
        Self::parse(format!("format: {FORMAT}\ngateway: {gateway}\ntoken: {token_id}\n{key}{certificates}"))
    }

    fn parse(text: String) -> Result<Self, String> {
        let required = |name| field(&text, name).ok_or_else(|| format!("there is no line `{name}:`"));
        let origin = Origin { gateway: required("gateway")?.parse()?, token_id: required("token")?.to_owned() };
        let own = KeyedChain::from_pem(text.as_bytes())?;
        let ca = Facts::of(own.signer.cert.get(1).ok_or("the CA's certificate is missing")?)?;
        let identity = own.leaf.common_name.clone().ok_or("the certificate names no identity")?;
        Ok(Self { origin, identity, key: key_in(&text)?, own, ca_key: ca.public_key, text })
    }

    pub fn expires(&self) -> UnixMs {
        unix_ms(self.own.leaf.not_after)
    }
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim)
}

fn key_in(text: &str) -> Result<KeyPair, String> {
    KeyPair::from_pem(text).map_err(|_| "it does not start with a well-formed private key".to_owned())
}

#[derive(Clone)]
pub struct Folder(pub PathBuf);

impl Folder {
    /// `None` if the node has not enrolled.
    pub fn read(&self) -> Result<Option<Credentials>, String> {
        let path = self.0.join(CREDENTIALS);
        let Some(text) = files::read(&path)? else { return Ok(None) };
        let credentials = match field(&text, "format").and_then(|format| format.parse().ok()) {
            Some(FORMAT) => Credentials::parse(text),
            Some(found) => return Err(newer_format(&path, found, FORMAT)),
            None => Err("there is no line `format:`".to_owned()),
        };
        credentials.map(Some).map_err(|flaw| damaged(&path, &flaw))
    }

    pub async fn load(&self) -> Result<Option<Credentials>, String> {
        let folder = self.clone();
        off_thread(move || folder.read()).await
    }

    /// Waits until no other process or task is changing the folder.
    pub async fn lock(&self) -> Result<Locked, String> {
        let path = self.0.clone();
        let open =
            move || files::create_folder(&path).and_then(|()| File::open(&path).map_err(files::cannot("open", &path)));
        let (file, deadline) = (off_thread(open).await?, Instant::now() + LOCK_PATIENCE);
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Locked { path: self.0.clone(), _lock: Arc::new(file) }),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => sleep(LOCK_RETRY).await,
                Err(error) => return Err(files::cannot("lock", &self.0)(error.into())),
            }
        }
    }
}

fn damaged(path: &Path, flaw: &str) -> String {
    format!("{} is damaged ({flaw}); remove it, and enroll with a new token", path.display())
}

/// The right to change the folder. A write keeps it until it is done, even if its caller is dropped.
#[derive(Clone)]
pub struct Locked {
    path: PathBuf,
    _lock: Arc<File>,
}

impl Locked {
    /// The key to enroll with. It is stored first, so that a crash cannot use up a token and leave nothing.
    pub async fn pending_key(&self) -> Result<KeyPair, String> {
        self.change(|folder| {
            let path = folder.join(PENDING_KEY);
            match files::read(&path)? {
                Some(text) => key_in(&text).map_err(|flaw| damaged(&path, &flaw)),
                None => new_key().and_then(|key| files::replace(&path, &key.serialize_pem()).map(|()| key)),
            }
        })
        .await
    }

    pub async fn save(&self, credentials: &Credentials) -> Result<(), String> {
        let text = credentials.text.clone();
        self.change(move |folder| {
            files::replace(&folder.join(CREDENTIALS), &text)?;
            let pending = folder.join(PENDING_KEY);
            files::remove(&pending).map_err(files::cannot("remove", &pending))
        })
        .await
    }

    async fn change<T: Send + 'static>(&self, work: impl FnOnce(&Path) -> T + Send + 'static) -> T {
        let locked = Arc::new(self.clone());
        off_thread(move || work(&locked.path)).await
    }
}
