//! What someone with access to the state folder can do, whether or not the gateway is running.

use std::net::IpAddr;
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
use crate::policy::is_identity;

/// The address that tokens name. A listener on every interface goes by the host's name.
pub fn advertised(settings: &GatewayEnrollment, listen: &HostPort) -> HostPort {
    let is_everywhere = listen.host.is_empty() || listen.host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
    settings.advertise.clone().unwrap_or_else(|| HostPort {
        host: if is_everywhere {
            rustix::system::uname().nodename().to_string_lossy().into()
        } else {
            listen.host.clone()
        },
        port: listen.port,
    })
}

/// Returns the token's text.
pub fn issue_token(folder: &Path, identity: &str, address: &HostPort, ttl: Duration) -> Result<String, String> {
    if !is_identity(identity) || !is_all_visible(identity) {
        return Err(format!(
            "{identity:?} is not one node's identity; write sv::NAME::INSTANCE, such as sv::db::eu-1, with no wildcard"
        ));
    }
    if address.port == 0 || address.to_string().parse::<HostPort>().is_err() {
        return Err(format!("nodes cannot dial {address}; set embedded_gateway.enrollment.advertise"));
    }
    let mut store = Store::create(folder)?;
    let token = Token::sign(store.ca()?.key(), identity, address, after(now(), ttl))?;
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
