//! How a sidecar gets into its gateway: with the credentials in its file, or as an enrolled node.

use std::time::SystemTime;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tonic::{Code, Status};

use super::node::Node;
use super::report::Reporter;
use crate::config;
use crate::identity::Client;
use crate::link::carrier::{self, Choice};
use crate::link::{DialError, Dialled, Dialler};
use crate::policy::Ways;

pub enum Connector {
    Configured(Box<Client>, Ways),
    Enrolled(Box<Node>),
}

impl Connector {
    /// Fails if a file that `settings` name cannot be used. It connects to nothing and writes nothing.
    pub fn new(settings: &config::Gateway, reporter: Reporter) -> Result<Self, String> {
        Ok(match &settings.enrollment {
            Some(enrollment) => Self::Enrolled(Box::new(Node::new(enrollment, settings.ways.clone(), reporter))),
            None => Self::Configured(Box::new(Client::new(settings)?), settings.ways.clone()),
        })
    }

    /// A node keeps what the one of the last configuration holds in memory.
    pub fn succeeding(mut self, previous: Option<&Self>) -> Self {
        if let (Self::Enrolled(node), Some(Self::Enrolled(previous))) = (&mut self, previous) {
            node.succeed(previous);
        }
        self
    }

    /// When the newest client certificate runs out.
    pub fn certificate_expiry(&self) -> Option<SystemTime> {
        match self {
            Self::Configured(client, _) => client.certificate_expiry(),
            Self::Enrolled(node) => node.certificate_expiry(),
        }
    }

    /// Keeps the client certificate fresh for the next dial. It returns if there is nothing to keep.
    pub async fn maintain(&self) {
        if let Self::Configured(client, _) = self {
            client.maintain().await;
        }
    }
}

impl Dialler for Connector {
    fn dial<'a>(&'a self, choice: &'a Choice) -> BoxFuture<'a, Result<Dialled, DialError>> {
        match self {
            Self::Configured(client, ways) => dial(client, ways, choice).boxed(),
            Self::Enrolled(node) => node.dial(choice).boxed(),
        }
    }

    fn explain(&self, status: &Status) -> Option<String> {
        match self {
            Self::Configured(client, _) => client.explain(status),
            // No refusal of a session is final for a node. Its next dial asks whether its key still counts.
            Self::Enrolled(_) => match status.code() {
                Code::Unauthenticated | Code::PermissionDenied => Some(status.message().to_owned()),
                Code::InvalidArgument | Code::NotFound | Code::Unimplemented => {
                    Some(format!("the gateway ended the session: {}", status.message()))
                }
                _ => None,
            },
        }
    }

    fn is_plaintext(&self) -> bool {
        matches!(self, Self::Configured(client, _) if client.is_plaintext())
    }
}

async fn dial(client: &Client, ways: &Ways, choice: &Choice) -> Result<Dialled, DialError> {
    let credentials = client.credentials().await?;
    let reached = carrier::reach(ways, choice, client.tls().boxed()).await?;
    Ok(Dialled { reached, credentials, topic: None })
}
