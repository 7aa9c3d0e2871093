//! Who a process is and whom it believes: credentials, TLS material and enrollment.

mod certificate;
mod client;
mod enrollment;
mod roots;
mod server;
mod throttle;

use std::path::Path;
use std::sync::Arc;

pub use client::{Connector, DialError, Dialled};
pub use enrollment::{Node, NodeReport, NodeStatus, Reporter, operator};
use ring::rand::{SecureRandom, SystemRandom};
pub use roots::secure;
use rustls::crypto::CryptoProvider;
pub use server::{Admission, Gatekeeper, Peer};

use crate::config::SecretSource;

/// Bytes that nobody can guess.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the operating system provides random bytes");
    bytes
}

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

fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with nothing more than a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn sha256(data: &[u8]) -> [u8; 32] {
    let mut digest = [0; 32];
    digest.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, data).as_ref());
    digest
}

/// Runs work that may wait for a disk away from the thread that moves the traffic.
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(outcome) => outcome,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}
