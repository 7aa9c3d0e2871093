//! A tunnel's remote hint: a label that picks a backend, or an address to dial.

use super::address::{Protocol, TunnelTarget};
use super::clean_path::CleanPath;
use super::glob::Glob;
use super::host::{HostGlob, is_numeric, port_glob, split_port};
use super::path_rules::PathRule;
use super::rule_list::RuleList;
use crate::net::Endpoint;

/// What a caller asked for, parsed once. What is matched is what is dialled.
pub(super) struct Hint<'a> {
    text: &'a str,
    form: Form,
}

enum Form {
    Label,
    Address(Box<TunnelTarget>),
    /// It is written like an address, and is not one.
    Malformed,
}

impl<'a> Hint<'a> {
    pub fn new(protocol: Protocol, text: &'a str) -> Self {
        let port = split_port(split_path(text).0).1;
        let has_port = port.is_some_and(|port| port.starts_with(|first: char| first.is_ascii_digit()));
        let form = if has_port || text.contains("://") {
            match TunnelTarget::parse(protocol, text) {
                Ok(TunnelTarget::Ws(url)) if url.basic_auth.is_some() || CleanPath::parse(&url.path).is_err() => {
                    Form::Malformed
                }
                Ok(target) => Form::Address(Box::new(target)),
                Err(_) => Form::Malformed,
            }
        } else {
            Form::Label
        };
        Self { text, form }
    }
}

fn split_path(address: &str) -> (&str, &str) {
    address.split_at(address.find('/').unwrap_or(address.len()))
}

#[derive(Debug, Clone, PartialEq, Default)]
pub struct HintRules(RuleList<HintRule>);

impl HintRules {
    pub fn new(patterns: &[impl AsRef<str>]) -> Result<Self, String> {
        RuleList::strict(patterns, HintRule::new).map(Self)
    }

    pub fn patterns(&self) -> &[String] {
        self.0.patterns()
    }

    /// The first pattern that matches the hint.
    pub fn admitting(&self, protocol: Protocol, hint: &str) -> Option<&str> {
        let hint = Hint::new(protocol, hint);
        self.0.iter().position(|rule| rule.matches(&hint)).map(|index| self.patterns()[index].as_str())
    }

    /// What to dial for the hint, given the backend's own `url`. `None` refuses it.
    pub(super) fn target<'t>(&self, hint: &'t Hint, url: &'t TunnelTarget) -> Option<&'t TunnelTarget> {
        if hint.text.is_empty() || self.patterns().is_empty() {
            return Some(url);
        }
        match (self.0.iter().find(|rule| rule.matches(hint))?, &hint.form) {
            (HintRule::Any | HintRule::Address(_), Form::Address(target)) => Some(target),
            _ => Some(url),
        }
    }
}

#[derive(Clone)]
pub(super) enum HintRule {
    Any,
    Label(Glob),
    Address(Box<AddressRule>),
}

impl HintRule {
    pub fn new(pattern: &str) -> Result<Self, String> {
        let (scheme, rest) = pattern.split_once("://").map_or((None, pattern), |(scheme, rest)| (Some(scheme), rest));
        let (authority, path) = split_path(rest);
        let (host, port) = split_port(authority);
        match scheme {
            None if pattern == "*" => return Ok(Self::Any),
            Some("ws" | "wss") => {}
            None | Some("tcp" | "udp") if port.is_some_and(is_numeric) => {}
            _ => return Glob::new(pattern).map(Self::Label),
        }
        let default_port = if scheme == Some("wss") { "443" } else { "80" };
        // Aether matches the pattern as plain text, where a final `*` takes in the port and `:*` all that follows.
        let any_port = port == Some("*");
        let port = port.unwrap_or(if host.ends_with('*') { "*" } else { default_port });
        let path = match path {
            "" if any_port => "/*",
            "" => "/",
            path => path,
        };
        Ok(Self::Address(Box::new(AddressRule {
            source: pattern.to_owned(),
            scheme: scheme.map(str::to_owned),
            host: HostGlob::new(host)?,
            port: port_glob(port)?,
            path: PathRule::new(path)?,
        })))
    }

    pub fn matches(&self, hint: &Hint) -> bool {
        match (self, &hint.form) {
            (Self::Label(glob), _) => glob.matches(hint.text),
            (_, Form::Malformed) => false,
            (Self::Any, _) => true,
            (Self::Address(rule), Form::Address(target)) => rule.source == hint.text || rule.matches(target),
            (Self::Address(rule), Form::Label) => rule.source.strip_suffix(":*") == Some(hint.text),
        }
    }
}

#[derive(Clone)]
pub(super) struct AddressRule {
    source: String,
    scheme: Option<String>,
    host: HostGlob,
    port: Glob,
    /// Only a WebSocket has a path.
    path: PathRule,
}

impl AddressRule {
    fn matches(&self, target: &TunnelTarget) -> bool {
        let (scheme, address) = match target {
            TunnelTarget::Tcp(address) => ("tcp", address),
            TunnelTarget::Udp(address) => ("udp", address),
            TunnelTarget::Ws(url) => match (&url.endpoint, CleanPath::parse(&url.path)) {
                (Endpoint::Tcp(address), Ok(path)) if self.path.admits(&path) => {
                    (if url.tls { "wss" } else { "ws" }, address)
                }
                _ => return false,
            },
        };
        self.scheme.as_ref().map_or(scheme != "wss", |wanted| wanted == scheme)
            && self.host.matches(&address.host)
            && self.port.matches(address.port.to_string())
    }
}
