//! The main command: runs the enabled surfaces, reloads on SIGHUP, and drains on SIGTERM.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use futures_util::future::OptionFuture;
use signal_hook::consts::{SIGHUP, SIGINT};
use tokio::time::timeout;

use super::child::Child;
use super::process::{self, Signals};
use super::{checked, environment};
use crate::app::{App, Mode};
use crate::config::{self, Config, Loaded, Purpose, Severity};
use crate::observe::Logs;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// How long the child has to exit when the sidecar cannot go on.
const LAST_CHANCE: Duration = Duration::from_secs(5);
/// How long to read what a child sent just before it exited, and to wait for one that is told to stop a second time.
const LAST_WORDS: Duration = Duration::from_millis(500);

pub struct Options {
    pub path: PathBuf,
    pub dev: bool,
    pub watch: bool,
    pub child: Vec<OsString>,
}

impl Options {
    fn load(&self) -> Loaded {
        if self.dev && !self.path.exists() {
            return config::dev_defaults(&environment);
        }
        config::load(&self.path, &environment, Purpose::Run)
    }

    fn log_problems(&self, loaded: &Loaded) {
        let file = self.path.display();
        for problem in &loaded.problems {
            match problem.severity {
                Severity::Error => tracing::error!(%file, "{problem}"),
                Severity::Warning => tracing::warn!(%file, "{problem}"),
            }
        }
    }
}

pub fn run(options: Options) -> ExitCode {
    let content = options.watch.then(|| std::fs::read(&options.path).ok()).flatten();
    let loaded = options.load();
    let logs = Logs::init(loaded.logging());
    options.log_problems(&loaded);
    let Some(config) = loaded.config else { return ExitCode::FAILURE };
    process::hide_from_sandboxes(&config);
    let served = process::block_on(config.threads, serve(config, &options, &logs, Watcher { content })).flatten();
    served.unwrap_or_else(|reason| {
        tracing::error!(reason, "exiting");
        ExitCode::FAILURE
    })
}

async fn serve(config: Config, options: &Options, logs: &Logs, mut watcher: Watcher) -> Result<ExitCode, String> {
    let (open_files, mut signals) = (process::make_room(), Signals::catch()?);
    tracing::info!(version = env!("CARGO_PKG_VERSION"), file = %options.path.display(), "proxy-sidecar is starting");
    let mut app = App::start(config, Mode::Sidecar)?;
    let start = |(program, args)| Child::start(program, args, &app.config(), open_files);
    let mut child = options.child.split_first().map(start).transpose()?;
    loop {
        tokio::select! {
            signal = signals.next() => match (signal, &child) {
                (SIGHUP, _) => reload(&mut app, options, logs),
                // An interrupt is the child's to act on: a shell, for one, carries on.
                (SIGINT, Some(child)) => child.pass_on(SIGINT),
                _ => break,
            },
            () = watcher.changed(options), if options.watch => reload(&mut app, options, logs),
            Some(_) = OptionFuture::from(child.as_mut().map(Child::ended)) => break,
            reason = app.failed() => {
                OptionFuture::from(child.as_mut().map(|child| child.stop(LAST_CHANCE))).await;
                app.stop().await;
                return Err(reason);
            }
        }
    }
    match child {
        Some(child) => Ok(stop_after_child(app, child, &mut signals).await),
        None => {
            drain_and_stop(app, &mut signals).await;
            Ok(ExitCode::SUCCESS)
        }
    }
}

/// The child goes first, and can call out until it has. It shares one deadline with the drain.
async fn stop_after_child(app: App, mut child: Child, signals: &mut Signals) -> ExitCode {
    tracing::info!("draining");
    let patience = app.config().drain_timeout;
    let orderly = async {
        tokio::join!(app.withdraw(), child.stop(patience));
        drop(timeout(LAST_WORDS, app.surfaces.relay.deserted()).await);
        app.drain().await;
    };
    tokio::select! {
        _ = timeout(patience + LAST_WORDS, orderly) => {}
        () = signals.stop() => tracing::warn!("stopping without waiting for running work"),
    }
    let code = child.stop(LAST_WORDS).await;
    app.stop().await;
    tracing::info!("stopped");
    code
}

/// A second signal cuts the drain short.
pub async fn drain_and_stop(app: App, signals: &mut Signals) {
    tracing::info!("draining");
    tokio::select! {
        () = app.drain() => {}
        () = signals.stop() => tracing::warn!("stopping without waiting for running work"),
    }
    app.stop().await;
    tracing::info!("stopped");
}

fn reload(app: &mut App, options: &Options, logs: &Logs) {
    let (old, loaded) = (app.config(), options.load());
    options.log_problems(&loaded);
    let outcome = checked(loaded).and_then(|config| app.apply(config));
    match &outcome {
        Ok(()) => {
            let new = app.config();
            logs.apply(new.logging);
            process::hide_from_sandboxes(&new);
            let changes = Some(old.changes(&new).join("; ")).filter(|changes| !changes.is_empty());
            tracing::info!(changed = changes.as_deref().unwrap_or("nothing"), "config reloaded");
            if new.threads != old.threads {
                tracing::warn!("runtime.threads has changed, which needs a restart");
            }
        }
        Err(reason) => {
            tracing::error!(reason, "config not reloaded; the old one stays in force");
            app.reopen_audit();
        }
    }
    app.surfaces.context.observer.reloaded(outcome.as_ref().map_err(String::as_str).copied());
}

/// Compares the file's content, since a ConfigMap is swapped through links that no file watch follows.
struct Watcher {
    content: Option<Vec<u8>>,
}

impl Watcher {
    async fn changed(&mut self, options: &Options) {
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            let read = || std::fs::read(&options.path).ok();
            let Some(content) = read().filter(|content| self.content.as_ref() != Some(content)) else { continue };
            // A file that is being written in place may be valid when it is only half there.
            tokio::time::sleep(WATCH_INTERVAL / 10).await;
            if read().as_ref() == Some(&content) {
                self.content = Some(content);
                return;
            }
        }
    }
}
