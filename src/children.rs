//! Lets a reaper of orphans, which takes any child that has ended, run beside those who wait for one of their own.

use std::collections::BTreeMap;
use std::io;
use std::process::Command;
use std::sync::Mutex;

use rustix::io::retry_on_intr;
use rustix::process::{self as system, Pid, WaitOptions, WaitStatus};

use crate::limits::lock;

/// The children that somebody waits for, and the status of those that were reaped by another.
static AWAITED: Mutex<BTreeMap<i32, Option<WaitStatus>>> = Mutex::new(BTreeMap::new());

/// Starts a child, for which [`wait`] must be called.
pub fn spawn(mut command: Command) -> io::Result<Pid> {
    let mut awaited = lock(&AWAITED);
    let pid = Pid::from_child(&command.spawn()?);
    awaited.insert(pid.as_raw_pid(), None);
    Ok(pid)
}

/// Blocks until the child has ended.
pub fn wait(pid: Pid) -> Option<WaitStatus> {
    let own = retry_on_intr(|| system::waitpid(Some(pid), WaitOptions::empty()));
    let reaped_by_another = lock(&AWAITED).remove(&pid.as_raw_pid()).flatten();
    own.ok().flatten().map(|(_, status)| status).or(reaped_by_another)
}

/// Takes a child that has ended: that one, or any.
pub fn reap(pid: Option<Pid>) -> Option<(Pid, WaitStatus)> {
    let mut awaited = lock(&AWAITED);
    let reaped = match pid {
        Some(_) => system::waitpid(pid, WaitOptions::NOHANG),
        None => system::wait(WaitOptions::NOHANG),
    };
    let (pid, status) = reaped.ok()??;
    if let Some(kept) = awaited.get_mut(&pid.as_raw_pid()) {
        *kept = Some(status);
    }
    Some((pid, status))
}
