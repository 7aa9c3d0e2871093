//! The initiator: local ports through which unmodified clients reach a terminator.

mod account;
mod admission;
mod body;
mod client;
mod destination;
mod grpc;
mod head;
mod http1;
mod http2;
mod port;
mod record;
mod refusal;
mod replicas;
mod reply;
mod request;
mod response;
mod surface;
mod tunnel;
mod udp;
mod upload;

pub use self::surface::Initiator;
pub use self::tunnel::Far;
