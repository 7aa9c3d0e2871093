//! Who gets into the embedded gateway, enrollment, by which a token becomes a certificate that renews itself, and the
//! directory of the nodes.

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
pub use directory::{Affected, Change, Changed, Directory, Listing, MAX_CHANGE_BYTES, NodeState, NodeStatus, Question};
pub use files::{create_folder, replace as replace_file};
pub use gatekeeper::{Admission, Gatekeeper, Peer};
pub use names::group_stem;
pub use node::Node;
pub use registrar::{Entry, operator};
pub use report::{NodeReport, Reporter};
