//! Who gets into the embedded gateway, and enrollment: a one-time token becomes a certificate that renews itself.

mod connector;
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
pub use gatekeeper::{Admission, Gatekeeper, Peer};
pub use node::Node;
pub use registrar::{NodeStatus, operator};
pub use report::{NodeReport, Reporter};
