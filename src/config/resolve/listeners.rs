//! Finds listeners that could not both bind.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::values::address;
use crate::config::problem::At;
use crate::net::HostPort;
use crate::policy::Protocol;
use crate::policy::address::host_port;

#[derive(Default)]
pub struct Listeners(Vec<(String, Protocol, HostPort)>);

impl Listeners {
    pub fn tcp(&mut self, at: &At, text: &str) -> Option<HostPort> {
        self.parse(at, Protocol::Tcp, text)
    }

    pub fn parse(&mut self, at: &At, protocol: Protocol, text: &str) -> Option<HostPort> {
        address(at, text, |text| host_port(protocol, text)).inspect(|listen| self.claim(at, protocol, listen))
    }

    pub fn claim(&mut self, at: &At, protocol: Protocol, listen: &HostPort) {
        if let Some((key, _, other)) = self.0.iter().find(|(_, kind, other)| *kind == protocol && clash(listen, other))
        {
            at.error(format_args!("{listen} is taken by {key} ({other}); give one of them another port"));
        }
        self.0.push((at.name().to_owned(), protocol, listen.clone()));
    }
}

fn clash(a: &HostPort, b: &HostPort) -> bool {
    a.port != 0 && a.port == b.port && (a.host == b.host || covers(&a.host, &b.host) || covers(&b.host, &a.host))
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
