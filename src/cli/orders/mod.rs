//! `exec`, `call`, `copy` and `job`: orders from a desk to any number of nodes.

mod args;
mod download;
mod json;
mod lines;
mod nodes;
mod plan;
mod printer;
mod run;
mod screen;
mod stdin;
mod summary;
mod terminal;
mod view;

use std::io::ErrorKind;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::ArgMatches;
use futures_util::future::OptionFuture;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};

pub use self::args::commands;
use self::json::{Line, compact};
use self::nodes::Nodes;
use self::plan::{Part, Plan};
use self::printer::Printer;
use self::run::Run;
use self::screen::Screen;
use self::view::View;
use super::process;
use super::way_in::{self, WayIn};
use crate::config::Config;
use crate::observe::printable;
use crate::orders::{Channel, Courier, SigningKey, State, Status, Terms};
use crate::policy::Selection;

/// Where the exit status is a program's, this one stands for any other failure, as with `ssh`.
const OUR_FAILURE: u8 = 255;
/// After Ctrl-C, jobs have 5 s until SIGKILL, and then must be heard from.
const STOPPING_TIME: Duration = Duration::from_secs(7);
/// After a signal, a reader that has stalled is not waited for.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// One command, from its arguments to its exit status.
struct Command {
    plan: Arc<Plan>,
    selection: Selection,
    is_single: bool,
}

pub fn run(command: &str, given: &ArgMatches, path: &Path) -> ExitCode {
    let (command, given) = given.subcommand().unwrap_or((command, given));
    let selection = way_in::selection(given);
    let is_single = selection.as_ref().is_ok_and(|on| on.patterns().is_empty() && on.identities().len() == 1);
    let passes_status = is_single && !given.get_flag("json") && matches!(command, "exec" | "call" | "copy" | "attach");
    let carry_out = || {
        let selection = selection?;
        let config = way_in::load(path)?;
        let command = Command { plan: Arc::new(Plan::new(command, given)?), selection, is_single };
        process::make_room();
        let outcomes = process::block_on(1, command.carry_out(config))??;
        Ok::<_, String>((command.plan, outcomes))
    };
    let own_code = match carry_out() {
        Ok((plan, _)) if plan.dry_run => return ExitCode::SUCCESS,
        Ok((plan, outcomes)) if !outcomes.is_empty() && outcomes.iter().all(|status| plan.is_met_by(status)) => {
            return ExitCode::SUCCESS;
        }
        Ok((_, outcomes)) => outcomes.first().and_then(|status| status.exit_code).filter(|&code| code != 0),
        Err(reason) => {
            Screen::plain().say(&reason);
            None
        }
    };
    if passes_status { own_code.unwrap_or(OUR_FAILURE).into() } else { ExitCode::FAILURE }
}

impl Command {
    async fn carry_out(&self, config: Config) -> Result<Vec<Status>, String> {
        let keys = match &self.plan.key {
            _ if self.plan.dry_run => Vec::new(),
            Some(path) => vec![SigningKey::in_file(path)?],
            None => SigningKey::of_this_user()?,
        };
        let mut way_in = WayIn::open(config).await.inspect_err(|reason| self.list_as_unreachable(reason))?;
        let outcomes = self.on_the_link(&mut way_in, keys).await;
        way_in.close().await;
        outcomes
    }

    async fn on_the_link(&self, way_in: &mut WayIn, keys: Vec<SigningKey>) -> Result<Vec<Status>, String> {
        let plan = &self.plan;
        let nodes = Nodes::find(way_in, &self.selection, plan.any).await?;
        if plan.dry_run {
            let shown = if plan.any { &nodes.identities[..1] } else { &nodes.identities };
            self.list(shown, &State::Skipped.into());
            return Ok(Vec::new());
        }
        if matches!(plan.part, Part::Terminal) && !plan.any && nodes.identities.len() > 1 {
            return Err(format!("--tty takes one node, and {} match; name one, or add --any", nodes.identities.len()));
        }
        let terms = Terms {
            id: plan.id.clone(),
            tool: plan.tool.clone(),
            args: plan.args.clone(),
            fleet: way_in.fleet()?,
            user: None,
            timeout_ms: plan.timeout_ms,
        };
        let courier = Courier::new(way_in.surfaces().context.link.clone(), terms, keys);
        courier.prepare(nodes.signed_with(0, plan.any)).await?;

        let mut signals = Signals::catch(plan)?;
        let (printer, printing) = Printer::start(View::new(plan.clone(), self.is_single, &nodes.identities));
        let run = Run::new(plan, &nodes, &courier, &printer)?;
        let cut_short = tokio::select! {
            biased;
            () = printer.failed() => Some("standard output has failed".to_owned()),
            () = run.go() => None,
            why = signals.steer(&run) => Some(why.to_owned()),
            reason = way_in.failed() => Some(reason),
        };
        let patience = if cut_short.is_some() { LAST_WORDS } else { Duration::MAX };
        let outcomes = timeout(patience, run.conclude(&cut_short.unwrap_or_default())).await;
        drop(run);
        drop(printer);
        let printed = tokio::select! {
            printed = timeout(patience, printing) => printed.ok(),
            _ = signals.interrupt.recv() => None,
        };
        let job = plan.job.as_ref().map(|job| format!("; job {job} has not been stopped")).unwrap_or_default();
        match printed.transpose()? {
            Some(Ok(())) => Ok(outcomes.unwrap_or_default()),
            Some(Err(error)) if error.kind() == ErrorKind::BrokenPipe => Err(format!("nobody reads the output{job}")),
            Some(Err(error)) => Err(format!("cannot print: {error}{job}")),
            None => Ok(Vec::new()),
        }
    }

    /// Scripts that read JSON get a line for each node that they have named, even with no gateway.
    fn list_as_unreachable(&self, reason: &str) {
        if self.plan.json {
            let named: Vec<_> = self.selection.identities().iter().cloned().collect();
            self.list(&named, &State::Unreachable.because(reason));
        }
    }

    fn list(&self, nodes: &[String], status: &Status) {
        let line = |node: &String| {
            let id = self.plan.job.as_deref();
            (if self.plan.json { compact(&Line { node, id, status }) } else { printable(node) }) + "\n"
        };
        // A reader that has gone away has seen enough.
        let _ = Screen::plain().write(Channel::Stdout, nodes.iter().map(line).collect::<String>().as_bytes());
    }
}

struct Signals {
    interrupt: Signal,
    terminate: Signal,
    /// Caught only to put a terminal right, so that `nohup` works otherwise.
    hang_up: Option<Signal>,
}

impl Signals {
    fn catch(plan: &Plan) -> Result<Self, String> {
        let catch = |kind| signal(kind).map_err(|error| format!("cannot catch signals: {error}"));
        Ok(Self {
            interrupt: catch(SignalKind::interrupt())?,
            terminate: catch(SignalKind::terminate())?,
            hang_up: matches!(plan.part, Part::Terminal).then(|| catch(SignalKind::hangup())).transpose()?,
        })
    }

    /// Ctrl-C stops the jobs. It returns when the command is to end without waiting for them, and says why.
    async fn steer(&mut self, run: &Run<'_>) -> &'static str {
        let interrupted = async {
            self.interrupt.recv().await;
            run.interrupt.cancel();
            tokio::select! {
                _ = self.interrupt.recv() => {}
                () = sleep(STOPPING_TIME) => {}
            }
        };
        tokio::select! {
            () = interrupted => "interrupted before the node had answered",
            _ = self.terminate.recv() => "this command was ended by SIGTERM",
            Some(_) = OptionFuture::from(self.hang_up.as_mut().map(Signal::recv)) => "the terminal has hung up",
        }
    }
}
