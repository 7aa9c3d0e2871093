//! What someone with access to the state folder can do, whether or not the gateway is running.

use std::path::Path;
use std::time::Duration;

use super::control;
use super::record::Record;
use super::roster::Roster;
use super::store::Store;
use crate::config::GatewayEnrollment;
use crate::fleet::directory::NodeStatus;
use crate::fleet::names::is_all_visible;
use crate::fleet::time::{after, now, rfc3339};
use crate::fleet::token::Token;
use crate::net::HostPort;
use crate::policy::{GatewayAddress, is_identity};

/// The addresses that tokens name. A listener on every interface goes by the host's name.
pub fn advertised(settings: &GatewayEnrollment, listen: &HostPort) -> Vec<GatewayAddress> {
    if !settings.advertise.is_empty() {
        return settings.advertise.clone();
    }
    let host = match listen.is_every_interface() {
        true => rustix::system::uname().nodename().to_string_lossy().into(),
        false => listen.host.clone(),
    };
    vec![HostPort { host, port: listen.port }.into()]
}

/// Returns the token's text.
pub fn issue_token(
    folder: &Path,
    identity: &str,
    addresses: &[GatewayAddress],
    ttl: Duration,
) -> Result<String, String> {
    if !is_identity(identity) || !is_all_visible(identity) {
        return Err(format!(
            "{identity:?} is not one node's identity; write sv::NAME::INSTANCE, such as sv::db::eu-1, with no wildcard"
        ));
    }
    if let Some(address) = addresses.iter().find(|address| address.in_full().parse::<GatewayAddress>().is_err()) {
        return Err(format!("nodes cannot dial {address}; set embedded_gateway.enrollment.advertise"));
    }
    let mut store = Store::create(folder)?;
    let token = Token::sign(store.ca()?.key(), identity, addresses, after(now(), ttl))?;
    store.transact(|tables| {
        tables.add_token(&token)?;
        let detail = format!("token {}, valid until {}, by {}", token.id, rfc3339(token.expires), user());
        tables.log("token", identity, &detail)
    })?;
    Ok(token.text)
}

pub fn nodes(folder: &Path) -> Result<Vec<NodeStatus>, String> {
    let store = Store::open(folder)?;
    control::ask(folder)?.map_or_else(|| Ok(Roster::new(store.records()?).page("", usize::MAX, usize::MAX)), Ok)
}

/// Shuts the node out, and withdraws the tokens that could bring it back. Returns how many those were.
pub fn revoke(folder: &Path, identity: &str) -> Result<usize, String> {
    let withdrawn = Store::open(folder)?.transact(|tables| {
        let withdrawn = tables.withdraw_tokens(identity)?;
        match tables.record(identity)? {
            Some(record) => {
                tables.put_record(identity, &Record { revoked: record.revoked.or(Some(now())), ..record })?
            }
            None if withdrawn == 0 => return Ok(None),
            None => {}
        }
        tables.log("revocation", identity, &format!("{withdrawn} open tokens withdrawn, by {}", user()))?;
        Ok(Some(withdrawn))
    })?;
    let withdrawn = withdrawn.ok_or_else(|| format!("{identity:?} is not enrolled; `nodes` lists those that are"))?;
    control::ask(folder).map_err(|error| {
        format!("the revocation is stored, but the running gateway may not know of it ({error}); run this again")
    })?;
    Ok(withdrawn)
}

fn user() -> String {
    format!("uid {}", rustix::process::getuid().as_raw())
}
