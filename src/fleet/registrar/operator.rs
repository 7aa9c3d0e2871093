//! What someone with access to the state folder can do, whether or not the gateway is running.

use std::path::Path;

use super::changes::Author;
pub use super::changes::Checked;
use super::control;
use super::roster::Roster;
use super::store::Store;
use crate::config::GatewayEnrollment;
use crate::fleet::directory::{Changed, NodeStatus};
use crate::fleet::names::host_name;
use crate::net::HostPort;
use crate::policy::{GatewayAddress, Selection};

/// The addresses that tokens name. A listener on every interface goes by the host's name.
pub fn advertised(settings: &GatewayEnrollment, listen: &HostPort) -> Vec<GatewayAddress> {
    if !settings.advertise.is_empty() {
        return settings.advertise.clone();
    }
    let host = if listen.is_every_interface() { host_name() } else { listen.host.clone() };
    vec![HostPort { host, port: listen.port }.into()]
}

/// Whether a gateway or a command has used the folder before.
pub fn has_ca(folder: &Path) -> bool {
    Store::exists(folder)
}

/// Finding none is an error only if a label was taken for a tag.
pub fn nodes(folder: &Path, selection: &Selection) -> Result<Vec<NodeStatus>, String> {
    let mut store = Store::open(folder)?;
    let all = match control::ask(folder)? {
        Some(nodes) => nodes,
        None => {
            let roster = Roster::new(store.transact(|tables| tables.nodes())?);
            roster.after("").map(|node| node.status(usize::MAX)).collect()
        }
    };
    let (selected, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|node| selection.matches(node));
    match others.iter().find_map(|node| selection.advice_on_labels(node)) {
        Some(advice) if selected.is_empty() => Err(advice),
        _ => Ok(selected),
    }
}

/// Makes the change in the store, and has the running gateway take it in.
pub fn change(folder: &Path, advertised: &[GatewayAddress], change: &Checked) -> Result<Changed, String> {
    let mut store = if change.is_token() { Store::create(folder)? } else { Store::open(folder)? };
    // Version 0.1.0 would ignore tags, and would enroll a group's token as one node.
    if change.needs_newest_format() && !store.has_newest_format()? && control::ask(folder)?.is_some() {
        return Err(format!(
            "the running gateway keeps {} in a format that has no tags or groups; restart it with this version",
            folder.display()
        ));
    }
    // A gateway that hangs must not keep a revocation from being stored.
    let live =
        if change.reads_reports() { control::ask(folder).ok().flatten().unwrap_or_default() } else { Vec::new() };
    let live_report = |identity: &str| {
        let index = live.binary_search_by(|node| node.identity.as_str().cmp(identity)).ok()?;
        Some(live[index].report.clone())
    };
    let name = format!("uid {}", rustix::process::getuid().as_raw());
    let changed = change.carry_out(&mut store, &Author { name: &name, advertised, live_report: &live_report })??;
    if !change.is_token() {
        control::ask(folder).map_err(|error| {
            format!("the change is stored, but the running gateway may not know of it ({error}); run this again")
        })?;
    }
    Ok(changed)
}
