//! Finds listeners that could not both bind.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::values::address;
use crate::config::problem::At;
use crate::net::HostPort;
use crate::policy::Protocol;
use crate::policy::address::host_port;

/// The hosts that stand for more than one address.
const WIDE: [&str; 4] = ["", "::", "0.0.0.0", "localhost"];

/// For each protocol and port, the hosts that are taken, and the key that took each.
#[derive(Default)]
pub struct Listeners(HashMap<(Protocol, u16), BTreeMap<String, String>>);

impl Listeners {
    pub fn tcp(&mut self, at: &At, text: &str) -> Option<HostPort> {
        self.parse(at, Protocol::Tcp, text)
    }

    pub fn parse(&mut self, at: &At, protocol: Protocol, text: &str) -> Option<HostPort> {
        address(at, text, |text| host_port(protocol, text)).inspect(|listen| self.claim(at, protocol, listen))
    }

    pub fn claim(&mut self, at: &At, protocol: Protocol, listen: &HostPort) {
        if listen.port == 0 {
            return;
        }
        let taken = self.0.entry((protocol, listen.port)).or_default();
        if let Some((host, key)) = clash(taken, &listen.host) {
            let other = HostPort { host: host.clone(), port: listen.port };
            at.error(format_args!("{listen} is taken by {key} ({other}); give one of them another port"));
        }
        taken.entry(listen.host.clone()).or_insert_with(|| at.name().to_owned());
    }
}

fn clash<'t>(taken: &'t BTreeMap<String, String>, host: &str) -> Option<(&'t String, &'t String)> {
    let mut covering = WIDE.into_iter().filter(|wide| covers(wide, host)).chain([host]);
    let found = covering.find_map(|host| taken.get_key_value(host));
    if found.is_none() && WIDE.contains(&host) {
        return taken.iter().find(|(other, _)| covers(host, other));
    }
    found
}

fn covers(wide: &str, other: &str) -> bool {
    let ip = other.parse::<IpAddr>().ok();
    match wide {
        "" | "::" => true,
        "0.0.0.0" => ip.is_none_or(|ip| ip.is_ipv4()),
        "localhost" => ip.is_some_and(|ip| ip == Ipv4Addr::LOCALHOST || ip == Ipv6Addr::LOCALHOST),
        _ => false,
    }
}
