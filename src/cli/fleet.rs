//! `token`, `nodes`, `revoke` and `rotate`: looking after enrolled nodes.

use std::io::{self, Write};
use std::time::Duration;

use super::process;
use crate::config::{Config, GatewayEnrollment};
use crate::fleet::{Node, NodeStatus, Reporter, operator};
use crate::net::HostPort;
use crate::observe::{printable, printable_json};
use crate::policy::list_of;

const ROTATION_TIMEOUT: Duration = Duration::from_secs(30);

pub fn token(config: &Config, identity: &str, ttl: Duration) -> Result<(), String> {
    let (settings, listen) = gateway(config)?;
    if ttl.is_zero() {
        return Err("--ttl must be above zero".to_owned());
    }
    let addresses = operator::advertised(settings, listen);
    print(&operator::issue_token(&settings.state_dir, identity, &addresses, ttl)?)?;
    let ttl = humantime::format_duration(ttl);
    let _ =
        writeln!(io::stderr(), "This enrolls {identity} once, within {ttl}, at the gateway {}.", list_of(&addresses));
    Ok(())
}

pub fn nodes(config: &Config, as_json: bool) -> Result<(), String> {
    let nodes = operator::nodes(&gateway(config)?.0.state_dir)?;
    print(&if as_json { printable_json(&serde_json::json!(nodes)) } else { table(&nodes) })
}

pub fn revoke(config: &Config, identity: &str) -> Result<(), String> {
    print(&match operator::revoke(&gateway(config)?.0.state_dir, identity)? {
        0 => format!("{identity} is revoked."),
        tokens => format!("{identity} is revoked. Open tokens withdrawn: {tokens}."),
    })
}

pub fn rotate(config: &Config) -> Result<(), String> {
    let node = config
        .gateway
        .as_ref()
        .and_then(|gateway| Some(Node::new(gateway.enrollment.as_ref()?, gateway.ways.clone(), Reporter::silent())));
    let node = node.ok_or("the file has no gateway.enrollment; run this with the file of an enrolled node")?;
    let identity = process::block_on(1, async { tokio::time::timeout(ROTATION_TIMEOUT, node.rotate()).await })?
        .map_err(|_| format!("the gateway did not answer in {} s; run this again", ROTATION_TIMEOUT.as_secs()))??;
    print(&format!("{identity} has a new key."))
}

fn gateway(config: &Config) -> Result<(&GatewayEnrollment, &HostPort), &'static str> {
    let section = config.embedded_gateway.as_ref().and_then(|own| own.enrollment.as_ref().zip(own.listen.as_ref()));
    section.ok_or("the file has no embedded_gateway.enrollment; run this on the gateway's host, with its file")
}

fn print(text: &str) -> Result<(), String> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(format!("cannot print: {error}")),
        _ => Ok(()),
    }
}

fn table(nodes: &[NodeStatus]) -> String {
    let head = ["IDENTITY", "STATE", "VERSION", "LAST SEEN", "CERTIFICATE EXPIRES", "BACKENDS", "LABELS"];
    let rows: Vec<_> = [head.map(str::to_owned)].into_iter().chain(nodes.iter().map(row)).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..head.len()).map(width).collect();
    let line = |row: &[String; 7]| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Nodes write their own reports, and must not be able to steer the operator's terminal.
fn row(node: &NodeStatus) -> [String; 7] {
    let labels: Vec<_> = node.report.labels.iter().map(|(name, value)| format!("{name}={value}")).collect();
    let cells = [
        &node.identity,
        node.state.name(),
        &node.report.version,
        node.last_seen.as_deref().unwrap_or_default(),
        &node.certificate_expires_at,
        &node.report.backends.join(","),
        &labels.join(","),
    ];
    cells.map(
        |cell| {
            if cell.is_empty() { "-".to_owned() } else { printable(&cell.chars().take(200).collect::<String>()) }
        },
    )
}
