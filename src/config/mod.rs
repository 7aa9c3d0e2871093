//! File and environment become one checked, immutable snapshot.
//!
//! The steps are `encoding`, `tree`, `conform` (into the `raw` types), `environment` and `resolve` (into the `model`).

mod address;
mod changes;
mod conform;
mod encoding;
mod environment;
mod load;
mod model;
mod problem;
mod raw;
mod resolve;
mod tree;

pub use address::redact_url;
#[cfg(fuzzing)]
pub use encoding::decode;
pub use load::{Loaded, Purpose, dev_defaults, load, parse};
pub use model::*;
pub use problem::{Problem, Severity};

#[cfg(test)]
mod tests;
