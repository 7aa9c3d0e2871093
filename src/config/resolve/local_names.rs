//! Gathers the names that loopback listeners answer to, from the file and from this host.

use std::fs::File;
use std::io::Read;

use super::values::each;
use crate::config::model::Config;
use crate::config::problem::At;
use crate::policy::{HostPattern, LocalNames};

const HOSTS_FILE: &str = "/etc/hosts";
/// A list of blocked sites can be far longer, and the host's own names come before it.
const MAX_HOSTS_BYTES: u64 = 256 << 10;

pub fn resolve(allow_hosts: &[String], config: &Config, at: &At) -> LocalNames {
    let allow_hosts = each(at, allow_hosts, |pattern, at| at.accept(HostPattern::new(pattern)));
    if !config.has_local_ports() {
        return LocalNames::default();
    }
    let routes = config.initiator.iter().flat_map(|initiator| &initiator.routes);
    let mut implied: Vec<_> = routes.filter_map(|route| route.host.clone()).collect();
    // The operator chose the listeners' own names.
    let listeners = config.initiator.iter().flat_map(|initiator| &initiator.listen).chain(&config.admin_listen);
    implied.extend(listeners.filter_map(|listen| HostPattern::new(&listen.host).ok()));
    LocalNames::new(&rustix::system::uname().nodename().to_string_lossy(), &hosts_file(), allow_hosts, implied)
}

/// Its whole lines, within the limit. A host without the file has no such names.
fn hosts_file() -> String {
    let mut bytes = Vec::new();
    let read = File::open(HOSTS_FILE).and_then(|file| file.take(MAX_HOSTS_BYTES).read_to_end(&mut bytes));
    if read.is_ok_and(|length| length as u64 == MAX_HOSTS_BYTES) {
        bytes.truncate(bytes.iter().rposition(|&byte| byte == b'\n').unwrap_or(0));
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
