//! The sidecar's side: reaching the gateway, recognising it, and proving who we are.

mod configured;
mod source;
mod spiffe;
mod tls;
mod transport;

pub use configured::Client;
pub use tls::{describe_handshake, handshake, is_of_another_ca};
pub use transport::{open, reach};
