//! A job that runs a program: on pipes or on a terminal, until it exits or is ended.

use std::fs::File;
use std::io::{self, PipeReader};
use std::os::fd::{AsFd, OwnedFd};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{FusedFuture, OptionFuture};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, ioctl_fionbio, ioctl_fionread, read, retry_on_intr};
use rustix::process::Signal;
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;
use tokio::sync::mpsc;
use tokio::time::{Instant, interval_at, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::account::Account;
use super::job::{Aim, Job};
use super::keeper::Keeper;
use super::output::Output;
use super::process::{Launch, Process};
use super::record::Entry;
use super::sessions::Session;
use crate::background::{self, briefly};
use crate::limits::Slot;
use crate::orders::{Channel, Exec, MAX_EVENT, Piece, State, Status, TerminalSize};

const TOUCH_INTERVAL: Duration = Duration::from_secs(5);
const LOOK_AGAIN: Duration = Duration::from_millis(100);
const READERS_PAUSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };
/// A terminal can hold this much beyond what it says is ready.
const HELD_BACK: u64 = 128 << 10;
/// Ctrl-D.
const END_OF_FILE: &[u8] = b"\x04";

/// Our ends of what the program reads and writes.
struct Ends {
    input: Input,
    outputs: Vec<(Channel, OwnedFd)>,
}

enum Input {
    None,
    Pipe(pipe::Sender),
    /// We keep the program's side open too, so that ours never hangs up while the job runs.
    Terminal(pty_process::Pty, pty_process::Pts),
}

/// `drain_slot` is held until the last of the job's processes has gone, if the job is cut.
pub async fn run(
    job: &Arc<Job>,
    exec: &Exec,
    account: &Account,
    output: Output,
    pieces: mpsc::Receiver<Piece>,
    drain_slot: Option<Slot>,
) -> Result<Status, String> {
    let cannot_connect = |error| format!("cannot make the job's pipes or terminal: {error}");
    let (launch, ends) = connect(exec, account).map_err(cannot_connect)?;
    let (exit_notice, on_exit) = io::pipe().map_err(cannot_connect)?;
    let Process { session, leader, mut exit } = launch.start().await?;
    if let Some(leader) = leader {
        let record = job.record.clone();
        // Without it, only what the job leaves behind after a crash cannot be found.
        let _ = briefly(move || record.add(&Entry::Process(leader))).await;
    }
    job.set_under_way();
    let feeding = AbortOnDropHandle::new(tokio::spawn(feed(ends.input, session, pieces)));
    let paced = exec.tty.is_some().then(|| job.clone());
    let must_wait = move || paced.as_ref().is_some_and(|job| job.readers.lag_behind(job.progress().output_bytes));
    let keeping = background::spawn("job's output", move || keep(ends.outputs, &exit_notice, output, must_wait));
    let mut keeping = pin!(keeping.map(Result::flatten).fuse());
    let mut steering = Steering { job, session, on_terminal: exec.tty.is_some(), cut: None, kill_at: None };
    let mut aims = job.aims();
    aims.mark_changed();
    let mut touches = interval_at(Instant::now() + TOUCH_INTERVAL, TOUCH_INTERVAL);
    let mut kept = Ok(());
    let code = loop {
        tokio::select! {
            biased;
            code = &mut exit => break code,
            Err(reason) = &mut keeping => {
                job.cut(State::Failed.because(&reason));
                kept = Err(reason);
            }
            _ = aims.changed() => {
                let aim = aims.borrow_and_update().clone();
                steering.steer(aim).await;
            }
            Some(()) = OptionFuture::from(steering.kill_at.map(sleep_until)) => steering.kill().await,
            _ = touches.tick() => {
                let record = job.record.clone();
                let _ = briefly(move || record.touch()).await;
            }
        }
    };
    drop(on_exit);
    if !keeping.is_terminated() {
        kept = keeping.await;
    }
    let Some(status) = steering.cut else { return kept.and(code).map(Status::exited) };
    let job = job.clone();
    tokio::spawn(async move {
        // The input stays open, since those that are left would take its end for the real one.
        let _until_the_end = (feeding, drain_slot);
        end_the_rest(&job, session).await;
    });
    Ok(status)
}

/// Turns what is wanted of a job into signals.
struct Steering<'j> {
    job: &'j Job,
    session: Session,
    on_terminal: bool,
    cut: Option<Status>,
    kill_at: Option<Instant>,
}

impl Steering<'_> {
    async fn steer(&mut self, aim: Aim) {
        match aim {
            Aim::Pause => {
                self.session.signal(&[Signal::STOP]).await;
                self.job.set_state(State::Paused);
            }
            Aim::Run if self.job.progress().status.state == State::Paused => {
                self.session.signal(&[Signal::CONT]).await;
                self.job.set_state(State::Running);
            }
            Aim::Run => {}
            Aim::End { status, kill_at } => {
                self.kill_at = Some(kill_at);
                if self.cut.replace(status).is_some() {
                    return;
                }
                // A paused program acts on nothing until it goes on, and an interactive shell ignores SIGTERM.
                const ON_PIPES: &[Signal] = &[Signal::TERM, Signal::CONT];
                const ON_TERMINAL: &[Signal] = &[Signal::TERM, Signal::HUP, Signal::CONT];
                self.session.signal(if self.on_terminal { ON_TERMINAL } else { ON_PIPES }).await;
            }
        }
    }

    async fn kill(&mut self) {
        self.kill_at = None;
        self.session.signal(&[Signal::KILL]).await;
    }
}

/// The program of a job that was cut has gone. Its children have until the same deadline.
async fn end_the_rest(job: &Job, session: Session) {
    let has_time = || matches!(*job.aims().borrow(), Aim::End { kill_at, .. } if Instant::now() < kill_at);
    while has_time() && !session.is_empty().await {
        sleep(LOOK_AGAIN).await;
    }
    session.signal(&[Signal::KILL]).await;
}

fn connect(exec: &Exec, account: &Account) -> io::Result<(Launch, Ends)> {
    let Some(terminal) = &exec.tty else { return connect_pipes(exec, account) };
    let (ours, theirs) = pty_process::open().map_err(io::Error::other)?;
    resize(&ours, terminal.size);
    account.give(&theirs)?;
    let copy = || theirs.as_fd().try_clone_to_owned();
    let mut launch = Launch::new(&exec.argv, account, [copy()?, copy()?, copy()?]);
    launch.set_terminal(&terminal.term);
    let outputs = vec![(Channel::Stdout, ours.as_fd().try_clone_to_owned()?)];
    Ok((launch, Ends { input: Input::Terminal(ours, theirs), outputs }))
}

fn connect_pipes(exec: &Exec, account: &Account) -> io::Result<(Launch, Ends)> {
    let (stdin, input) = if exec.stdin {
        let (theirs, ours) = io::pipe()?;
        account.give(&theirs)?;
        (theirs.into(), Input::Pipe(pipe::Sender::from_owned_fd(ours.into())?))
    } else {
        (File::open("/dev/null")?.into(), Input::None)
    };
    let mut outputs = Vec::new();
    let mut output = |channel| {
        let (ours, theirs) = io::pipe()?;
        ioctl_fionbio(&ours, true)?;
        account.give(&theirs)?;
        outputs.push((channel, ours.into()));
        io::Result::Ok(theirs.into())
    };
    let launch = Launch::new(&exec.argv, account, [stdin, output(Channel::Stdout)?, output(Channel::Stderr)?]);
    Ok((launch, Ends { input, outputs }))
}

fn resize(terminal: &pty_process::Pty, size: TerminalSize) {
    if let Err(error) = terminal.resize(pty_process::Size::new(size.rows, size.columns)) {
        tracing::debug!(%error, "cannot resize a job's terminal");
    }
}

/// Only a piece that says so ends the input.
async fn feed(input: Input, session: Session, mut pieces: mpsc::Receiver<Piece>) {
    match input {
        Input::None => {}
        Input::Pipe(mut pipe) => {
            let keeper = async { Keeper::start(session, pipe.as_fd().try_clone_to_owned()?).await };
            // A container may have no shell. The job's own program is still killed with the sidecar.
            let _keeper = keeper.await.inspect_err(|error| tracing::debug!(%error, "a job's input has no keeper"));
            while let Some(piece) = pieces.recv().await {
                if pipe.write_all(&piece.data).await.is_err() || piece.end {
                    return;
                }
            }
            std::future::pending::<()>().await;
        }
        Input::Terminal(mut terminal, _programs_side) => {
            while let Some(piece) = pieces.recv().await {
                if let Some(size) = piece.size {
                    resize(&terminal, size);
                }
                let end = if piece.end { END_OF_FILE } else { b"" };
                // It fails only once the terminal has been hung up, which its program hears of too.
                let _ = terminal.write_all(&[&piece.data, end].concat()).await;
            }
        }
    }
}

/// Stores what the program writes. Once it has exited, only what is waiting is read, however long a child goes on.
fn keep(
    mut sources: Vec<(Channel, OwnedFd)>,
    exit_notice: &PipeReader,
    mut output: Output,
    must_wait: impl Fn() -> bool,
) -> Result<(), String> {
    let cannot_read = |error| format!("cannot read the job's output: {error}");
    let mut buffer = vec![0; MAX_EVENT];
    // `None` at the end of the source.
    let mut take = |(channel, source): &(Channel, OwnedFd)| match read(source, &mut buffer[..]) {
        Ok(0) | Err(Errno::IO) => Ok(None),
        Ok(length) => output.write(*channel, &buffer[..length]).map(|()| Some(length as u64)),
        Err(Errno::AGAIN | Errno::INTR) => Ok(Some(0)),
        Err(error) => Err(cannot_read(error)),
    };
    while !has_exited(&sources, exit_notice, &must_wait).map_err(cannot_read)? {
        for source in std::mem::take(&mut sources) {
            if take(&source)?.is_some() {
                sources.push(source);
            }
        }
    }
    for source in &sources {
        let mut left = ioctl_fionread(&source.1).unwrap_or(0) + HELD_BACK;
        while left > 0
            && let Some(length @ 1..) = take(source)?
        {
            left = left.saturating_sub(length);
        }
    }
    Ok(())
}

/// Waits until there is something that may be read, or the program has exited.
fn has_exited(
    sources: &[(Channel, OwnedFd)],
    exit_notice: &PipeReader,
    must_wait: impl Fn() -> bool,
) -> Result<bool, Errno> {
    let mut watched = vec![PollFd::new(exit_notice, PollFlags::IN)];
    while must_wait() {
        if retry_on_intr(|| poll(&mut watched, Some(&READERS_PAUSE)))? > 0 {
            return Ok(true);
        }
    }
    watched.extend(sources.iter().map(|(_, source)| PollFd::new(source, PollFlags::IN)));
    retry_on_intr(|| poll(&mut watched, None))?;
    Ok(!watched[0].revents().is_empty())
}
