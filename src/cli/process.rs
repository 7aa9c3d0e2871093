//! The runtime, the signals and the limits of the process.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use futures_util::StreamExt;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use tokio::runtime::Builder;

use crate::config::Config;

/// Ready sockets are served in batches of this many. With all at once, every request in flight ends up in one batch,
/// and each process along the path idles while the next works on it.
const SOCKETS_PER_TURN: usize = 12;
/// Enough to finish one batch before the next is mixed into it.
const TASKS_PER_TURN: u32 = 255;

/// Runs `work` to its end on `threads` threads.
pub fn block_on<T>(threads: usize, work: impl Future<Output = T>) -> Result<T, String> {
    let mut builder = if threads > 1 { Builder::new_multi_thread() } else { Builder::new_current_thread() };
    builder.max_io_events_per_tick(SOCKETS_PER_TURN).event_interval(TASKS_PER_TURN);
    let runtime = builder.worker_threads(threads.max(1)).max_blocking_threads(16).enable_all().build();
    let runtime = runtime.map_err(|error| format!("cannot start the runtime: {error}"))?;
    let result = runtime.block_on(work);
    // A read of standard input or a name look-up may never return.
    runtime.shutdown_background();
    Ok(result)
}

/// Prepares a process that will hold many sockets and move much data. Returns its old limit on open files.
pub fn make_room() -> Rlimit {
    // Each tunnel takes a descriptor, and the usual soft limit of 1,024 is only for programs that use select().
    let given @ Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
    // glibc raises its mmap and trim thresholds to the largest block that has been freed. Left at their defaults, every
    // chunk of a bulk stream is mapped, faulted in and unmapped again. With that mended, jemalloc and mimalloc gain
    // too little to be worth a dependency.
    drop(std::hint::black_box(Vec::<u8>::with_capacity(4 << 20)));
    given
}

/// A write past the limit on a file's size (`ulimit -f`) then fails as on a full disk, and does not kill the process.
pub fn outlast_size_limits() {
    note_signal(SIGXFSZ);
}

/// From now on the signal only sets the flag. Unlike ignoring it, this is not passed on to a child.
pub fn note_signal(signal: i32) -> Arc<AtomicBool> {
    let flag = Arc::<AtomicBool>::default();
    // Only a signal that cannot be caught is refused.
    let _ = signal_hook::flag::register(signal, flag.clone());
    flag
}

/// Closes our environment, memory and descriptors in `/proc` to a sandbox or a job that runs as the same user.
pub fn hide_from_sandboxes(config: &Config) {
    #[cfg(target_os = "linux")]
    if (config.relay.is_some() || config.executor.is_some())
        && let Err(error) = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)
    {
        tracing::warn!(%error, "cannot hide this process from others of the same user");
    }
}

pub struct Signals(signal_hook_tokio::Signals);

impl Signals {
    pub fn catch() -> Result<Self, String> {
        signal_hook_tokio::Signals::new([SIGHUP, SIGINT, SIGTERM])
            .map(Self)
            .map_err(|error| format!("cannot catch signals: {error}"))
    }

    pub async fn next(&mut self) -> i32 {
        self.0.next().await.unwrap_or(SIGTERM)
    }

    /// The next SIGINT or SIGTERM.
    pub async fn stop(&mut self) {
        while self.next().await == SIGHUP {}
    }
}
