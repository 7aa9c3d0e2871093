//! Heartbeats and renewal, on the connection that carries the session and for as long as that lasts.

use std::time::Duration;

use tokio::time::sleep;

use super::folder::Folder;
use super::line::Line;
use super::{Reporter, not_enrolled};
use crate::identity::DialError;
use crate::identity::enrollment::{HEARTBEAT_INTERVAL, UnixMs, pb, rfc3339, time_until};

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

pub struct Upkeep {
    pub line: Line,
    pub folder: Folder,
    pub reporter: Reporter,
    /// Of the certificate that we last read or wrote.
    pub expires: UnixMs,
}

impl Upkeep {
    pub async fn run(mut self) {
        let mut reported = None;
        loop {
            let outcome = self.beat().await;
            // After a failure, even a short-lived certificate gets several more tries.
            let pause = *outcome.as_ref().unwrap_or(&(time_until(self.expires) / 4));
            let failure = outcome.err();
            if let Some(error) = failure.as_ref().filter(|_| failure != reported) {
                tracing::warn!(%error, certificate_expires = rfc3339(self.expires), "a heartbeat or renewal failed");
            }
            // The gateway ends the session of a node that it refuses, and the next dial reports why.
            reported = failure;
            sleep(pause.clamp(SHORTEST_PAUSE, HEARTBEAT_INTERVAL)).await;
        }
    }

    /// Returns how soon there is more to do than a heartbeat.
    async fn beat(&mut self) -> Result<Duration, DialError> {
        let report = (self.reporter)().map(|report| pb::Report {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            backends: report.backends,
            labels: report.labels.into_iter().collect(),
        });
        let renew_in = self.line.heartbeat(pb::Pulse { certificate_expires_unix_ms: self.expires, report }).await?;
        if renew_in.is_zero() {
            self.renew().await?;
        }
        Ok(renew_in)
    }

    /// Signs with the key in the folder, which also shows the gateway that this connection has followed a rotation.
    async fn renew(&mut self) -> Result<(), DialError> {
        let locked = self.folder.lock().await?;
        let stored = self.folder.load().await?.ok_or_else(|| not_enrolled(&self.folder))?;
        let renewed = self.line.certify(&stored.origin, &stored.key).await?;
        locked.save(&renewed).await?;
        self.expires = renewed.expires();
        tracing::info!(expires = rfc3339(self.expires), "the node's certificate has been renewed");
        Ok(())
    }
}
