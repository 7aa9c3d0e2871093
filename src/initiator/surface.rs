//! What all the initiator's ports share.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::admission::Admission;
use super::replicas::Replicas;
use crate::context::{Context, Work};
use crate::limits::Slots;

pub struct Initiator {
    pub work: Work,
    pub(super) context: Context,
    pub(super) admission: Admission,
    pub(super) replicas: Replicas,
    /// The open connections of the HTTP port.
    pub(super) connections: Arc<Slots>,
    /// HTTP/2 streams whose task has not run yet.
    pub(super) unstarted_streams: Arc<Slots>,
    pub(super) closing: CancellationToken,
}

impl Initiator {
    pub fn new(context: Context) -> Arc<Self> {
        Arc::new(Self {
            work: Work::default(),
            admission: Admission::new(context.clone()),
            context,
            replicas: Replicas::default(),
            connections: Arc::default(),
            unstarted_streams: Arc::default(),
            closing: CancellationToken::new(),
        })
    }

    /// Closes the HTTP connections, each once it has written its last response.
    pub async fn close_connections(&self) {
        self.closing.cancel();
        self.connections.emptied().await;
    }
}
