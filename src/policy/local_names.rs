//! The guard against DNS rebinding, where a web page points a name of its own at a loopback port.

use std::collections::HashSet;
use std::net::IpAddr;

use super::host::{HostPattern, canonical, split_port};

/// The reason to give with a 421.
pub const REBOUND: &str = "this port does not answer to that Host, since a web page could have pointed it here; \
     use localhost, or add the name to initiator.allow_hosts";

/// Beside these, every IP address is local, and so are `localhost` and the names under it.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct LocalNames {
    /// Its own name, and those in its hosts file.
    pub of_this_host: HashSet<String>,
    pub allow_hosts: Vec<HostPattern>,
    /// The hosts of routes and listeners.
    pub implied: Vec<HostPattern>,
}

impl LocalNames {
    /// `hosts_file` is that file's text.
    pub fn new(own_name: &str, hosts_file: &str, allow_hosts: Vec<HostPattern>, implied: Vec<HostPattern>) -> Self {
        let entries = hosts_file.lines().map(|line| line.split('#').next().unwrap_or_default());
        let listed = entries.flat_map(|entry| entry.split_whitespace().skip(1));
        let of_this_host = listed.chain([own_name]).map(|name| canonical(name).into_owned()).collect();
        Self { of_this_host, allow_hosts, implied }
    }

    /// Whether a loopback listener must refuse this `Host`. A browser always sends the port that it dialled.
    pub fn is_rebound(&self, host_header: &str, listener_port: u16) -> bool {
        let (name, port) = split_port(host_header);
        port.and_then(|port| port.parse().ok()) == Some(listener_port)
            && !self.is_local(name)
            && !self.allow_hosts.iter().chain(&self.implied).any(|pattern| pattern.matches(host_header))
    }

    fn is_local(&self, name: &str) -> bool {
        if name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
            return true;
        }
        let name = canonical(name);
        name == "localhost" || name.ends_with(".localhost") || self.of_this_host.contains(&*name)
    }
}
