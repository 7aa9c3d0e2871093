//! Carries the requests and tunnels of a surface's clients over the link. The initiator and the portal share it.
//!
//! A surface accepts connections and decides where each request may go. All that follows is here.

mod account;
mod admission;
mod body;
mod client;
mod destination;
mod front;
pub mod grpc;
pub mod head;
mod http1;
mod http2;
mod port;
mod record;
mod refusal;
mod replicas;
mod reply;
mod request;
mod response;
mod shared;
mod tunnel;
mod upload;

pub use self::account::Account;
pub use self::body::RequestBody;
pub use self::client::{Client, Visitor};
pub use self::front::Front;
pub use self::record::Record;
pub use self::refusal::Refusal;
pub use self::reply::Reply;
pub use self::request::Course;
pub use self::response::Patience;
pub use self::shared::Outbound;
pub use self::tunnel::{Far, Tunnel};
