//! `--watch`. It compares the file's content, since a ConfigMap is swapped through links that no file watch follows.

use std::hash::{DefaultHasher, Hasher};
use std::path::Path;
use std::thread;
use std::time::Duration;

use tokio::sync::mpsc;

use crate::config;

const INTERVAL: Duration = Duration::from_secs(1);
/// A file that is being written in place may be valid when it is only half there, so it must first keep still.
const SETTLING_TIME: Duration = Duration::from_millis(100);

/// Looks at the file on a thread of its own. Each message is a change from what the file holds now.
pub fn watch(path: &Path) -> Result<mpsc::Receiver<()>, String> {
    let (sender, changes) = mpsc::channel(1);
    let path = path.to_owned();
    let mut known = fingerprint(&path);
    let look = move || {
        while !sender.is_closed() {
            thread::sleep(INTERVAL);
            let seen = fingerprint(&path);
            if seen.is_none() || seen == known {
                continue;
            }
            thread::sleep(SETTLING_TIME);
            if fingerprint(&path) == seen && sender.blocking_send(()).is_ok() {
                known = seen;
            }
        }
    };
    let started = thread::Builder::new().name("watch".into()).spawn(look);
    started.map(|_| changes).map_err(|error| format!("cannot start a thread for --watch: {error}"))
}

fn fingerprint(path: &Path) -> Option<u64> {
    let mut hasher = DefaultHasher::new();
    hasher.write(&config::read_bounded(path).ok()?);
    Some(hasher.finish())
}
