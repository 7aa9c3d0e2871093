//! What signals mean to a command: Ctrl-C stops its jobs, and the others end only the command.

use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

/// After Ctrl-C, jobs have 5 s until SIGKILL, and then must be heard from.
const STOPPING_TIME: Duration = Duration::from_secs(7);

pub struct Signals {
    interrupt: Signal,
    terminate: Signal,
    /// Caught only to put a terminal right, so that `nohup` works otherwise.
    hang_up: Option<Signal>,
}

impl Signals {
    pub fn catch(holds_terminal: bool) -> Result<Self, String> {
        let catch = |kind| signal(kind).map_err(|error| format!("cannot catch signals: {error}"));
        Ok(Self {
            interrupt: catch(SignalKind::interrupt())?,
            terminate: catch(SignalKind::terminate())?,
            hang_up: holds_terminal.then(|| catch(SignalKind::hangup())).transpose()?,
        })
    }

    /// Ctrl-C sets off `stop_jobs`. This returns when the command is to end without waiting for them, and says why.
    pub async fn steer(&mut self, stop_jobs: &CancellationToken) -> &'static str {
        if self.next().await != SignalKind::interrupt() {
            return "this command was ended by a signal";
        }
        stop_jobs.cancel();
        let _ = timeout(STOPPING_TIME, self.next()).await;
        "interrupted, and the end was not waited for"
    }

    pub async fn next(&mut self) -> SignalKind {
        tokio::select! {
            _ = self.interrupt.recv() => SignalKind::interrupt(),
            _ = self.terminate.recv() => SignalKind::terminate(),
            Some(_) = OptionFuture::from(self.hang_up.as_mut().map(Signal::recv)) => SignalKind::hangup(),
        }
    }
}
