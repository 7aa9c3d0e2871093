//! File and environment become one checked, immutable snapshot.

mod address;
mod model;

pub use address::redact_url;
pub use model::*;
