//! What a node tells the gateway about itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::protocol::pb;

const MAX_VERSION_BYTES: usize = 64;
/// What a string takes in memory beside its text, which is also more than it takes on the wire.
const STRING_OVERHEAD: usize = 32;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct NodeReport {
    pub backends: Vec<String>,
    pub labels: Vec<(String, String)>,
}

/// Gives the report as it stands now, or `None` in a process that only calls out.
pub type Reporter = Arc<dyn Fn() -> Option<NodeReport> + Send + Sync>;

/// Part of the stored record, so a change here is a change of the store's format.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub version: String,
    pub backends: Vec<String>,
    pub labels: BTreeMap<String, String>,
}

impl Report {
    pub fn of_this_build(report: NodeReport) -> Self {
        let version = env!("CARGO_PKG_VERSION").to_owned();
        Self { version, backends: report.backends, labels: report.labels.into_iter().collect() }
    }

    /// The first labels, and then the first backends, that fit in `bytes`.
    pub fn cut_to(&self, bytes: usize) -> Self {
        let version = &self.version[..self.version.floor_char_boundary(MAX_VERSION_BYTES)];
        let mut used = version.len() + STRING_OVERHEAD;
        let mut fits = |text: &str| {
            used += text.len() + STRING_OVERHEAD;
            used <= bytes
        };
        let labels = self.labels.iter().take_while(|(name, value)| fits(name) && fits(value));
        let labels = labels.map(|(name, value)| (name.clone(), value.clone())).collect();
        let backends = self.backends.iter().take_while(|name| fits(name)).cloned().collect();
        Self { version: version.to_owned(), backends, labels }
    }
}

impl From<pb::Report> for Report {
    fn from(report: pb::Report) -> Self {
        Self { version: report.version, backends: report.backends, labels: report.labels.into_iter().collect() }
    }
}

impl From<Report> for pb::Report {
    fn from(report: Report) -> Self {
        Self { version: report.version, backends: report.backends, labels: report.labels.into_iter().collect() }
    }
}
