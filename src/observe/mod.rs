//! Health, metrics, status, logs and audit.

mod admin;
mod audit;
mod escape;
mod events;
mod logs;
mod metrics;
mod observer;
mod orders;
mod process;
mod record;
mod refusals;
mod reports;
mod retries;
mod snapshot;
mod spool;
mod state;
mod status;
#[cfg(test)]
pub(crate) mod testing;
mod traffic;

pub use admin::serve_admin;
pub use audit::AuditFile;
pub use escape::{printable, printable_json};
pub use events::*;
pub use logs::Logs;
pub use observer::Observer;
pub use orders::{OrderEvent, OrderNote, OrderStage};
pub use record::timestamp;
#[cfg(fuzzing)]
pub use record::trace_id;
pub use status::{Overview, StatusQuery};
