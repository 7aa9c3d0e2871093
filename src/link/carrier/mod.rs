//! The ways to a gateway: gRPC on a socket, inside a WebSocket or on QUIC, directly or through a proxy.
//!
//! Each yields HTTP/2 with the same services. The link sees only [`Reached`], and nothing of how it came about.

mod choice;
pub mod proxy;
pub mod quic;
mod race;
mod reach;
mod reached;
mod unreached;
pub mod websocket;

pub use self::choice::{Choice, Target};
pub use self::reach::reach;
pub use self::reached::{Reached, Way, is_unknown_there};
pub use self::unreached::Unreached;
