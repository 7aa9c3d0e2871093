//! The folder of jobs. It is what keeps an order from running twice.
//!
//! A record is removed only once every order for it has expired. The latest such expiry is then noted in a file, so
//! that not even a clock which is set back makes those orders good again.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::SystemTime;

use super::job::{Inlet, Job};
use super::record::{Contents, End, Entry, RECORD_ENDING, Record, Start};
use crate::config;
use crate::fleet::{create_folder, replace_file};
use crate::limits::lock;
use crate::orders::{Ground, Refusal, State, WINDOW, whole_length};
use crate::wire::{as_millis, unix_ms};

const PRUNED_FILE: &str = "pruned-until";
const MAX_RECORDS: usize = 5000;
/// With less room than this, the disk counts as full.
const LEAST_FREE: u64 = 64 << 10;
/// Removing a job with no more output than this makes no room to speak of.
const SMALL_OUTPUT: u64 = 16 << 10;

pub struct Store {
    pub folder: PathBuf,
    /// The folder itself, which is locked for as long as this is open.
    handle: File,
    opened_unix_ms: i64,
    jobs: Mutex<BTreeMap<String, Arc<Job>>>,
    /// Every order that expires by then may have had its record removed. Whoever adds or removes a job holds this.
    pruned_until: Mutex<i64>,
    /// The jobs that were found cut short, until they have been reported.
    lost: Mutex<Vec<Arc<Job>>>,
}

impl Store {
    /// Also ends whatever the jobs of an earlier process have left running.
    pub fn open(folder: &Path) -> Result<Self, String> {
        create_folder(folder)?;
        let cannot_read = |error| format!("cannot read {}: {error}", folder.display());
        let handle = File::open(folder).map_err(cannot_read)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => format!("another process uses {}; give each its own", folder.display()),
            TryLockError::Error(error) => format!("cannot lock {}: {error}", folder.display()),
        })?;
        let mut jobs = BTreeMap::new();
        let mut lost = Vec::new();
        for entry in fs::read_dir(folder).map_err(cannot_read)? {
            let name = entry.map_err(cannot_read)?.file_name();
            let Some(id) = name.to_str().and_then(|name| name.strip_suffix(RECORD_ENDING)) else { continue };
            let (job, is_newly_lost) = load(folder, id)?;
            if is_newly_lost {
                lost.push(job.clone());
            }
            jobs.insert(id.to_owned(), job);
        }
        Ok(Self {
            folder: folder.to_owned(),
            handle,
            opened_unix_ms: unix_ms(SystemTime::now()),
            jobs: Mutex::new(jobs),
            pruned_until: Mutex::new(read_pruned_until(&folder.join(PRUNED_FILE))?),
            lost: Mutex::new(lost),
        })
    }

    pub fn take_lost(&self) -> Vec<Arc<Job>> {
        std::mem::take(&mut lock(&self.lost))
    }

    pub fn job(&self, id: &str) -> Option<Arc<Job>> {
        lock(&self.jobs).get(id).cloned()
    }

    /// The oldest first.
    pub fn jobs(&self) -> Vec<Arc<Job>> {
        let mut jobs: Vec<_> = lock(&self.jobs).values().cloned().collect();
        jobs.sort_by_key(|job| job.start.started_unix_ms);
        jobs
    }

    /// Blocks until nobody else adds or removes jobs.
    pub fn lock(&self) -> Locked<'_> {
        Locked { store: self, pruned_until: lock(&self.pruned_until) }
    }

    fn is_disk_full(&self) -> bool {
        // Some file systems report no size at all.
        rustix::fs::fstatvfs(&self.handle)
            .is_ok_and(|disk| disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < LEAST_FREE)
    }
}

impl Drop for Store {
    /// A child that is being started shares the descriptor for a moment, so closing it might not free the folder.
    fn drop(&mut self) {
        let _ = self.handle.unlock();
    }
}

pub struct Locked<'s> {
    store: &'s Store,
    pruned_until: MutexGuard<'s, i64>,
}

impl Locked<'_> {
    /// Records a job whose id is not in the store. Returns it, with the file for its output.
    pub fn create(&mut self, start: Start, inlet: Option<Inlet>) -> Result<(Arc<Job>, File), Refusal> {
        if start.expires_unix_ms <= *self.pruned_until {
            return Err(Ground::Forbidden.because(format_args!(
                "the order may have run already: the node's clock has gone back, to before orders expired whose \
                 records it has removed (see {PRUNED_FILE} in executor.state_dir)"
            )));
        }
        let record = Record::of(&self.store.folder, &start.id);
        let created = if self.store.is_disk_full() {
            Err(rustix::io::Errno::NOSPC.into())
        } else {
            record.create(&start, &self.store.handle)
        };
        let output = created.map_err(not_recorded)?;
        let job = Job::new(start, record, inlet);
        lock(&self.store.jobs).insert(job.start.id.clone(), job.clone());
        Ok((job, output))
    }

    /// Removes the oldest jobs, while they are too old, too many or too large.
    pub fn prune(&mut self, config: &config::Executor, now: SystemTime) {
        let doomed = self.doomed(config, unix_ms(now));
        let Some(until) = doomed.iter().map(|job| job.expires_unix_ms()).max() else { return };
        let until = until.max(*self.pruned_until);
        // On a full disk, this makes the room for what follows.
        for job in &doomed {
            let _ = fs::remove_file(&job.record.output);
        }
        if let Err(error) = replace_file(&self.store.folder.join(PRUNED_FILE), &format!("{until}\n")) {
            tracing::warn!(%error, "the records of old jobs are kept for now");
            return;
        }
        *self.pruned_until = until;
        for job in doomed {
            job.record.remove();
            lock(&self.store.jobs).remove(&job.start.id);
        }
    }

    fn doomed(&self, config: &config::Executor, now: i64) -> Vec<Arc<Job>> {
        let window = as_millis(WINDOW);
        // An earlier process may have seen orders for its jobs that are still good.
        if now < self.store.opened_unix_ms + window {
            return Vec::new();
        }
        let most_bytes = if self.store.is_disk_full() { 0 } else { config.retention_bytes };
        let mut jobs = self.store.jobs();
        let mut count = jobs.len();
        let mut bytes: u64 = jobs.iter().map(|job| job.progress().output_bytes).sum();
        jobs.retain(|job| {
            let progress = job.progress();
            let Some(age) = progress.ended_unix_ms.map(|ended| now.saturating_sub(ended)) else { return false };
            let may_go = age > window && job.expires_unix_ms() < now;
            let is_too_large = bytes > most_bytes && progress.output_bytes > SMALL_OUTPUT;
            let goes = may_go && (age > as_millis(config.retention) || count > MAX_RECORDS || is_too_large);
            if goes {
                count -= 1;
                bytes = bytes.saturating_sub(progress.output_bytes);
            }
            goes
        });
        jobs
    }
}

fn not_recorded(error: io::Error) -> Refusal {
    let is_full = matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge);
    if is_full {
        return Ground::DiskFull.because(format_args!("the disk of executor.state_dir is full: {error}"));
    }
    Ground::Broken.because(format_args!("the job cannot be recorded in executor.state_dir: {error}"))
}

fn read_pruned_until(path: &Path) -> Result<i64, String> {
    match fs::read_to_string(path) {
        Ok(text) => text.trim().parse().map_err(|_| format!("{} is damaged; remove it", path.display())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(0),
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}

/// A job from an earlier process, and whether it has only now turned out to be lost.
fn load(folder: &Path, id: &str) -> Result<(Arc<Job>, bool), String> {
    let record = Record::of(folder, id);
    let Contents { start, leader, end, touched } = record.read()?;
    // A damaged record still keeps its id from being used again.
    let start = Start { id: id.to_owned(), ..start.unwrap_or_default() };
    if let Some(leader) = leader.filter(|_| end.is_none()) {
        leader.end_leftovers(unix_ms(touched).saturating_sub(start.started_unix_ms));
    }
    let size = record.output.metadata().map_or(0, |metadata| metadata.len());
    let job = Job::new(start, record.clone(), None);
    let reason = match end {
        Some(end) if end.output_bytes <= size => {
            job.set_ended(end);
            return Ok((job, false));
        }
        Some(end) => format!("the job ended as {}, but the node has lost part of its output", end.status.state.name()),
        None => "the node died while the job ran".to_owned(),
    };
    let output_bytes = File::open(&record.output).and_then(|output| whole_length(output, size)).unwrap_or(0);
    let end = End { status: State::Lost.because(reason), output_bytes, ended_unix_ms: unix_ms(SystemTime::now()) };
    // If it cannot be written, the next start finds the same again.
    let _ = record.add(&Entry::End(end.clone()));
    job.set_ended(end);
    Ok((job, true))
}

#[cfg(test)]
mod tests;
