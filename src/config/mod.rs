//! File and environment become one checked, immutable snapshot.

mod model;

pub use model::*;
