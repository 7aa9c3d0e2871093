//! What a client asks the directory, and what it is told. Both travel as JSON in a `DirectoryCall`.

use serde::{Deserialize, Serialize};

use super::change::Change;
use super::status::NodeStatus;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    /// Answered with a [`Listing`] of the next nodes that the asker may call.
    Nodes {
        /// See `Selection::outline`.
        outline: String,
        /// The last identity of the page before.
        after: String,
    },
    /// For operators only. Answered with a `Changed`.
    Change(Change),
}

/// Nodes in order of identity.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listing<Node = NodeStatus> {
    pub nodes: Vec<Node>,
    pub has_more: bool,
    /// False for a gateway without enrollment, which has clients but no nodes.
    pub enrolls: bool,
}
