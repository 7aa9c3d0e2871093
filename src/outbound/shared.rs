//! What all the ports of one surface share.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::admission::Admission;
use super::replicas::Replicas;
use crate::config::Destination;
use crate::context::{Context, Work};
use crate::limits::{Budget, Slots};
use crate::link::Session;
use crate::observe::{Parties, Person, Surface};

const UNSTARTED_BYTES: usize = 512 << 10;

pub struct Outbound {
    pub surface: Surface,
    pub work: Work,
    pub context: Context,
    pub admission: Admission,
    pub(super) replicas: Replicas,
    /// The open connections of its HTTP port.
    pub(super) connections: Arc<Slots>,
    /// What hyper's buffers have grown by, over all HTTP/1 connections.
    pub(super) grown_buffers: Arc<Budget>,
    /// No HTTP/2 connection is read while this is used up by streams whose task has not run yet.
    pub(super) unstarted_streams: Arc<Budget>,
    pub closing: CancellationToken,
}

impl Outbound {
    pub fn new(surface: Surface, context: Context) -> Arc<Self> {
        Arc::new(Self {
            surface,
            work: Work::default(),
            admission: Admission::new(context.clone()),
            context,
            replicas: Replicas::new(surface),
            connections: Arc::default(),
            grown_buffers: Budget::new(usize::MAX),
            unstarted_streams: Budget::new(UNSTARTED_BYTES),
            closing: CancellationToken::new(),
        })
    }

    /// A piece of work, as the observer names it.
    pub fn parties<'a>(
        &self,
        session: Option<&'a Session>,
        to: &'a Destination,
        person: Option<Person<'a>>,
    ) -> Parties<'a> {
        Parties {
            surface: self.surface,
            caller: session.map_or("", |session| &session.topic),
            target: &to.topic,
            backend: &to.backend_name,
            grant_id: to.on_behalf_of.as_ref().map_or("", |grant| &grant.grant_id),
            person,
        }
    }

    /// Closes the HTTP connections, each once it has written its last response.
    pub async fn close_connections(&self) {
        self.closing.cancel();
        self.connections.emptied().await;
    }
}
