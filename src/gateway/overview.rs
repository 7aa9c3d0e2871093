//! The gateway as its status page shows it: the fleet, and who is attached. It is made away from the traffic.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::Gateway;
use super::client::Client;
use crate::fleet::{Admission, Entry, Gatekeeper, NodeState};
use crate::observe::{Overview, StatusQuery, timestamp};

/// How much of a node's own text a row has. `nodes --json` has it all.
const REPORT_BYTES: usize = 2 << 10;

#[derive(Serialize)]
struct AttachedRow<'c> {
    identity: &'c str,
    guest: bool,
    credential: &'static str,
    address: Option<String>,
    since: Option<String>,
}

impl Gateway {
    /// How many nodes are in each state. It is empty without enrollment.
    pub fn nodes_by_state(&self) -> Vec<(&'static str, usize)> {
        let Some(settings) = self.settings().filter(|settings| settings.config.enrollment.is_some()) else {
            return Vec::new();
        };
        let mut counts = NodeState::ALL.map(|state| (state.name(), 0));
        for_each_node(&settings.gatekeeper, |node| counts[node.state() as usize].1 += 1);
        counts.into()
    }

    pub fn overview(&self, query: &StatusQuery) -> Overview {
        let Some(settings) = self.settings() else { return Overview::default() };
        let mut overview = Overview { attached: self.attached(query.most_nodes), ..Overview::default() };
        let mut by_state = BTreeMap::<NodeState, Vec<_>>::new();
        for_each_node(&settings.gatekeeper, |node| {
            if query.selection.matches(&node) {
                overview.selected += 1;
                let listed = by_state.entry(node.state()).or_default();
                if listed.len() < query.most_nodes {
                    listed.extend(to_raw_value(&node.status(REPORT_BYTES)));
                }
            } else if overview.advice.is_none() {
                overview.advice = query.selection.advice_on_labels(&node);
            }
        });
        overview.advice.take_if(|_| overview.selected > 0);
        overview.nodes = by_state.into_values().flatten().take(query.most_nodes).collect();
        overview
    }

    /// Those that the fleet does not show come first.
    fn attached(&self, most_rows: usize) -> Vec<Box<RawValue>> {
        let is_a_node =
            |client: &Client| !client.guest && client.admission.as_ref().is_some_and(Admission::proves_enrolled_key);
        let mut clients = self.clients();
        clients.sort_unstable_by(|one, other| {
            (is_a_node(one), &one.topic, one.number).cmp(&(is_a_node(other), &other.topic, other.number))
        });
        clients.iter().take(most_rows).filter_map(|client| to_raw_value(&AttachedRow::new(client)).ok()).collect()
    }
}

impl<'c> AttachedRow<'c> {
    fn new(client: &'c Client) -> Self {
        Self {
            identity: &client.topic,
            guest: client.guest,
            credential: client.admission.as_ref().map_or("this process", Admission::credential),
            address: client.address.map(|address| address.to_string()),
            since: client.since.map(timestamp),
        }
    }
}

fn for_each_node(gatekeeper: &Gatekeeper, mut visit: impl FnMut(Entry)) {
    let mut place = Some(String::new());
    while let Some(after) = place {
        place = gatekeeper.visit_nodes(&after, |node| {
            visit(node);
            ControlFlow::Continue(())
        });
    }
}
