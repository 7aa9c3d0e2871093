//! `nodes`: the fleet, as a table or as JSON.

use std::collections::BTreeMap;

use super::output::{aligned, print, remark};
use super::way_in;
use crate::config::Config;
use crate::fleet::{NodeStatus, operator};
use crate::observe::{printable, printable_json};
use crate::policy::Selection;

const HEAD: [&str; 8] =
    ["IDENTITY", "STATE", "VERSION", "LAST SEEN", "CERTIFICATE EXPIRES", "BACKENDS", "LABELS", "TAGS"];
const MAX_CELL: usize = 200;

pub fn run(config: Config, selection: &Selection, as_json: bool) -> Result<(), String> {
    let nodes = match config.own_enrollment() {
        Some(enrollment) => operator::nodes(&enrollment.state_dir, selection)?,
        None => {
            let listing = way_in::ask(config, async |directory| directory.select(selection).await)?;
            if !listing.enrolls {
                remark("The gateway has no embedded_gateway.enrollment, and so no nodes.");
            }
            listing.nodes
        }
    };
    if as_json {
        return print(&printable_json(&nodes));
    }
    if nodes.is_empty() && !selection.is_empty() {
        remark("No node matches.");
    }
    let rows: Vec<_> = [HEAD.map(str::to_owned).into()].into_iter().chain(nodes.iter().map(row)).collect();
    print(&aligned(&rows, ""))
}

/// Nodes write their own reports, and must not be able to steer the operator's terminal.
fn row(node: &NodeStatus) -> Vec<String> {
    let cells = [
        &node.identity,
        node.state.name(),
        &node.report.version,
        node.last_seen.as_deref().unwrap_or_default(),
        &node.certificate_expires_at,
        &node.report.backends.join(","),
        &pairs(&node.report.labels),
        &pairs(&node.tags),
    ];
    cells.into_iter().map(cell).collect()
}

fn pairs(pairs: &BTreeMap<String, String>) -> String {
    pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(",")
}

fn cell(text: &str) -> String {
    match text.char_indices().nth(MAX_CELL) {
        _ if text.is_empty() => "-".to_owned(),
        Some((end, _)) => printable(&text[..end]) + "…",
        None => printable(text),
    }
}
