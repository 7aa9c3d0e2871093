//! What a node tells the gateway about itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::facts::{Facts, word};
use super::protocol::pb;

/// What a string takes in memory beside its text, which is also more than it takes on the wire.
const STRING_OVERHEAD: usize = 32;

/// What the process knows of itself.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct NodeReport {
    pub backends: Vec<String>,
    pub labels: Vec<(String, String)>,
    /// What its executor offers.
    pub tools: Vec<String>,
    /// How many more jobs its executor would take. `None` if it has no executor.
    pub free_slots: Option<u32>,
}

#[derive(Clone)]
pub struct Reporter {
    /// Gives the report as it stands now, or `None` in a process that only calls out.
    pub report: Arc<dyn Fn() -> Option<NodeReport> + Send + Sync>,
    /// `notify_one` brings the next heartbeat forward.
    pub changed: Arc<Notify>,
}

impl Reporter {
    /// For a command, which says nothing about the node's presence.
    pub fn silent() -> Self {
        Self { report: Arc::new(|| None), changed: Arc::default() }
    }
}

/// Part of the stored record, so a change here is a change of the store's format.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub version: String,
    pub backends: Vec<String>,
    pub labels: BTreeMap<String, String>,
    #[serde(default)]
    pub facts: Facts,
    #[serde(default)]
    pub tools: Vec<String>,
    /// `None` if the node has no executor.
    pub free_slots: Option<u32>,
}

impl Report {
    pub fn new(NodeReport { backends, labels, tools, free_slots }: NodeReport, facts: Facts) -> Self {
        let version = facts.version.clone();
        Self { version, backends, labels: labels.into_iter().collect(), facts, tools, free_slots }
    }

    /// What `node.NAME` is in a selector. A fact goes before a label of the same name.
    pub fn says(&self, name: &str) -> Option<&str> {
        let fact = match name {
            "os" => &self.facts.os,
            "arch" => &self.facts.arch,
            "version" => &self.version,
            _ => "",
        };
        if fact.is_empty() { self.labels.get(name).map(String::as_str) } else { Some(fact) }
    }

    /// Whether it differs in more than the figures that change all the time, and that are not worth a write.
    pub fn has_news_beside(&self, old: &Self) -> bool {
        self.version != old.version
            || self.backends != old.backends
            || self.labels != old.labels
            || self.facts.steady() != old.facts.steady()
            || self.tools != old.tools
            || self.free_slots.is_some() != old.free_slots.is_some()
    }

    /// The labels, then the backends and then the tools that still fit in `bytes`.
    pub fn cut_to(&self, bytes: usize) -> Self {
        let version = word(&self.version);
        let mut used = version.len() + STRING_OVERHEAD;
        let mut fits = |texts: &[&String]| {
            let weight: usize = texts.iter().map(|text| text.len() + STRING_OVERHEAD).sum();
            let fits = used + weight <= bytes;
            if fits {
                used += weight;
            }
            fits
        };
        let labels = self.labels.iter().filter(|(name, value)| fits(&[name, value]));
        let labels = labels.map(|(name, value)| (name.clone(), value.clone())).collect();
        let backends = self.backends.iter().filter(|name| fits(&[name])).cloned().collect();
        let tools = self.tools.iter().filter(|name| fits(&[name])).cloned().collect();
        // A record that was stored before there were facts has its version only at the top.
        let facts = Facts { version: version.clone(), ..self.facts.clone() };
        Self { version, backends, labels, facts, tools, free_slots: self.free_slots }
    }
}

impl From<pb::Report> for Report {
    fn from(pb::Report { version, backends, labels, facts, tools, free_slots }: pb::Report) -> Self {
        let facts = Facts::from_wire(facts.unwrap_or_default(), &version);
        Self { version, backends, labels: labels.into_iter().collect(), facts, tools, free_slots }
    }
}

impl From<Report> for pb::Report {
    fn from(Report { version, backends, labels, facts, tools, free_slots }: Report) -> Self {
        Self { version, backends, labels: labels.into_iter().collect(), facts: Some(facts.into()), tools, free_slots }
    }
}
