//! The QUIC carrier.
//!
//! One stream carries HTTP/2, with every service and guard that it has on TCP. A session starts and ends there, as a
//! call. Its frames between those two points are spread over streams of their own.

mod congestion;
mod datagrams;
mod dial;
mod gather;
mod listen;
mod placement;
mod record;
mod repeater;
mod spread;
mod streams;
#[cfg(test)]
mod tests;
mod transport;
mod windows;

pub use self::dial::dial;
pub use self::listen::{Listener, STRANGERS_WINDOW, accept};
pub use self::streams::Streams;
pub use self::windows::WindowPool;
