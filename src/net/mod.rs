//! Addresses and sockets, as every room needs them.

mod ack;
mod address;
mod datagram;
mod dial;
mod listen;
mod options;
#[cfg(target_os = "linux")]
mod packet_info;
mod reset;

pub use ack::AckSwitch;
pub use address::{Endpoint, HostPort};
pub use datagram::{DatagramPort, ReturnPath, poll_datagram};
pub use dial::{Io, Socket, alternate_families, dial, dial_ip};
pub use listen::accept;
pub use reset::{ResetSwitch, Resettable};
