//! Health, metrics, status, logs and audit.

mod admin;
mod audit;
mod escape;
mod events;
mod logs;
mod metrics;
mod observer;
mod process;
mod record;
mod refusals;
mod spool;
mod status;
#[cfg(test)]
pub(crate) mod testing;

use crate::limits::lock;

pub use admin::serve_admin;
pub use audit::AuditFile;
pub use escape::{printable, printable_json};
pub use events::*;
pub use logs::Logs;
pub use observer::Observer;
#[cfg(fuzzing)]
pub use record::trace_id;

fn timestamp(time: std::time::SystemTime) -> String {
    // The formatter refuses years outside 1970 to 9999, and certificates can name those.
    let last = std::time::UNIX_EPOCH + std::time::Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(time.clamp(std::time::UNIX_EPOCH, last)).to_string()
}
