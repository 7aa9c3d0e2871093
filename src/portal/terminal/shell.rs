//! Orders a terminal's shell in the user's name, follows its job, and has it stopped when nobody may use it any more.

use std::future::pending;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use futures_util::{StreamExt, stream};
use serde_json::{Map, json};
use tokio::time::{sleep, timeout};

use super::screen::Screen;
use super::table::{Place, Terminal};
use crate::config::Destination;
use crate::failure::{Failure, FailureKind};
use crate::fleet::fleet_digest;
use crate::identity::off_thread;
use crate::observe::TunnelStage;
use crate::orders::{self, Courier, Delivery, Ground, Miss, Mode, Output, Remote, SigningKey, State, Status, Terms};
use crate::outbound::{Outbound, Visitor};
use crate::portal::passes::Pass;
use crate::wire::as_millis;

/// The shell starts once its page has come and has told its size.
const FIRST_PAGE: Duration = Duration::from_secs(60);
/// A shell that no page shows for this long is stopped, since it takes one of its node's slots.
const UNVIEWED_TIME: Duration = Duration::from_secs(15 * 60);
/// How long a node that is out of reach is asked to stop a shell. The order's own timeout ends it in any case.
const STOP_TIME: Duration = Duration::from_secs(120);
/// The node's own timeout comes a little after the session's end, so that the page is told the true reason.
const TIMEOUT_MARGIN: Duration = Duration::from_secs(5);

pub struct Wish {
    pub destination: Destination,
    pub key_file: PathBuf,
    /// Of the session.
    pub time_left: Duration,
    pub pass: Pass,
}

struct Shell {
    outbound: Arc<Outbound>,
    place: Place,
    wish: Wish,
}

pub async fn run(outbound: Arc<Outbound>, place: Place, wish: Wish) {
    let shell = Shell { outbound, place, wish };
    let terminal = &*shell.place.terminal;
    let courier = match unless_cut(terminal, prepare(&shell.outbound, terminal, &shell.wish)).await {
        Ok(courier) => courier,
        Err(failure) => return shell.refuse(&failure),
    };
    let nodes = std::slice::from_ref(&terminal.node);
    let delivered = async { Ok(Delivery::start(&courier, &terminal.node, nodes, Mode::Follow).await) };
    let may_run = match unless_cut(terminal, delivered).await {
        Ok(Ok(delivery)) => !shell.attend(delivery).await,
        Ok(Err(miss)) => {
            let may_have_arrived = matches!(miss, Miss::Unanswered(_));
            shell.refuse(&failure_of(miss.into()));
            may_have_arrived
        }
        Err(failure) => {
            shell.refuse(&failure);
            true
        }
    };
    let remote = Remote { courier: &courier, node: &terminal.node };
    if may_run && timeout(STOP_TIME, remote.stop()).await.is_err() {
        tracing::debug!(node = terminal.node, job_id = terminal.id, "a node has not heard that its shell is to stop");
    }
}

impl Shell {
    /// Says whether it has exited by itself.
    async fn attend(&self, mut delivery: Delivery<'_>) -> bool {
        let terminal = &*self.place.terminal;
        self.report(TunnelStage::Opened);
        let outcome = unless_cut(terminal, follow(terminal, &mut delivery)).await;
        let (request_bytes, response_bytes) = terminal.screen.borrow().totals();
        let failure = outcome.as_ref().err().map(Failure::cause);
        self.report(TunnelStage::Closed { request_bytes, response_bytes, failure });
        self.place.close(match &outcome {
            Ok(code) => format!("The shell has exited with status {code}."),
            Err(failure) => format!("The shell has been closed: {}.", failure.reason),
        });
        outcome.is_ok()
    }

    fn refuse(&self, failure: &Failure) {
        self.report(TunnelStage::OpenFailed(failure.cause()));
        self.place.close(format!("No shell was started: {}.", failure.reason));
    }

    /// The audit line has the job's id as its hint.
    fn report(&self, stage: TunnelStage) {
        let Wish { destination, pass, .. } = &self.wish;
        self.outbound.report_tunnel(destination, Some(pass.person()), "terminal", &self.place.terminal.id, stage);
    }
}

async fn prepare(outbound: &Outbound, terminal: &Terminal, wish: &Wish) -> Result<Courier, Failure> {
    let came = timeout(FIRST_PAGE, until(terminal, |screen| screen.size().is_some())).await;
    let size = terminal.screen.borrow().size().filter(|_| came.is_ok());
    let size = size.ok_or_else(|| FailureKind::Cancelled.because("no page came to show it"))?;
    let (config, key_file) = (outbound.context.config.load_full(), wish.key_file.clone());
    let read = off_thread(move || Ok((SigningKey::in_file(&key_file)?, fleet_digest(&config)?))).await;
    let (key, fleet) = read.map_err(|reason: String| FailureKind::Unavailable.because(reason))?;
    let terms = Terms {
        id: terminal.id.clone(),
        tool: "exec".into(),
        args: Map::from_iter([("tty".into(), json!(orders::Terminal { term: "xterm-256color".into(), size }))]),
        fleet,
        user: Some(terminal.user.clone()),
        timeout_ms: Some(as_millis(wish.time_left + TIMEOUT_MARGIN).unsigned_abs()),
    };
    Ok(Courier::new(outbound.context.link.clone(), terms, vec![key]))
}

/// Returns the shell's exit code.
async fn follow(terminal: &Terminal, delivery: &mut Delivery<'_>) -> Result<u8, Failure> {
    let remote = delivery.remote;
    tokio::select! {
        status = pass_output(terminal, delivery) => match status {
            Status { state: State::Succeeded | State::Failed, exit_code: Some(code), error: None } => Ok(code),
            status => Err(failure_of(status)),
        },
        failure = pass_input(terminal, remote) => Err(failure),
        () = deserted(terminal) => Err(FailureKind::Cancelled.because("no page has shown it for a long time")),
    }
}

async fn pass_output(terminal: &Terminal, delivery: &mut Delivery<'_>) -> Status {
    loop {
        match delivery.next().await {
            Output::Data(_, mut data) => {
                while !data.is_empty() {
                    until(terminal, |screen| screen.room() > 0).await;
                    terminal.screen.send_modify(|screen| data.advance(screen.write(&data)));
                }
            }
            Output::Away(_) => {
                terminal.screen.send_modify(|screen| screen.set_notice(Some("The node was lost. Trying again…")))
            }
            Output::End(status) => return status,
        }
    }
}

async fn pass_input(terminal: &Terminal, remote: Remote<'_>) -> Failure {
    let pieces = stream::unfold((), move |()| async move {
        until(terminal, Screen::has_input).await;
        let mut piece = orders::Piece::default();
        terminal.screen.send_modify(|screen| piece = screen.take_input());
        Some((Ok(piece), ()))
    });
    match remote.feed(pieces.boxed()).await {
        Err(refusal) if refusal.code != Ground::Conflict => refusal.code.failure_kind().because(refusal.error),
        // The job takes no more, and the end of its output says why.
        _ => pending().await,
    }
}

async fn deserted(terminal: &Terminal) {
    loop {
        until(terminal, |screen| !screen.is_viewed).await;
        tokio::select! {
            () = sleep(UNVIEWED_TIME) => return,
            () = until(terminal, |screen| screen.is_viewed) => {}
        }
    }
}

async fn until(terminal: &Terminal, holds: impl Fn(&Screen) -> bool) {
    // The terminal has the sender, so this cannot fail.
    let _ = terminal.screen.subscribe().wait_for(holds).await;
}

async fn unless_cut<T>(terminal: &Terminal, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let mut cut = terminal.cut.subscribe();
    let why = async { cut.wait_for(Option::is_some).await.ok()?.clone() };
    tokio::select! {
        biased;
        Some(why) = why => Err(why),
        outcome = work => outcome,
    }
}

fn failure_of(status: Status) -> Failure {
    let kind = match status.state {
        State::Refused => FailureKind::AclDenied,
        State::TimedOut => FailureKind::Timeout,
        State::Cancelled => FailureKind::Cancelled,
        State::Unreachable => FailureKind::Unavailable,
        _ => FailureKind::UpstreamReset,
    };
    kind.because(status.error.unwrap_or_else(|| format!("its job is {}", status.state.name())))
}
