//! The whole life of a request or a tunnel.

pub use crate::wire::ext::Stage;
