//! Where the link leads, and what it needs from whoever holds the credentials.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use tonic::Status;

use super::carrier::{Choice, Reached, Unreached};
use crate::config::Service;
use crate::policy::Ways;
use crate::wire::Frame;

pub type Frames = BoxStream<'static, Result<Frame, Status>>;

#[derive(Clone)]
pub enum Route {
    Network(Arc<dyn Dialler>),
    /// The embedded gateway: it takes our frames and gives its own.
    Memory(Arc<dyn Fn(Frames) -> Frames + Send + Sync>),
}

/// What the next connect uses.
#[derive(Clone)]
pub struct Settings {
    pub route: Route,
    /// Where the route leads, if the file says.
    pub ways: Option<Ways>,
    pub service: Service,
    /// How long running work may keep a session that these settings no longer describe.
    pub patience: Duration,
    /// Only calls out, beside the sidecar that holds the identity.
    pub guest: bool,
    /// A sandbox could carry out a pool task, so the gateway may assign some.
    pub takes_tasks: bool,
}

impl Settings {
    pub(super) fn describes_same_session(&self, other: &Self) -> bool {
        self.service == other.service && self.ways == other.ways
    }
}

/// Makes connections to one gateway.
pub trait Dialler: Send + Sync {
    /// Connects with the credentials and certificates as they stand now.
    fn dial<'a>(&'a self, choice: &'a Choice) -> BoxFuture<'a, Result<Dialled, DialError>>;

    /// Words for the end of a session, if the dialler knows its cause and that it may pass.
    fn explain(&self, status: &Status) -> Option<String>;

    fn is_plaintext(&self) -> bool;
}

/// A connection to the gateway, and what to say on it.
pub struct Dialled {
    pub reached: Reached,
    /// For `InitConnection.credentials`.
    pub credentials: Vec<(String, String)>,
    /// The identity, when enrollment fixes it.
    pub topic: Option<String>,
}

/// Why there is no session, or none any more.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{reason}")]
pub struct DialError {
    pub reason: String,
    pub outlook: Outlook,
}

/// What to expect from trying again.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Outlook {
    Passing,
    /// The same, until time has passed or someone has changed something at the gateway.
    Lasting,
    /// The same, unless the credential is about to be replaced.
    Refused,
    Final,
}

impl Outlook {
    pub fn because(self, reason: impl Into<String>) -> DialError {
        DialError { reason: reason.into(), outlook: self }
    }
}

impl From<String> for DialError {
    fn from(reason: String) -> Self {
        Outlook::Passing.because(reason)
    }
}

impl From<Unreached> for DialError {
    fn from(unreached: Unreached) -> Self {
        let outlook = if unreached.is_wrong_login { Outlook::Lasting } else { Outlook::Passing };
        outlook.because(unreached.reason)
    }
}
