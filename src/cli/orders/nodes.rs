//! The nodes that a command is for, in the order in which they are tried.

use std::cmp::Reverse;

use super::screen::Screen;
use crate::cli::way_in::{Target, WayIn};
use crate::fleet::NodeState;
use crate::orders::MAX_NODES;
use crate::policy::Selection;

/// There is at least one.
pub struct Nodes {
    pub identities: Vec<String>,
    /// By place: the directory says that it is not connected.
    pub is_offline: Vec<bool>,
}

impl Nodes {
    /// In order of identity. With `any`, the least loaded comes first.
    pub async fn find(way_in: &WayIn, selection: &Selection, any: bool) -> Result<Self, String> {
        let mut targets = way_in.targets(selection, any).await?;
        let matched = targets.len();
        targets.retain(|target| selection.identities().contains(&target.identity) || takes_orders(target));
        if targets.is_empty() {
            return Err(no_match(selection, matched));
        }
        for pattern in selection.patterns() {
            if !targets.iter().flat_map(|target| &target.status).any(|node| pattern.matches(node)) {
                Screen::plain().say(&format!("no node with an executor matches {}", pattern.text()));
            }
        }
        if any {
            // Many commands at once would otherwise all choose the same of several equals.
            fastrand::shuffle(&mut targets);
            targets.sort_by_key(burden);
        }
        let is_offline = targets.iter().map(is_offline).collect();
        Ok(Self { identities: targets.into_iter().map(|target| target.identity).collect(), is_offline })
    }

    /// The nodes that share a signature with the one at `place`.
    pub fn signed_with(&self, place: usize, any: bool) -> &[String] {
        let size = if any { 1 } else { MAX_NODES };
        self.identities.chunks(size).nth(place / size).unwrap_or_default()
    }
}

/// `matched` counts the nodes that cannot take orders.
fn no_match(selection: &Selection, matched: usize) -> String {
    let names_several = |text: &str| text.split(',').filter(|term| term.contains("::")).count() > 1;
    let advice = match matched {
        0 if selection.texts().any(names_several) => {
            "all the terms between commas must hold, so give --on for each node"
        }
        0 => "`proxy-sidecar nodes` lists them",
        _ => "those that do are revoked, or have no executor",
    };
    format!("no node matches {:.200}: {advice}", selection.texts().collect::<Vec<_>>().join(" or "))
}

fn takes_orders(target: &Target) -> bool {
    target.status.as_ref().is_some_and(|node| node.state != NodeState::Revoked && node.report.free_slots.is_some())
}

fn is_offline(target: &Target) -> bool {
    target.status.as_ref().is_some_and(|node| matches!(node.state, NodeState::Offline | NodeState::Revoked))
}

/// Free slots go before the load average, which is a minute behind. A node that said it was full may have room by now,
/// so it is tried last.
fn burden(target: &Target) -> impl Ord + use<> {
    let report = target.status.as_ref().map(|node| &node.report);
    let free_slots = report.and_then(|report| report.free_slots).unwrap_or(1);
    let load_per_cpu = report.and_then(|report| Some(report.facts.load? / f64::from(report.facts.cpus?.max(1))));
    (is_offline(target), Reverse(free_slots), (load_per_cpu.unwrap_or(0.0) * 10.0) as u64)
}
