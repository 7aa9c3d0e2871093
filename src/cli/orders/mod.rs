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
mod signals;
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
use tokio::time::sleep;

pub use self::args::commands;
use self::json::{Line, compact};
use self::nodes::Nodes;
use self::plan::{Part, Plan};
use self::printer::Printer;
use self::run::Run;
use self::screen::Screen;
use self::signals::Signals;
use self::view::View;
use super::process;
use super::way_in::{self, WayIn};
use crate::config::Config;
use crate::observe::printable;
use crate::orders::{Channel, Courier, MAX_NODES, Mode, SigningKey, State, Status, Terms};
use crate::policy::{Batch, Selection};

/// Where the exit status is a program's, this one stands for any other failure, as with `ssh`.
const OUR_FAILURE: u8 = 255;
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
        if plan.mode == Mode::Detach && (plan.max_failures.is_some() || plan.batch != Batch::Nodes(MAX_NODES)) {
            Screen::plain().say("with --detach, a batch waits only for its jobs to start, and not for their ends");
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
        self.run_and_show(&nodes, &courier, way_in).await
    }

    /// Returns no outcome at all if some could not be shown.
    async fn run_and_show(&self, nodes: &Nodes, courier: &Courier, way_in: &mut WayIn) -> Result<Vec<Status>, String> {
        let plan = &self.plan;
        let mut signals = Signals::catch(matches!(plan.part, Part::Terminal))?;
        let (printer, printing) = Printer::start(View::new(plan.clone(), self.is_single, &nodes.identities));
        let run = Run::new(plan, nodes, courier, printer)?;
        let cut_short = tokio::select! {
            biased;
            () = run.printer.failed() => Some("printing has failed".to_owned()),
            () = run.go() => None,
            why = signals.steer(&run.interrupt) => Some(why.to_owned()),
            reason = way_in.failed() => Some(reason),
        };
        let has_stopped_detached = run.interrupt.is_cancelled() && plan.mode == Mode::Detach;
        let patience = if cut_short.is_some() { LAST_WORDS } else { Duration::MAX };
        let last_words = async {
            let outcomes = run.conclude(&cut_short.unwrap_or_default()).await;
            printing.await.map(|printed| printed.map(|()| outcomes))
        };
        let shown = tokio::select! {
            shown = last_words => shown?,
            () = sleep(patience) => return Ok(Vec::new()),
            _ = signals.next() => return Ok(Vec::new()),
        };
        match (shown, &plan.job) {
            (Ok(_), _) if has_stopped_detached => {
                Err("interrupted, so the jobs that had started are being stopped".into())
            }
            (Ok(outcomes), _) => Ok(outcomes),
            // Whoever has stopped reading a list has seen enough.
            (Err(error), None) if error.kind() == ErrorKind::BrokenPipe => Ok(Vec::new()),
            (Err(error), None) => Err(format!("cannot print: {error}")),
            (Err(error), Some(job)) => Err(format!("cannot print: {error}; job {job} has not been stopped")),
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
            (if self.plan.json { compact(&Line { node, id, status }) } else { as_selector(node) }) + "\n"
        };
        // A reader that has gone away has seen enough.
        let _ = Screen::plain().write(Channel::Stdout, nodes.iter().map(line).collect::<String>().as_bytes());
    }
}

/// A line for `--on @FILE`. A name that would select other nodes there becomes a comment.
fn as_selector(identity: &str) -> String {
    let shown = printable(identity);
    let is_exact = Selection::parse([&shown]).is_ok_and(|selection| selection.identities().contains(identity));
    if is_exact { shown } else { format!("# {shown} (no selector names this node alone)") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_name_selects_that_node_or_none() {
        assert_eq!(as_selector("sv::web::a.b"), "sv::web::a.b");
        for odd in ["sv::web::?", "sv::web::b,x=y", "sv::web::[ab]", "sv::web::a\nenv=prod"] {
            assert!(as_selector(odd).starts_with("# ") && !as_selector(odd).contains('\n'), "{odd}");
        }
    }
}
