//! Heartbeats and renewal, on the connection that carries the session and for as long as that lasts.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};

use super::line::Line;
use super::wallet::Wallet;
use crate::fleet::facts::{Facts, free_disk_bytes};
use crate::fleet::protocol::HEARTBEAT_INTERVAL;
use crate::fleet::report::{NodeReport, Report, Reporter};
use crate::fleet::time::rfc3339;
use crate::link::DialError;

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// A change that is undone within this time, as by a short job, costs the gateway no heartbeat.
const SETTLING_TIME: Duration = Duration::from_millis(250);
const DISK_PATIENCE: Duration = Duration::from_secs(1);

/// The gateway says when to renew, so this never reads the node's own clock.
pub struct Upkeep {
    pub line: Line,
    pub wallet: Arc<Wallet>,
    pub reporter: Reporter,
}

impl Upkeep {
    /// No failure ends it: the gateway ends the session of a node that it refuses, and the next dial reports why.
    pub async fn run(mut self) {
        let mut retry_in = SHORTEST_PAUSE;
        let mut beat_failure = None;
        let mut write_failure = None;
        let mut disk = DiskGauge::default();
        loop {
            let told = (self.reporter.report)();
            let report = match told.clone() {
                Some(own) => Some(Report::new(own, Facts::of_this_host(disk.read(&self.wallet.folder.0).await))),
                None => None,
            };
            let outcome = self.beat(report).await;
            let pause = *outcome.as_ref().unwrap_or(&retry_in);
            retry_in = if outcome.is_ok() { SHORTEST_PAUSE } else { (retry_in * 2).min(HEARTBEAT_INTERVAL) };
            warn_if_new(&mut beat_failure, outcome.err().map(|error| error.reason), "a heartbeat or renewal failed");
            let written = self.wallet.flush().await;
            warn_if_new(&mut write_failure, written.err().map(Into::into), "going on with the certificate in memory");
            let _ = timeout(pause.clamp(SHORTEST_PAUSE, HEARTBEAT_INTERVAL), news(&self.reporter, told)).await;
        }
    }

    /// Returns how soon there is more to do than a heartbeat.
    async fn beat(&mut self, report: Option<Report>) -> Result<Duration, DialError> {
        let expires = self.wallet.held().map_or(0, |held| held.expires());
        let renew_in = self.line.heartbeat(expires, report).await?;
        if renew_in.is_zero() {
            renew(&mut self.line, &self.wallet).await?;
        }
        Ok(renew_in)
    }
}

/// Resolves once the report differs from what the gateway was told.
async fn news(reporter: &Reporter, told: Option<NodeReport>) {
    loop {
        reporter.changed.notified().await;
        sleep(SETTLING_TIME).await;
        if (reporter.report)() != told {
            return;
        }
    }
}

/// A disk that hangs takes one thread, and stops no heartbeat.
#[derive(Default)]
struct DiskGauge {
    reading: Option<JoinHandle<Option<u64>>>,
}

impl DiskGauge {
    async fn read(&mut self, folder: &Path) -> Option<u64> {
        let folder = folder.to_owned();
        let reading = self.reading.get_or_insert_with(|| spawn_blocking(move || free_disk_bytes(&folder)));
        let free = timeout(DISK_PATIENCE, reading).await.ok()?;
        self.reading = None;
        free.ok().flatten()
    }
}

/// Signs with the newest key, which also shows the gateway that this connection has followed a rotation.
pub async fn renew(line: &mut Line, wallet: &Wallet) -> Result<(), DialError> {
    let held = wallet.newest().await.map_err(String::from)?.ok_or_else(|| wallet.not_enrolled())?;
    let renewed = line.certify(&held.origin, &held.key).await?;
    tracing::info!(expires = rfc3339(renewed.expires()), "the node's certificate has been renewed");
    wallet.keep_renewed(renewed).await;
    Ok(())
}

fn warn_if_new(last: &mut Option<String>, failure: Option<String>, message: &str) {
    if let Some(error) = failure.as_ref().filter(|_| failure != *last) {
        tracing::warn!(error, "{message}");
    }
    *last = failure;
}
