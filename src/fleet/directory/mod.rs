//! The directory: which nodes there are, as any client can ask its gateway.

mod change;
mod client;
mod question;
mod status;

pub use self::change::{Affected, Change, Changed, MAX_CHANGE_BYTES, MOST_NAMED};
pub use self::client::Directory;
pub use self::question::{Listing, Question};
pub use self::status::{NodeState, NodeStatus};
