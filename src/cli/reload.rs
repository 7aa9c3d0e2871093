//! Reloads, of the file and of pushed sections. Each is read, checked and prepared on another thread, and only the swap
//! happens beside the traffic.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde_json::{Map, Value, json};
use tokio::sync::oneshot;

use super::process;
use super::push::{Push, TRIAL_TIME, link_returns};
use super::source::{Source, checked};
use crate::app::{App, Prepared, Preparer};
use crate::background::{self, briefly};
use crate::config::Config;
use crate::observe::Logs;

/// How many changes the log names.
const MAX_LISTED: usize = 50;

type Reply = oneshot::Sender<Result<Value, String>>;

pub struct Ready {
    prepared: Prepared,
    changes: String,
}

/// What has been done off the thread.
pub enum Step {
    Reloaded(Result<Ready, String>),
    Pushed(Result<(Ready, Push), String>, Reply),
    /// The link has come back and the push is stored, or else this is why not.
    Tried(Result<(), String>),
    Undone(Result<Ready, String>),
}

/// A push that could cost the node its link counts only once the link has come back.
enum Trial {
    None,
    Running { before: Arc<Config> },
    BeingUndone,
}

pub struct Reloader {
    source: Source,
    running: Option<BoxFuture<'static, Step>>,
    /// The file may have changed again since the running reload read it.
    is_file_due: bool,
    pushes: VecDeque<(Map<String, Value>, Reply)>,
    trial: Trial,
}

impl Reloader {
    pub fn new(source: Source) -> Self {
        Self { source, running: None, is_file_due: false, pushes: VecDeque::new(), trial: Trial::None }
    }

    pub fn request(&mut self, app: &App) {
        if matches!(self.trial, Trial::Running { .. }) {
            tracing::warn!("the reload waits until the link has come back after a push, or the push has been undone");
        }
        self.is_file_due = true;
        self.start_next(app);
    }

    pub fn push(&mut self, sections: Map<String, Value>, reply: Reply, app: &App) {
        self.pushes.push_back((sections, reply));
        self.start_next(app);
    }

    fn start_next(&mut self, app: &App) {
        if self.running.is_some() {
            return;
        }
        let (source, preparer) = (self.source.clone(), app.preparer());
        if std::mem::take(&mut self.is_file_due) {
            let work = move || prepare_file(&source, &preparer).inspect_err(|_| preparer.reopen_audit());
            self.running = Some(off_thread(work).map(Step::Reloaded).boxed());
        } else if let Some((sections, reply)) = self.pushes.pop_front() {
            let work = move || prepare_push(&source, &preparer, sections);
            self.running = Some(off_thread(work).map(|outcome| Step::Pushed(outcome, reply)).boxed());
        }
    }

    /// Waits for the running step, which must go to [`Self::finish`]. It is safe to cancel.
    pub async fn outcome(&mut self) -> Step {
        let Some(running) = &mut self.running else { return std::future::pending().await };
        let step = running.await;
        self.running = None;
        step
    }

    pub fn finish(&mut self, step: Step, app: &mut App, logs: &Logs) {
        match step {
            Step::Reloaded(outcome) => conclude(outcome, app, logs),
            Step::Pushed(Ok((ready, push)), reply) => {
                let _ = reply.send(Ok(self.apply_push(ready, push, app, logs)));
            }
            Step::Pushed(Err(reason), reply) => {
                let _ = reply.send(Err(format!("nothing has changed: {reason}")));
                conclude(Err(reason), app, logs);
            }
            Step::Tried(Ok(())) => {
                self.trial = Trial::None;
                tracing::info!("the link has come back, so the pushed configuration is kept");
            }
            Step::Tried(Err(reason)) => self.undo(&reason, app),
            Step::Undone(outcome) => {
                self.trial = Trial::None;
                conclude(outcome, app, logs);
                app.revive_link();
            }
        }
        self.start_next(app);
    }

    /// Returns the result for the order.
    fn apply_push(&mut self, ready: Ready, push: Push, app: &mut App, logs: &Logs) -> Value {
        let before = app.config();
        let mut result = json!({"changed": ready.changes, "warnings": push.warnings});
        if needs_trial(&before, &ready.prepared.config) {
            result["undone_unless_the_link_returns_within_s"] = TRIAL_TIME.as_secs().into();
            let starts_over = before.service != ready.prepared.config.service;
            let returned = link_returns(app.surfaces.context.link.clone(), starts_over);
            let trial = async move {
                returned.await?;
                briefly(move || push.store()).await
            };
            self.running = Some(trial.map(Step::Tried).boxed());
            self.trial = Trial::Running { before };
        }
        apply(ready, app, logs);
        result
    }

    /// Whether a push is to blame for a link that has been given up. That push is then undone.
    pub fn takes_the_blame(&mut self, reason: &str, app: &App) -> bool {
        if matches!(self.trial, Trial::Running { .. }) {
            self.undo(reason, app);
        }
        matches!(self.trial, Trial::BeingUndone)
    }

    fn undo(&mut self, reason: &str, app: &App) {
        if let Trial::Running { before } = std::mem::replace(&mut self.trial, Trial::BeingUndone) {
            tracing::error!(reason, "the pushed configuration is undone");
            let preparer = app.preparer();
            self.running = Some(off_thread(move || prepare(before, &preparer)).map(Step::Undone).boxed());
        }
    }
}

fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> impl Future<Output = Result<T, String>> {
    background::spawn("reload", work).map(Result::flatten)
}

fn prepare_file(source: &Source, preparer: &Preparer) -> Result<Ready, String> {
    let loaded = source.load();
    source.log_problems(&loaded);
    prepare(Arc::new(checked(loaded)?), preparer)
}

fn prepare_push(source: &Source, preparer: &Preparer, sections: Map<String, Value>) -> Result<(Ready, Push), String> {
    let current = preparer.current();
    let (push, config) = Push::load(source, &current, sections)?;
    let ready = prepare(Arc::new(config), preparer)?;
    if !needs_trial(&current, &ready.prepared.config) {
        push.store()?;
    }
    Ok((ready, push))
}

/// Of all that can be pushed, the link rests only on the identity, and on the node's own gateway if it dials that.
fn needs_trial(old: &Config, new: &Config) -> bool {
    old.service != new.service || (new.gateway.is_some() && old.embedded_gateway != new.embedded_gateway)
}

fn prepare(config: Arc<Config>, preparer: &Preparer) -> Result<Ready, String> {
    let prepared = preparer.prepare(config)?;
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

fn conclude(outcome: Result<Ready, String>, app: &mut App, logs: &Logs) {
    match outcome {
        Ok(ready) => apply(ready, app, logs),
        Err(reason) => {
            app.surfaces.context.observer.reloaded(Err(&reason));
            tracing::error!(reason, "config not reloaded; the old one stays in force");
        }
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
