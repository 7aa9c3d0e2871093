//! A connection to the HTTP port, from its first byte to its last.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::client::Client;
use super::surface::Initiator;
use super::{http1, http2};
use crate::net::Resettable;

/// How long a new connection has to finish its first head.
const FIRST_HEAD: Duration = Duration::from_secs(10);
/// What a connection keeps until it speaks.
const SILENT_BYTES: usize = 2 << 10;

impl Initiator {
    /// Serves one client of the HTTP port.
    pub async fn serve_http(self: Arc<Self>, socket: TcpStream) {
        let _open = self.connections.take(usize::MAX);
        let account = self.admission.account(SILENT_BYTES);
        let first_head_by = Instant::now() + FIRST_HEAD;
        let spoke = account.unless_ousted(timeout_at(first_head_by, socket.readable()));
        if !matches!(self.closing.run_until_cancelled(spoke).await, Some(Ok(Ok(_)))) {
            return;
        }
        let loopback_port = self.loopback_port(&socket);
        let (socket, reset) = Resettable::new(socket);
        let client = Client { account, reset, loopback_port };
        let outcome = match Box::pin(http1::serve(&self, socket, &client, first_head_by)).await {
            Ok(Some(preface)) => {
                Box::pin(http2::serve(&self, preface.socket, preface.read, &client, first_head_by)).await
            }
            outcome => outcome.map(|_| ()),
        };
        if let Err(error) = outcome {
            tracing::debug!(error, "a client's connection failed");
        }
    }

    fn loopback_port(&self, socket: &TcpStream) -> Option<u16> {
        let local = socket.local_addr().ok().filter(|local| local.ip().to_canonical().is_loopback())?;
        let config = self.context.config.load();
        let listen = config.initiator.as_ref()?.listen.as_ref()?;
        (!listen.is_every_interface()).then_some(local.port())
    }
}
