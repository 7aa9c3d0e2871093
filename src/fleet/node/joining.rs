//! Enrolls for the `join` command, which replaces nothing and leaves no process running.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::Node;
use super::credentials::Credentials;
use super::line::Line;
use crate::fleet::facts::Facts;
use crate::fleet::report::{NodeReport, Report};
use crate::fleet::token::Token;
use crate::link::carrier::Choice;
use crate::link::{DialError, Outlook};

/// For how long `join` tries again, as when many hosts join at once and the gateway is busy.
const JOINING_TIME: Duration = Duration::from_secs(5);
const JOINING_PAUSE: Duration = Duration::from_millis(500);

impl Node {
    /// Enrolls a folder that has no identity, or has one from this very token. Returns it once it is on the disk.
    pub async fn join(&self, token: &str, labels: Vec<(String, String)>) -> Result<String, String> {
        let token = Token::parse(token).map_err(|flaw| flaw.to_string())?;
        let deadline = Instant::now() + JOINING_TIME;
        let credentials = loop {
            match self.try_joining(&token).await {
                Err(error) if error.outlook == Outlook::Passing && Instant::now() < deadline => {
                    sleep(JOINING_PAUSE.mul_f64(0.5 + fastrand::f64())).await;
                }
                outcome => break outcome.map_err(|error| error.reason)?,
            }
        };
        // If this fails, the node's first heartbeat makes up for it.
        let _ = timeout(JOINING_TIME, self.introduce(&credentials, labels)).await;
        Ok(credentials.identity)
    }

    /// Tells the gateway its facts and labels, so that it can be selected by them before it has ever run.
    async fn introduce(&self, credentials: &Credentials, labels: Vec<(String, String)>) -> Result<Duration, DialError> {
        let report = Report::new(NodeReport { labels, ..NodeReport::default() }, Facts::of_this_host(None));
        let (mut line, _) =
            Line::open(&self.ways_or(&credentials.origin.gateway), &Choice::default(), credentials).await?;
        line.heartbeat(credentials.expires(), Some(report)).await
    }

    async fn try_joining(&self, token: &Token) -> Result<Credentials, DialError> {
        let folder = &self.wallet.folder;
        let locked = folder.lock().await?;
        match folder.load().await? {
            Some(stored) if stored.origin.token_id == token.id => Ok(stored),
            Some(stored) => Err(Outlook::Final.because(format!(
                "{} holds the identity {}, and join never replaces a file; name another folder with --state-dir",
                folder.0.display(),
                stored.identity
            ))),
            None => {
                let credentials = self.redeem(token, &locked).await?;
                locked.save(&credentials).await?;
                Ok(credentials)
            }
        }
    }
}
