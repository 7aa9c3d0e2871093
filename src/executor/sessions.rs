//! The processes of a job. Its program leads a session and a process group, and all that it starts stays in the session
//! unless it leaves on purpose.

use std::fs;

use rustix::process::{Pid, Signal, getpid, kill_process, kill_process_group};
use serde::{Deserialize, Serialize};
use tokio::signal::unix::{SignalKind, signal};

use crate::background::briefly;
use crate::children;

/// `/proc` counts in hundredths of a second.
const TICK_MS: i64 = 10;
/// A node touches the record of a running job more often than this.
const TOUCH_SLACK_MS: i64 = 10_000;

#[derive(Clone, Copy)]
pub struct Session(pub Pid);

impl Session {
    /// Reaches all that have not made a group of their own. It does not block.
    pub fn signal_group(self, signal: Signal) {
        // The group may be gone.
        let _ = kill_process_group(self.0, signal);
    }

    /// Reaches the other groups too, such as a shell makes for each of its jobs.
    pub async fn signal(self, signals: &'static [Signal]) {
        briefly(move || self.signal_all(signals)).await;
    }

    fn signal_all(self, signals: &[Signal]) {
        for &signal in signals {
            self.signal_group(signal);
        }
        for process in self.members().filter(|process| process.group != self.0.as_raw_pid()) {
            for &signal in signals {
                let _ = kill_process(process.pid, signal);
            }
        }
    }

    pub async fn is_empty(self) -> bool {
        briefly(move || self.members().next().is_none()).await
    }

    fn members(self) -> impl Iterator<Item = Process> {
        processes().filter(move |process| process.session == self.0.as_raw_pid() && !process.is_zombie)
    }
}

/// A job's first process, described so that no later one with its id is taken for it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Leader {
    pid: i32,
    started_ticks: i64,
    /// Tells one boot of the host, or one start of a container, from another.
    boot: String,
}

impl Leader {
    pub fn of(pid: Pid) -> Option<Self> {
        Some(Self { pid: pid.as_raw_pid(), started_ticks: Process::read(pid)?.started_ticks, boot: this_boot()? })
    }

    /// Kills what is left of the session of a job that was last seen running at the age of `age_ms`.
    ///
    /// An id is not given out again while a session has it. So a member from the job's time shows that it is the job's.
    pub fn end_leftovers(&self, age_ms: i64) {
        let Some(pid) = Pid::from_raw(self.pid.max(0)).filter(|pid| !pid.is_init()) else { return };
        let is_reused = Process::read(pid).is_some_and(|process| process.started_ticks != self.started_ticks);
        if is_reused || this_boot().as_ref() != Some(&self.boot) {
            return;
        }
        let last_tick = self.started_ticks.saturating_add(age_ms.saturating_add(TOUCH_SLACK_MS) / TICK_MS);
        if Session(pid).members().any(|process| (self.started_ticks..=last_tick).contains(&process.started_ticks)) {
            Session(pid).signal_all(&[Signal::KILL]);
        }
    }
}

fn this_boot() -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let init_started = Process::read(Pid::INIT).map_or(0, |init| init.started_ticks);
    Some(format!("{}/{init_started}", boot.trim()))
}

/// Sees to it that a job's status can be had, and that as PID 1 we reap what jobs leave behind.
pub async fn look_after_children() {
    // Whoever started us may have had SIGCHLD ignored, which discards each status. Catching it undoes that.
    let Ok(mut ended) = signal(SignalKind::child()) else { return };
    while getpid().is_init() && ended.recv().await.is_some() {
        briefly(|| {
            // The children in our own session are not from jobs, and somebody waits for them.
            let own = Process::read(getpid()).map_or(0, |own| own.session);
            for process in processes().filter(|process| process.is_zombie && process.session != own) {
                children::reap(Some(process.pid));
            }
        })
        .await;
    }
}

struct Process {
    pid: Pid,
    is_zombie: bool,
    group: i32,
    session: i32,
    started_ticks: i64,
}

impl Process {
    /// The fields are those of proc_pid_stat(5). They follow a name, which may hold anything.
    fn read(pid: Pid) -> Option<Self> {
        let stat = fs::read(format!("/proc/{}/stat", pid.as_raw_pid())).ok()?;
        let after_name = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        let fields: Vec<_> = after_name.split_ascii_whitespace().collect();
        Some(Self {
            pid,
            is_zombie: *fields.first()? == "Z",
            group: fields.get(2)?.parse().ok()?,
            session: fields.get(3)?.parse().ok()?,
            started_ticks: fields.get(19)?.parse().ok()?,
        })
    }
}

fn processes() -> impl Iterator<Item = Process> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| Process::read(Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?))
}
