//! Patterns for a host and a port, which are matched apart so that no wildcard spans both.

use std::borrow::Cow;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::captures;
use super::glob::{Glob, is_literal};
use super::rule_list::RuleList;

/// Nobody can register a name under these.
const UNSOLD_DOMAINS: [&str; 3] = ["internal", "localhost", "test"];

/// A pattern for the `Host` header. Case and a trailing dot are ignored, and so is the port unless it has one.
#[derive(Debug, Clone, PartialEq)]
pub struct HostPattern(RuleList<(HostGlob, Option<Glob>)>);

impl HostPattern {
    pub fn new(pattern: &str) -> Result<Self, String> {
        RuleList::strict(&[pattern], |pattern| {
            if pattern.contains("://") {
                return Err("write the host alone, without a scheme such as https://".into());
            }
            let (host, port) = split_port(pattern);
            Ok((HostGlob::new(host)?, port.map(port_glob).transpose()?))
        })
        .map(Self)
    }

    pub fn patterns(&self) -> &[String] {
        self.0.patterns()
    }

    pub fn matches(&self, host_header: &str) -> bool {
        let (host, port) = split_port(host_header);
        let host = in_brackets(host).unwrap_or(host);
        let port = port.filter(|port| !port.is_empty()).unwrap_or("80");
        self.0.iter().any(|(hosts, ports)| hosts.matches(host) && ports.as_ref().is_none_or(|glob| glob.matches(port)))
    }

    /// The host's name, if the pattern matches no other.
    pub fn only_name(&self) -> Option<Cow<'_, str>> {
        Some(self.name_pattern()).filter(|name| is_literal(name))
    }

    /// Whether it keeps to one domain, as `*.example.com` does, and `wiki.*`, `*example.com` or `*.com` do not.
    pub fn has_domain(&self) -> bool {
        let name = self.name_pattern();
        let whole_labels = name.rsplit(['*', '?', ']']).next().and_then(|end| end.split_once('.'));
        is_literal(&name) || whole_labels.is_some_and(|(_, end)| end.contains('.') || UNSOLD_DOMAINS.contains(&end))
    }

    /// The pattern without its port.
    pub(super) fn name_pattern(&self) -> Cow<'_, str> {
        canonical(split_port(&self.patterns()[0]).0)
    }

    /// The template, with what each `*` matched in the host's name. That is in lower case.
    pub(super) fn fill(&self, template: &str, host_header: &str) -> Option<String> {
        let name = canonical(split_port(host_header).0);
        captures::fill(template, &captures::capture(&self.name_pattern(), &name)?)
    }
}

/// At the last colon that is not inside an IPv6 address.
pub(super) fn split_port(authority: &str) -> (&str, Option<&str>) {
    match authority.rsplit_once(':') {
        Some((host, port)) if !host.starts_with('[') || host.contains(']') => (host, Some(port)),
        _ => (authority, None),
    }
}

/// The IPv6 address in `[…]`. Brackets without a colon are a glob's class.
fn in_brackets(host: &str) -> Option<&str> {
    host.strip_prefix('[')?.strip_suffix(']').filter(|inner| inner.contains(':'))
}

/// Made only of digits, dots and wildcards.
pub(super) fn is_numeric(pattern: &str) -> bool {
    !pattern.is_empty() && pattern.bytes().all(|byte| byte.is_ascii_digit() || b".*?[]^-".contains(&byte))
}

pub(super) fn port_glob(pattern: &str) -> Result<Glob, String> {
    let digits = pattern.bytes().all(|byte| byte.is_ascii_digit());
    if !is_numeric(pattern) || (digits && pattern.parse::<u16>().is_err()) {
        return Err("the port must be a number up to 65535, or a glob such as *".into());
    }
    Glob::new(pattern)
}

#[derive(Clone)]
pub(super) struct HostGlob {
    glob: Glob,
    /// `10.0.0.*` is a range of addresses, and must not match the name `10.0.0.example.com`.
    only_ipv4: bool,
}

impl HostGlob {
    pub fn new(pattern: &str) -> Result<Self, String> {
        let address = in_brackets(pattern);
        if pattern.is_empty() || pattern.contains(['/', '@', ' ']) || (address.is_none() && pattern.contains(':')) {
            return Err(
                "the host must be a name, an IPv4 address, an IPv6 address in brackets, or a glob of one".into()
            );
        }
        let only_ipv4 = is_numeric(pattern) && pattern.contains('.') && pattern.contains(|c: char| c.is_ascii_digit());
        Ok(Self { glob: Glob::new(&canonical(address.unwrap_or(pattern)))?, only_ipv4 })
    }

    /// An IPv6 address comes without its brackets.
    pub fn matches(&self, host: &str) -> bool {
        let host = canonical(host);
        self.glob.matches(host.as_bytes()) && (!self.only_ipv4 || host.parse::<Ipv4Addr>().is_ok())
    }
}

pub(super) fn canonical(host: &str) -> Cow<'_, str> {
    let host = host.strip_suffix('.').unwrap_or(host);
    match host.parse::<Ipv6Addr>() {
        Ok(address) => Cow::Owned(address.to_string()),
        Err(_) if host.bytes().any(|byte| byte.is_ascii_uppercase()) => Cow::Owned(host.to_ascii_lowercase()),
        Err(_) => Cow::Borrowed(host),
    }
}
