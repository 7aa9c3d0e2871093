//! A connection to an HTTP port, from its first byte to its last.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::account::Account;
use super::client::Client;
use super::front::Front;
use super::shared::Outbound;
use super::{http1, http2};
use crate::limits::Slot;
use crate::net::{ResetSwitch, Socket};

/// How long a new connection has to finish its first head.
const FIRST_HEAD: Duration = Duration::from_secs(10);
/// What a connection keeps until it speaks.
const SILENT_BYTES: usize = 2 << 10;

/// A connection that has something to read.
pub struct Arrival {
    pub account: Arc<Account>,
    pub first_head_by: Instant,
    _open: Option<Slot>,
}

impl Outbound {
    /// Waits for a new client to speak. `None` if it has to go first.
    pub async fn greet(&self, socket: &TcpStream) -> Option<Arrival> {
        let open = self.connections.take(usize::MAX);
        let account = self.admission.account(SILENT_BYTES);
        let first_head_by = Instant::now() + FIRST_HEAD;
        let spoke = account.unless_ousted(timeout_at(first_head_by, socket.readable()));
        let has_spoken = matches!(self.closing.run_until_cancelled(spoke).await, Some(Ok(Ok(_))));
        has_spoken.then_some(Arrival { account, first_head_by, _open: open })
    }
}

impl Arrival {
    /// Serves the connection in whichever version of HTTP it speaks.
    pub async fn serve(self, front: &Arc<impl Front>, socket: Socket, reset: ResetSwitch) {
        let client = Client { account: self.account.clone(), reset };
        let outcome = match Box::pin(http1::serve(front, socket, &client, self.first_head_by)).await {
            Ok(Some(preface)) => {
                Box::pin(http2::serve(front, preface.socket, preface.read, &client, self.first_head_by)).await
            }
            outcome => outcome.map(|_| ()),
        };
        if let Err(error) = outcome {
            tracing::debug!(error, "a client's connection failed");
        }
    }
}
