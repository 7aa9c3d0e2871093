//! Who gets into the embedded gateway, and enrollment: a one-time token becomes a certificate that renews itself.

mod connector;
mod digest;
mod directory;
mod facts;
mod files;
mod gatekeeper;
mod names;
mod node;
mod protocol;
mod registrar;
mod report;
mod time;
mod token;

pub use connector::Connector;
pub use digest::fleet_digest;
pub use directory::{Directory, Listing, NodeState, NodeStatus, Question};
pub use gatekeeper::{Admission, Gatekeeper, Peer};
pub use node::Node;
pub use registrar::operator;
pub use report::{NodeReport, Reporter};
