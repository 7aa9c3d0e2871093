//! Reading the files that hold credentials.

use std::path::Path;

use crate::config::SecretSource;

/// The secret as it stands now. The white space around a file's content is not part of it.
pub fn read_secret(source: &SecretSource) -> Result<String, String> {
    match source {
        SecretSource::Inline(secret) => Ok(secret.0.clone()),
        SecretSource::File(path) => {
            let content = read_file(path)?;
            let text = str::from_utf8(&content).map_err(|_| format!("{} is not UTF-8 text", path.display()))?;
            match text.trim_start_matches('\u{feff}').trim() {
                "" => Err(format!("{} is empty", path.display())),
                secret => Ok(secret.to_owned()),
            }
        }
    }
}

pub fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

/// Runs work that may wait for a disk away from the thread that moves the traffic.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(outcome) => outcome,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}
