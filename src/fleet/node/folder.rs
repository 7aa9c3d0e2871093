//! The node's state folder. The sidecar, `connect` and `rotate` may all use it at once.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rcgen::KeyPair;
use tokio::time::{Instant, sleep};

use super::credentials::{Credentials, FORMAT, format_of, key_in, new_key};
use crate::fleet::files::{self, FileError, newer_format};
use crate::identity::off_thread;

/// Everything is in one file, so that one rename replaces it all.
const CREDENTIALS: &str = "node.pem";
/// The key of an enrollment whose answer has not been stored yet.
const PENDING_KEY: &str = "enrolling.pem";
const LOCK_PATIENCE: Duration = Duration::from_secs(8);
const LOCK_RETRY: Duration = Duration::from_millis(20);

#[derive(Clone, PartialEq)]
pub struct Folder(pub PathBuf);

impl Folder {
    /// `None` if the node has not enrolled.
    pub fn read(&self) -> Result<Option<Credentials>, FileError> {
        let path = self.0.join(CREDENTIALS);
        let Some(text) = files::read(&path)? else { return Ok(None) };
        let credentials = match format_of(&text) {
            Some(1..=FORMAT) => Credentials::parse(text),
            Some(found) => return Err(newer_format(&path, found, FORMAT)),
            None => Err("there is no line `format:`".to_owned()),
        };
        credentials.map(Some).map_err(|flaw| damaged(&path, &flaw))
    }

    pub async fn load(&self) -> Result<Option<Credentials>, FileError> {
        let folder = self.clone();
        off_thread(move || folder.read()).await
    }

    /// Waits until no other process or task is changing the folder.
    pub async fn lock(&self) -> Result<Locked, FileError> {
        let path = self.0.clone();
        let open = move || {
            files::create_folder(&path)?;
            File::open(&path).map_err(files::cannot("open", &path))
        };
        let file = off_thread(open).await?;
        let deadline = Instant::now() + LOCK_PATIENCE;
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Locked { path: self.0.clone(), _lock: Arc::new(file) }),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => sleep(LOCK_RETRY).await,
                Err(error) => return Err(files::cannot("lock", &self.0)(error.into())),
            }
        }
    }
}

fn damaged(path: &Path, flaw: &str) -> FileError {
    FileError::lasting(format!("{} is damaged ({flaw}); remove it, and enroll with a new token", path.display()))
}

/// The right to change the folder. A write keeps it until it is done, even if its caller is dropped.
#[derive(Clone)]
pub struct Locked {
    path: PathBuf,
    _lock: Arc<File>,
}

impl Locked {
    /// The key to enroll with. It is stored first, so that a crash cannot use up a token and leave nothing.
    pub async fn pending_key(&self) -> Result<KeyPair, FileError> {
        self.change(|folder| {
            let path = folder.join(PENDING_KEY);
            if let Some(text) = files::read(&path)? {
                return key_in(&text).map_err(|flaw| damaged(&path, &flaw));
            }
            let key = new_key().map_err(FileError::lasting)?;
            files::replace(&path, &key.serialize_pem())?;
            Ok(key)
        })
        .await
    }

    pub async fn save(&self, credentials: &Credentials) -> Result<(), FileError> {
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
