//! The initiator: local ports through which unmodified clients reach a terminator.

mod port;
mod surface;
mod udp;

pub use self::surface::Initiator;
