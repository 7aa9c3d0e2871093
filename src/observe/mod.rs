//! Health, metrics, status, logs and audit.

mod events;

pub use events::*;
