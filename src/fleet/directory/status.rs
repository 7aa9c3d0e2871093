//! One node as the directory shows it.

use serde::{Deserialize, Serialize};

use crate::fleet::report::Report;
use crate::policy::{Described, Tags};

/// The most troubled comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Degraded,
    Offline,
    Online,
    Revoked,
}

impl NodeState {
    pub const ALL: [Self; 4] = [Self::Degraded, Self::Offline, Self::Online, Self::Revoked];

    pub fn name(self) -> &'static str {
        match self {
            Self::Online => "online",
            Self::Degraded => "degraded",
            Self::Offline => "offline",
            Self::Revoked => "revoked",
        }
    }
}

/// One line of `nodes`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NodeStatus {
    pub identity: String,
    pub state: NodeState,
    #[serde(default)]
    pub tags: Tags,
    #[serde(flatten)]
    pub report: Report,
    pub last_seen: Option<String>,
    pub certificate_expires_at: String,
}

impl Described for NodeStatus {
    fn identity(&self) -> &str {
        &self.identity
    }

    fn tags(&self) -> &Tags {
        &self.tags
    }

    fn says(&self, name: &str) -> Option<&str> {
        self.report.says(name)
    }
}
