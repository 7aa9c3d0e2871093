//! The node's side of enrollment: redeeming a token, connecting, and replacing the key.

pub(super) mod credentials;
pub(super) mod folder;
mod joining;
pub(super) mod line;
mod upkeep;
mod wallet;

use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use self::credentials::{Credentials, new_key};
use self::folder::{Folder, Locked};
use self::line::Line;
use self::upkeep::{Upkeep, renew};
use self::wallet::Wallet;
use super::files::FileError;
use super::names::host_name;
use super::report::Reporter;
use super::time::rfc3339;
use super::token::{Flaw, Token};
use crate::config::{Config, NodeEnrollment, SecretSource};
use crate::identity::{off_thread, read_secret};
use crate::limits::lock;
use crate::link::carrier::{Choice, Reached};
use crate::link::{DialError, Dialled, Outlook};
use crate::policy::{GatewayAddress, Ways};

pub struct Node {
    wallet: Arc<Wallet>,
    /// Its addresses, if it has any, override those in the token.
    ways: Ways,
    token: Option<SecretSource>,
    /// Its name in a group. `None` is the host's name.
    specifier: Option<String>,
    reporter: Reporter,
    /// The token as it was last read, for a moment when its file cannot be.
    last_token: Mutex<Option<String>>,
    /// A token that has been turned down, and is not worth another of the gateway's few attempts.
    refused_token: Mutex<Option<String>>,
}

impl From<Flaw> for DialError {
    fn from(flaw: Flaw) -> Self {
        Outlook::Final.because(flaw.to_string())
    }
}

impl From<FileError> for DialError {
    fn from(error: FileError) -> Self {
        let outlook = if error.is_lasting { Outlook::Final } else { Outlook::Passing };
        outlook.because(error.message)
    }
}

impl Node {
    pub fn new(settings: &NodeEnrollment, ways: Ways, reporter: Reporter) -> Self {
        Self {
            wallet: Arc::new(Wallet::new(Folder(settings.state_dir.clone()))),
            ways,
            token: settings.token.clone(),
            specifier: settings.specifier.clone(),
            reporter,
            last_token: Mutex::default(),
            refused_token: Mutex::default(),
        }
    }

    pub fn for_a_command(config: &Config) -> Result<Self, &'static str> {
        let missing = "the file has no gateway.enrollment; run this with the file of an enrolled node";
        let gateway = config.gateway.as_ref().ok_or(missing)?;
        Ok(Self::new(gateway.enrollment.as_ref().ok_or(missing)?, gateway.ways.clone(), Reporter::silent()))
    }

    /// Carries on from the node of an earlier configuration, whose session may still be renewing.
    pub(super) fn succeed(&mut self, previous: &Self) {
        if self.wallet.folder == previous.wallet.folder {
            self.wallet = previous.wallet.clone();
        }
    }

    pub fn certificate_expiry(&self) -> Option<SystemTime> {
        self.wallet.held().map(|held| held.own.leaf.not_after)
    }

    /// Enrolls or renews first if need be. The connection keeps the certificate fresh by itself.
    ///
    /// Once the node has an identity, nothing is final but the gateway's word that it is revoked or replaced.
    pub async fn dial(&self, choice: &Choice) -> Result<Dialled, DialError> {
        let Some(held) = self.wallet.newest().await? else {
            let token = self.read_token().await.map_err(|reason| Outlook::Final.because(reason))?;
            return self.connect(self.enroll(&Token::parse(&token)?).await?, choice).await;
        };
        match self.enroll_again(&held).await {
            Ok(enrolled) => self.connect(enrolled.unwrap_or(held), choice).await,
            Err(failure) => {
                let outcome = self.connect(held, choice).await;
                if outcome.is_ok() || failure.outlook == Outlook::Final {
                    tracing::warn!(error = failure.reason, "the token failed; going on with the stored identity");
                    return outcome;
                }
                // The token may yet bring the node back, whatever has become of its old key.
                Err(failure)
            }
        }
    }

    async fn connect(&self, credentials: Arc<Credentials>, choice: &Choice) -> Result<Dialled, DialError> {
        let ways = self.ways_or(&credentials.origin.gateway);
        let (mut line, way) = match Line::open(&ways, choice, &credentials).await {
            Ok(opened) => opened,
            Err(error) if error.outlook == Outlook::Final && self.has_moved_on_from(&credentials).await => {
                return Err(Outlook::Passing.because(error.reason));
            }
            Err(error) => return Err(error),
        };
        if line.must_renew {
            renew(&mut line, &self.wallet).await?;
        }
        let mut channel = line.channel;
        channel.alongside(|channel| {
            let line = Line { channel, must_renew: false };
            Upkeep { line, wallet: self.wallet.clone(), reporter: self.reporter.clone() }.run()
        });
        let topic = Some(credentials.identity.clone());
        Ok(Dialled { reached: Reached { channel, way }, credentials: Vec::new(), topic })
    }

    /// Whether the folder has, or may have, another key than one that the gateway has refused.
    async fn has_moved_on_from(&self, refused: &Credentials) -> bool {
        match self.wallet.folder.load().await {
            Err(error) if !error.is_lasting => true,
            _ => self.wallet.newest().await.ok().flatten().is_some_and(|newest| !newest.has_the_key_of(refused)),
        }
    }

    /// A token that stays configured after its use is passed over, and a new one enrolls the node again.
    async fn enroll_again(&self, held: &Credentials) -> Result<Option<Arc<Credentials>>, DialError> {
        // Removing the token after its use is good practice.
        let Ok(text) = self.read_token().await else { return Ok(None) };
        if lock(&self.refused_token).as_ref() == Some(&text) {
            return Ok(None);
        }
        let outcome = match Token::parse(&text) {
            Ok(token) if token.id == held.origin.token_id => return Ok(None),
            Ok(token) => self.enroll(&token).await,
            Err(flaw) => Err(flaw.into()),
        };
        if outcome.as_ref().is_err_and(|error| error.outlook == Outlook::Final) {
            *lock(&self.refused_token) = Some(text);
        }
        outcome.map(Some)
    }

    async fn read_token(&self) -> Result<String, String> {
        let source = self.token.clone().ok_or_else(|| self.wallet.not_enrolled())?;
        let read = off_thread(move || read_secret(&source)).await;
        let mut last = lock(&self.last_token);
        match read {
            Ok(text) => Ok(last.insert(text).clone()),
            Err(error) => last.clone().ok_or_else(|| format!("gateway.enrollment.token_path: {error}")),
        }
    }

    async fn enroll(&self, token: &Token) -> Result<Arc<Credentials>, DialError> {
        let locked = self.wallet.folder.lock().await?;
        // Another process on this folder may have redeemed the token while we waited.
        if let Some(stored) = self.wallet.newest().await?.filter(|stored| stored.origin.token_id == token.id) {
            return Ok(stored);
        }
        let credentials = Arc::new(self.redeem(token, &locked).await?);
        self.wallet.keep_enrolled(&locked, credentials.clone()).await;
        tracing::info!(identity = credentials.identity, expires = rfc3339(credentials.expires()), "enrolled");
        Ok(credentials)
    }

    async fn redeem(&self, token: &Token, locked: &Locked) -> Result<Credentials, DialError> {
        let key = locked.pending_key().await?;
        let specifier = self.specifier.clone().unwrap_or_else(host_name);
        Line::enroll(&self.ways_or(&token.addresses), token, &key, specifier).await
    }

    /// Replaces the key, and returns the node's identity.
    ///
    /// The gateway keeps the old key in force until it sees the new one used, which is only after that has been stored.
    /// So whichever of the two is in the folder after a crash works.
    pub async fn rotate(&self) -> Result<String, String> {
        let stored = async || self.wallet.folder.load().await?.ok_or_else(|| self.wallet.not_enrolled());
        // Taking the lock would make a folder that is not there.
        let ways = self.ways_or(&stored().await?.origin.gateway);
        let choice = Choice::default();
        let locked = self.wallet.folder.lock().await?;
        let old = stored().await?;
        let certify = async {
            let (mut line, _) = Line::open(&ways, &choice, &old).await?;
            if line.must_renew {
                line.certify(&old.origin, &old.key).await?;
            }
            line.certify(&old.origin, &new_key()?).await
        };
        let new = certify.await.map_err(|error| format!("the key is unchanged: {error}"))?;
        locked.save(&new).await?;
        Line::open(&ways, &choice, &new).await.map_err(|error| {
            format!("the new key is stored, but the old one works until the gateway has seen it used: {error}")
        })?;
        Ok(new.identity)
    }

    fn ways_or(&self, in_token: &[GatewayAddress]) -> Ways {
        let addresses = if self.ways.addresses.is_empty() { in_token } else { &self.ways.addresses };
        Ways { addresses: addresses.to_vec(), proxy: self.ways.proxy.clone() }
    }
}
