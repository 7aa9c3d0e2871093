//! The supervised child: `proxy-sidecar -- CMD`.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};
use std::time::Duration;

use futures_util::StreamExt;
use rustix::process::{self as system, Pid, Resource, Rlimit, Signal};
use signal_hook::consts::{SIGCHLD, SIGQUIT, SIGUSR1, SIGUSR2, SIGWINCH};
use signal_hook_tokio::Signals;

use crate::children;
use crate::config::Config;

const CREDENTIALS: [&str; 3] = ["AETHER_API_KEY", "AETHER_TASK_TOKEN", "AETHER_ENROLLMENT_TOKEN"];
/// These mean nothing to the sidecar, and are the child's.
const PASSED_ON: [i32; 4] = [SIGQUIT, SIGUSR1, SIGUSR2, SIGWINCH];

pub struct Child {
    pid: Pid,
    signals: Signals,
    /// It is in our process group, so that it can read the terminal, whose signals then reach it directly.
    shares_terminal: bool,
    code: Option<u8>,
}

impl Child {
    /// `open_files` is the limit that this process was given, before it raised its own.
    pub fn start(program: &OsString, args: &[OsString], config: &Config, open_files: Rlimit) -> Result<Self, String> {
        let fault = |error| format!("cannot start {}: {error}", program.display());
        let signals = Signals::new(PASSED_ON.iter().chain(&[SIGCHLD])).map_err(fault)?;
        let (mut command, shares_terminal) = (Command::new(program), std::io::stdin().is_terminal());
        if !shares_terminal {
            command.process_group(0);
        }
        if config.relay.is_some() {
            for name in CREDENTIALS.into_iter().chain(config.secret_variables.iter().map(String::as_str)) {
                command.env_remove(name);
            }
        }
        // A program that uses select() breaks under a higher limit than it expects.
        let raised = system::getrlimit(Resource::Nofile);
        let _ = system::setrlimit(Resource::Nofile, open_files);
        let spawned = command.args(args).spawn();
        let _ = system::setrlimit(Resource::Nofile, raised);
        let pid = Pid::from_child(&spawned.map_err(fault)?);
        tracing::info!(program = %program.display(), pid = pid.as_raw_pid(), "the child has started");
        Ok(Self { pid, signals, shares_terminal, code: None })
    }

    pub fn pass_on(&self, number: i32) {
        let from_terminal =
            |signal: &Signal| self.shares_terminal && [Signal::INT, Signal::QUIT, Signal::WINCH].contains(signal);
        if let Some(signal) = Signal::from_named_raw(number).filter(|signal| !from_terminal(signal)) {
            self.send(signal);
        }
    }

    fn send(&self, signal: Signal) {
        // Once it is reaped, its id may be another's.
        if self.code.is_none()
            && let Err(error) = system::kill_process(self.pid, signal)
        {
            tracing::warn!(%error, signal = signal.as_raw(), "cannot signal the child");
        }
    }

    /// Its exit code, or 128 plus the signal that killed it. Meanwhile it gets its signals, and orphans are reaped.
    pub async fn ended(&mut self) -> ExitCode {
        loop {
            if let Some(code) = self.code {
                return code.into();
            }
            match self.signals.next().await.unwrap_or(SIGCHLD) {
                SIGCHLD => self.reap(),
                other => self.pass_on(other),
            }
        }
    }

    /// Sends it SIGTERM, and kills it if it outlasts `patience`.
    pub async fn stop(&mut self, patience: Duration) -> ExitCode {
        self.send(Signal::TERM);
        if tokio::time::timeout(patience, self.ended()).await.is_err() {
            tracing::warn!("the child has not exited in time; killing it");
            self.send(Signal::KILL);
        }
        self.ended().await
    }

    /// As PID 1 we inherit every orphan in the container, so this waits for any process.
    fn reap(&mut self) {
        while let Some((pid, status)) = children::reap(None) {
            if pid == self.pid {
                let code = status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal));
                tracing::info!(code, "the child has ended");
                self.code = Some(code.and_then(|code| code.try_into().ok()).unwrap_or(1));
            }
        }
    }
}
