//! File and environment become one checked, immutable snapshot.
//!
//! The steps are `encoding`, `nesting`, `tree`, `overlay`, `conform` (into the `raw` types, with `variables` filled in), `environment`
//! and `resolve` (into the `model`).

mod changes;
mod conform;
mod encoding;
mod environment;
mod load;
mod model;
mod nesting;
mod overlay;
mod problem;
mod raw;
mod raw_executor;
mod raw_portal;
mod raw_route;
mod resolve;
mod tree;
mod units;
mod variables;

#[cfg(fuzzing)]
pub use encoding::decode;
pub use load::{Loaded, dev_defaults, load, load_with, parse, read_bounded};
pub use model::*;
pub use overlay::Overlay;
pub use problem::{Problem, Severity};

// A snapshot is made of these too.
pub use crate::net::Endpoint;
pub use crate::policy::{
    Backend, BackendKind, BackendTlsFiles, Destination, HeaderMode, HealthCheck, HostHeader, HttpBackend, HttpUrl,
    Protocol, Route, TunnelTarget, redact_url,
};

#[cfg(test)]
mod tests;
