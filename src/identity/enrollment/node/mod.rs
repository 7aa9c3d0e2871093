//! The node's side of enrollment: redeeming a token, connecting, and replacing the key.

pub(super) mod folder;
pub(super) mod line;
mod upkeep;

use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use self::folder::{Credentials, Folder, new_key};
use self::line::Line;
use self::upkeep::Upkeep;
use super::token::{Flaw, Token};
use super::{NEW_TOKEN, now, rfc3339};
use crate::config::{Endpoint, NodeEnrollment, SecretSource};
use crate::identity::{DialError, Dialled, off_thread, read_secret};
use crate::limits::lock;
use crate::net::HostPort;

/// What a node tells the gateway about itself.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct NodeReport {
    pub backends: Vec<String>,
    pub labels: Vec<(String, String)>,
}

/// Gives the report as it stands now, or `None` in a process that only calls out.
pub type Reporter = Arc<dyn Fn() -> Option<NodeReport> + Send + Sync>;

pub struct Node {
    folder: Folder,
    /// Overrides the address in the token.
    address: Option<Endpoint>,
    token: Option<SecretSource>,
    reporter: Reporter,
    /// A token that has been turned down, and is not worth another of the gateway's few attempts.
    refused: Mutex<Option<String>>,
}

impl From<Flaw> for DialError {
    fn from(flaw: Flaw) -> Self {
        Self::fatal(flaw.to_string())
    }
}

impl Node {
    pub fn new(settings: &NodeEnrollment, address: Option<Endpoint>, reporter: Reporter) -> Self {
        let folder = Folder(settings.state_dir.clone());
        Self { folder, address, token: settings.token.clone(), reporter, refused: Mutex::default() }
    }

    /// Enrolls first if need be. The connection keeps the certificate fresh by itself.
    pub async fn dial(&self) -> Result<Dialled, DialError> {
        let credentials = self.credentials().await?;
        let address = self.address_or(&credentials.origin.gateway);
        let Line(mut channel) = Line::open(&address, &credentials).await?;
        let (folder, reporter, expires) = (self.folder.clone(), self.reporter.clone(), credentials.expires());
        channel.alongside(|channel| Upkeep { line: Line(channel), folder, reporter, expires }.run());
        Ok(Dialled {
            channel,
            credentials: Vec::new(),
            topic: Some(credentials.identity),
            address: address.to_string(),
        })
    }

    /// Read from the folder, since another process may have renewed it.
    pub fn certificate_expiry(&self) -> Option<SystemTime> {
        Some(self.folder.read().ok()??.own.leaf.not_after)
    }

    /// A token that stays configured after its use is passed over, and a new one enrolls the node again.
    async fn credentials(&self) -> Result<Credentials, DialError> {
        let stored = self.folder.load().await.map_err(DialError::fatal)?;
        let Some(stored) = stored else {
            let token = Token::parse(&self.read_token().await.map_err(DialError::fatal)?)?;
            return self.enroll(&token).await;
        };
        // Removing the token after its use is good practice.
        let Ok(text) = self.read_token().await else { return Ok(stored) };
        if lock(&self.refused).as_ref() == Some(&text) {
            return Ok(stored);
        }
        let outcome = match Token::parse(&text) {
            Ok(token) if token.id == stored.origin.token_id => return Ok(stored),
            Ok(token) => self.enroll(&token).await,
            Err(flaw) => Err(flaw.into()),
        };
        match outcome {
            Err(error) if error.fatal && now() < stored.expires() => {
                tracing::warn!(%error, identity = stored.identity, "going on with the stored identity");
                *lock(&self.refused) = Some(text);
                Ok(stored)
            }
            outcome => outcome,
        }
    }

    async fn read_token(&self) -> Result<String, String> {
        let source = self.token.clone().ok_or_else(|| not_enrolled(&self.folder))?;
        let text = off_thread(move || read_secret(&source)).await;
        text.map_err(|error| format!("gateway.enrollment.token_path: {error}"))
    }

    async fn enroll(&self, token: &Token) -> Result<Credentials, DialError> {
        let locked = self.folder.lock().await.map_err(DialError::fatal)?;
        // Another process on this folder may have redeemed the token while we waited.
        if let Some(stored) = self.folder.load().await?.filter(|stored| stored.origin.token_id == token.id) {
            return Ok(stored);
        }
        let key = locked.pending_key().await.map_err(DialError::fatal)?;
        let credentials = Line::enroll(&self.address_or(&token.address), token, &key).await?;
        locked.save(&credentials).await?;
        tracing::info!(identity = credentials.identity, expires = rfc3339(credentials.expires()), "enrolled");
        Ok(credentials)
    }

    /// Replaces the key, and returns the node's identity.
    ///
    /// The gateway keeps the old key in force until it sees the new one used, which is only after that has been stored.
    /// So whichever of the two is in the folder after a crash works.
    pub async fn rotate(&self) -> Result<String, String> {
        let stored = async || self.folder.load().await?.ok_or_else(|| not_enrolled(&self.folder));
        // Taking the lock would make a folder that is not there.
        let address = self.address_or(&stored().await?.origin.gateway);
        let locked = self.folder.lock().await?;
        let old = stored().await?;
        let certify = async { Line::open(&address, &old).await?.certify(&old.origin, &new_key()?).await };
        let new = certify.await.map_err(|error| format!("the key is unchanged: {error}"))?;
        locked.save(&new).await?;
        Line::open(&address, &new).await.map_err(|error| {
            format!("the new key is stored, but the old one works until the gateway has seen it used: {error}")
        })?;
        Ok(new.identity)
    }

    fn address_or(&self, in_token: &HostPort) -> Endpoint {
        self.address.clone().unwrap_or_else(|| Endpoint::Tcp(in_token.clone()))
    }
}

fn not_enrolled(folder: &Folder) -> String {
    format!(
        "this node is not enrolled: {} holds no identity; {NEW_TOKEN}, and start the node with it in \
         AETHER_ENROLLMENT_TOKEN or gateway.enrollment.token_path",
        folder.0.display()
    )
}
