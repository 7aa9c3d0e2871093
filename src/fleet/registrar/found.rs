//! What a selection makes of the nodes in the store.

use std::collections::{BTreeMap, BTreeSet};

use super::store::Tables;
use crate::fleet::directory::MOST_NAMED;
use crate::fleet::report::Report;
use crate::policy::{Described, Selection, Selector, Tags};

/// What a node has told the running gateway, which the store may not have yet.
pub type LiveReport<'a> = &'a dyn Fn(&str) -> Option<Report>;

pub struct Found {
    /// Each node's identity and tags.
    pub nodes: BTreeMap<String, Tags>,
    /// The first exact identities that are not enrolled.
    pub unknown: Vec<String>,
    /// A tag that the selection excludes by, and that no node has. Such a term holds of every node.
    pub unused_tag: Option<String>,
    advice: Option<String>,
}

struct Candidate {
    identity: String,
    tags: Tags,
    report: Report,
}

impl Described for Candidate {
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

impl Found {
    pub fn in_store(tables: &Tables, selection: &Selection, live_report: LiveReport) -> rusqlite::Result<Self> {
        let mut nodes = BTreeMap::new();
        let mut advice = None;
        let mut unused_tags: BTreeSet<_> = selection.patterns().iter().flat_map(Selector::excluding_tags).collect();
        tables.for_each_node(|node| {
            unused_tags.retain(|name| !node.tags.contains_key(*name));
            let report = live_report(&node.identity).unwrap_or(node.record.report);
            let candidate = Candidate { identity: node.identity, tags: node.tags, report };
            if selection.matches(&candidate) {
                nodes.insert(candidate.identity, candidate.tags);
            } else if advice.is_none() {
                advice = selection.advice_on_labels(&candidate);
            }
        })?;
        let unknown = selection.identities().iter().filter(|identity| !nodes.contains_key(*identity));
        let unknown = unknown.take(MOST_NAMED).cloned().collect();
        Ok(Self { nodes, unknown, unused_tag: unused_tags.pop_first().map(str::to_owned), advice })
    }

    pub fn why_none(&self) -> String {
        match (&self.advice, self.unknown.first()) {
            (Some(advice), _) => advice.clone(),
            (None, Some(identity)) => format!("no node matches: {identity} is not enrolled"),
            (None, None) => "no node matches; `nodes` lists them all".to_owned(),
        }
    }
}
