//! A node's credentials in memory, so that no trouble with its folder can cost it its way in.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use tokio::sync::Mutex;

use super::credentials::Credentials;
use super::folder::{Folder, Locked};
use crate::fleet::files::FileError;
use crate::fleet::protocol::NEW_TOKEN;

/// What another process writes to the folder wins. Until then, what this one holds does.
pub struct Wallet {
    pub folder: Folder,
    /// Changed only with `disk` locked.
    held: ArcSwapOption<Credentials>,
    disk: Mutex<Disk>,
}

#[derive(Default)]
struct Disk {
    /// The file as we last read or wrote it. `None` if it was missing.
    text: Option<String>,
    /// What is held is still to be written.
    is_behind: bool,
}

impl Wallet {
    pub fn new(folder: Folder) -> Self {
        Self { folder, held: ArcSwapOption::empty(), disk: Mutex::default() }
    }

    pub fn held(&self) -> Option<Arc<Credentials>> {
        self.held.load_full()
    }

    /// The newest credentials. `None` if the node has not enrolled. It fails only while nothing is held.
    pub async fn newest(&self) -> Result<Option<Arc<Credentials>>, FileError> {
        match self.follow_folder(&mut *self.disk.lock().await).await {
            Err(error) if self.held().is_none() => return Err(error),
            Err(error) => tracing::warn!(%error, "going on with the certificate in memory"),
            Ok(()) => {}
        }
        Ok(self.held())
    }

    async fn follow_folder(&self, disk: &mut Disk) -> Result<(), FileError> {
        let stored = self.folder.load().await?;
        let text = stored.as_ref().map(|stored| stored.text.clone());
        if text != disk.text {
            *disk = Disk { text, is_behind: false };
            if let Some(stored) = stored {
                self.held.store(Some(Arc::new(stored)));
            }
        }
        Ok(())
    }

    /// Holds a new identity, and writes it if it can.
    pub async fn keep_enrolled(&self, locked: &Locked, credentials: Arc<Credentials>) {
        let mut disk = self.disk.lock().await;
        self.held.store(Some(credentials));
        disk.is_behind = true;
        if let Err(error) = self.write(locked, &mut disk).await {
            tracing::warn!(%error, "going on with the certificate in memory");
        }
    }

    /// Holds a new certificate, unless its key has been replaced meanwhile. `flush` writes it.
    pub async fn keep_renewed(&self, credentials: Credentials) {
        let mut disk = self.disk.lock().await;
        if self.held().is_some_and(|held| held.has_the_key_of(&credentials)) {
            self.held.store(Some(Arc::new(credentials)));
            // A file that the operator has removed stays removed.
            disk.is_behind |= disk.text.is_some();
        }
    }

    /// Writes what is held, if the folder lacks it.
    pub async fn flush(&self) -> Result<(), FileError> {
        if !self.disk.lock().await.is_behind {
            return Ok(());
        }
        let locked = self.folder.lock().await?;
        let mut disk = self.disk.lock().await;
        self.follow_folder(&mut disk).await?;
        self.write(&locked, &mut disk).await
    }

    async fn write(&self, locked: &Locked, disk: &mut Disk) -> Result<(), FileError> {
        if let Some(held) = self.held().filter(|_| disk.is_behind) {
            locked.save(&held).await?;
            *disk = Disk { text: Some(held.text.clone()), is_behind: false };
        }
        Ok(())
    }

    pub fn not_enrolled(&self) -> String {
        format!(
            "this node is not enrolled: {} holds no identity; {NEW_TOKEN}, and start the node with it in \
             AETHER_ENROLLMENT_TOKEN or gateway.enrollment.token_path",
            self.folder.0.display()
        )
    }
}
