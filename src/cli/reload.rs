//! Reloads. The file is read, checked and prepared on another thread, and only the swap happens beside the traffic.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::process;
use super::source::{Source, checked};
use crate::app::{App, Prepared, Preparer};
use crate::background;
use crate::observe::Logs;

/// How many changes the log names.
const MAX_LISTED: usize = 50;

pub struct Ready {
    prepared: Prepared,
    changes: String,
}

pub struct Reloader {
    source: Source,
    running: Option<BoxFuture<'static, Result<Ready, String>>>,
    /// The file may have changed again since the running reload read it.
    asked_again: bool,
}

impl Reloader {
    pub fn new(source: Source) -> Self {
        Self { source, running: None, asked_again: false }
    }

    pub fn request(&mut self, app: &App) {
        self.asked_again = self.running.is_some();
        if self.running.is_none() {
            let (source, preparer) = (self.source.clone(), app.preparer());
            let work = move || prepare(&source, &preparer).inspect_err(|_| preparer.reopen_audit());
            self.running = Some(background::spawn("reload", work).map(Result::flatten).boxed());
        }
    }

    /// Waits for the running reload, whose outcome must go to [`Self::finish`]. It is safe to cancel.
    pub async fn outcome(&mut self) -> Result<Ready, String> {
        let Some(running) = &mut self.running else { return std::future::pending().await };
        let outcome = running.await;
        self.running = None;
        outcome
    }

    pub fn finish(&mut self, outcome: Result<Ready, String>, app: &mut App, logs: &Logs) {
        match outcome {
            Ok(ready) => apply(ready, app, logs),
            Err(reason) => {
                app.surfaces.context.observer.reloaded(Err(&reason));
                tracing::error!(reason, "config not reloaded; the old one stays in force");
            }
        }
        if self.asked_again {
            self.request(app);
        }
    }
}

fn prepare(source: &Source, preparer: &Preparer) -> Result<Ready, String> {
    let loaded = source.load();
    source.log_problems(&loaded);
    let prepared = preparer.prepare(Arc::new(checked(loaded)?))?;
    let changes = summary(&preparer.current().changes(&prepared.config));
    Ok(Ready { prepared, changes })
}

fn summary(changes: &[String]) -> String {
    match changes.len() {
        0 => "nothing".to_owned(),
        1..=MAX_LISTED => changes.join("; "),
        count => format!("{}; and {} more", changes[..MAX_LISTED].join("; "), count - MAX_LISTED),
    }
}

fn apply(Ready { prepared, changes }: Ready, app: &mut App, logs: &Logs) {
    let needs_restart = prepared.config.threads != app.config().threads;
    logs.apply(prepared.config.logging);
    process::hide_from_sandboxes(&prepared.config);
    app.apply(prepared);
    app.surfaces.context.observer.reloaded(Ok(()));
    tracing::info!(changed = changes, "config reloaded");
    if needs_restart {
        tracing::warn!("runtime.threads has changed, which needs a restart");
    }
}
