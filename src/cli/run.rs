//! The main command: runs the enabled surfaces, reloads on SIGHUP, and drains on SIGTERM.

use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::OptionFuture;
use signal_hook::consts::{SIGHUP, SIGINT};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::child::Child;
use super::process::{self, Signals};
use super::reload::Reloader;
use super::source::{Source, checked};
use super::watch::watch;
use crate::app::{App, Mode};
use crate::config::{Config, Overlay};
use crate::executor::Errand;
use crate::observe::Logs;

/// How long the child has to exit when the sidecar cannot go on.
const LAST_CHANCE: Duration = Duration::from_secs(5);
/// How long to read what a child sent just before it exited, and to wait for one that is told to stop a second time.
const LAST_WORDS: Duration = Duration::from_millis(500);

pub struct Options {
    pub source: Source,
    pub watch: bool,
    pub child: Vec<OsString>,
}

pub fn run(options: Options) -> ExitCode {
    process::outlast_size_limits();
    // A large file takes a while to load, and a SIGHUP meanwhile must not end the process.
    let hung_up = process::note_signal(SIGHUP);
    // The watch starts first, so that no change falls between it and the load.
    let changes = options.watch.then(|| watch(&options.source.path)).transpose();
    let loaded = options.source.load();
    let logs = Logs::init(loaded.logging());
    options.source.log_problems(&loaded);
    let Some(config) = loaded.into_config() else { return ExitCode::FAILURE };
    process::hide_from_sandboxes(&config);
    let served = changes
        .and_then(|changes| process::block_on(config.threads, serve(config, &options, &logs, changes, &hung_up)));
    served.flatten().unwrap_or_else(|reason| {
        tracing::error!(reason, "exiting");
        ExitCode::FAILURE
    })
}

async fn serve(
    config: Config,
    options: &Options,
    logs: &Logs,
    mut changes: Option<mpsc::Receiver<()>>,
    hung_up: &AtomicBool,
) -> Result<ExitCode, String> {
    let open_files = process::make_room();
    let mut signals = Signals::catch()?;
    let file = options.source.path.display();
    tracing::info!(version = env!("CARGO_PKG_VERSION"), %file, "proxy-sidecar is starting");
    let mut reloader = Reloader::new(options.source.clone());
    let mut app = start_app(config, &options.source, logs)?;
    let mut errands = app.surfaces.executor.take_errands();
    let start = |(program, args)| Child::start(program, args, &app.config(), open_files);
    let mut child = options.child.split_first().map(start).transpose()?;
    if hung_up.load(Ordering::Relaxed) {
        reloader.request(&app);
    }
    loop {
        tokio::select! {
            signal = signals.next() => match (signal, &child) {
                (SIGHUP, _) => reloader.request(&app),
                // An interrupt is the child's to act on: a shell, for one, carries on.
                (SIGINT, Some(child)) => child.pass_on(SIGINT),
                _ => break,
            },
            Some(Some(())) = OptionFuture::from(changes.as_mut().map(mpsc::Receiver::recv)) => reloader.request(&app),
            Some(Some(errand)) = OptionFuture::from(errands.as_mut().map(mpsc::Receiver::recv)) => match errand {
                Errand::Configure(sections, reply) => reloader.push(sections, reply, &app),
                Errand::Drain => break,
            },
            step = reloader.outcome() => reloader.finish(step, &mut app, logs),
            Some(_) = OptionFuture::from(child.as_mut().map(Child::ended)) => break,
            reason = app.failed() => {
                if reloader.takes_the_blame(&reason, &app) {
                    continue;
                }
                if let Some(child) = &mut child {
                    child.stop(LAST_CHANCE).await;
                }
                app.stop().await;
                return Err(reason);
            }
        }
    }
    // A job that waits for an errand must not hold up the drain.
    drop(errands);
    drop(reloader);
    match child {
        Some(child) => Ok(stop_after_child(app, child, &mut signals).await),
        None => {
            drain_and_stop(app, &mut signals).await;
            Ok(ExitCode::SUCCESS)
        }
    }
}

/// A node that something pushed keeps from starting could not be reached to take that back.
fn start_app(config: Config, source: &Source, logs: &Logs) -> Result<App, String> {
    let pushed = config.executor.as_ref().and_then(|executor| Overlay::read(&executor.state_dir).ok());
    let reason = match App::start(config, Mode::Sidecar) {
        Err(reason) if pushed.is_some_and(|pushed| !pushed.is_empty()) => reason,
        started => return started,
    };
    let own = checked(source.load_with(&Overlay::default()))?;
    logs.apply(own.logging);
    let app = App::start(own, Mode::Sidecar)?;
    tracing::error!(reason, "the pushed configuration is left out, since the node cannot start with it");
    Ok(app)
}

/// The child goes first, and can call out until it has. It shares one deadline with the drain.
async fn stop_after_child(app: App, mut child: Child, signals: &mut Signals) -> ExitCode {
    tracing::info!("draining");
    let patience = app.config().drain_timeout;
    let orderly = async {
        tokio::join!(app.withdraw(), child.stop(patience));
        if timeout(LAST_WORDS, app.surfaces.relay.deserted()).await.is_err() {
            tracing::debug!("a sandbox has outlived the child");
        }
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
