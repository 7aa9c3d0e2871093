//! The directory: which nodes there are, as any client can ask its gateway.

mod client;
mod question;
mod status;

pub use self::client::Directory;
pub use self::question::{Listing, Question};
pub use self::status::{NodeState, NodeStatus};
