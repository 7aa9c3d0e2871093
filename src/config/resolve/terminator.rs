//! The `terminator` section.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::values::{address, choice, count, each, given, millis, positive, required, rules, secret};
use crate::config::address::with_local_host;
use crate::config::model::{
    Backend, BackendKind, GrantLookup, HeaderMode, HttpBackend, HttpUrl, Protocol, Terminator, TunnelBackend,
    TunnelTarget,
};
use crate::config::problem::At;
use crate::config::raw;
use crate::policy::{HintRules, MethodRules, PathRules, TopicRules};

const DEFAULT_METHODS: [&str; 7] = ["GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS"];
const KINDS: [(&str, Option<Protocol>); 4] =
    [("http", None), ("tcp", Some(Protocol::Tcp)), ("ws", Some(Protocol::Ws)), ("udp", Some(Protocol::Udp))];
const HEADER_MODES: [(&str, HeaderMode); 3] =
    [("strict", HeaderMode::Strict), ("passthrough", HeaderMode::Passthrough), ("both", HeaderMode::Both)];

pub fn resolve(raw: &raw::Terminator, at: &At) -> Terminator {
    let list = at.key("backends");
    if raw.backends.is_empty() {
        list.error("a terminator needs a backend; add at least one, as in - url: http://localhost:8080");
    }
    let mut names = HashSet::new();
    let backends = raw.backends.iter().enumerate().filter_map(|(index, raw)| {
        let at = list.item(index);
        let name = given(&raw.name).map_or_else(|| format!("backend-{index}"), str::to_owned);
        if !names.insert(name.clone()) {
            at.key("name").error(format_args!("two backends are named {name:?}; give each a name of its own"));
        }
        backend(raw, name, &at).map(Arc::new)
    });
    Terminator {
        backends: backends.collect(),
        grant_lookup: raw.grant_lookup.as_ref().and_then(|raw| grant_lookup(raw, &at.key("grant_lookup"))),
    }
}

fn grant_lookup(raw: &raw::GrantLookup, at: &At) -> Option<GrantLookup> {
    let url = url(&at.key("url"), &raw.url, "the base URL of Aether's admin API", HttpUrl::parse)?;
    Some(GrantLookup { url, api_key: secret(&raw.api_key, &raw.api_key_path) })
}

fn url<T>(at: &At, text: &str, what: &str, parse: impl FnOnce(&str) -> Result<T, &'static str>) -> Option<T> {
    address(at, required(at, text, what)?, |text| parse(&with_local_host(text)))
}

fn backend(raw: &raw::Backend, name: String, at: &At) -> Option<Backend> {
    let allow_callers = raw.allow_callers.as_ref().and_then(|patterns| {
        let at = at.key("allow_callers");
        let names_nobody = |pattern: &&String| !pattern.contains(['*', '.']) && pattern.matches("::").count() < 2;
        for pattern in patterns.iter().filter(names_nobody) {
            at.warn(format_args!(
                "no caller is named {pattern:?}; write a whole identity, or a pattern such as sv::web::*"
            ));
        }
        rules(&at, unambiguous(&at, patterns)?, TopicRules::new)
    });
    let protocol = choice(&at.key("kind"), &raw.kind, &KINDS)?;
    warn_of_other_kinds_keys(protocol, at);
    let (kind, idle_seconds) = match protocol {
        None => (BackendKind::Http(http(raw, at)?), 30),
        Some(Protocol::Udp) => (BackendKind::Tunnel(tunnel(raw, Protocol::Udp, at)?), 60),
        Some(protocol) => (BackendKind::Tunnel(tunnel(raw, protocol, at)?), 300),
    };
    let idle_timeout = millis(raw.idle_timeout_ms).unwrap_or(Duration::from_secs(idle_seconds));
    Some(Backend { name, idle_timeout, allow_callers, require_grant: raw.require_grant, kind })
}

fn warn_of_other_kinds_keys(protocol: Option<Protocol>, at: &At) {
    let owners: [(&[&str], &str, bool); 3] = [
        (
            &["allow_paths", "allow_methods", "allow_upgrades", "max_body_bytes", "header_mode"],
            "http",
            protocol.is_none(),
        ),
        (&["allow_remote_hints", "max_bytes"], "tcp, ws and udp", protocol.is_some()),
        (&["max_datagram_bytes"], "udp", protocol == Some(Protocol::Udp)),
    ];
    for (keys, kinds, _) in owners.into_iter().filter(|(_, _, applies)| !applies) {
        for at in keys.iter().map(|key| at.key(key)).filter(At::is_written) {
            at.warn(format_args!("this is ignored, since it is only for {kinds} backends; remove it, or change kind"));
        }
    }
}

fn unambiguous<'p>(at: &At, patterns: &'p [String]) -> Option<&'p [String]> {
    let message = "an empty list could mean all or nothing; list what is allowed, or remove the key for its default";
    at.accept(if patterns.is_empty() { Err(message) } else { Ok(patterns) })
}

fn http(raw: &raw::Backend, at: &At) -> Option<HttpBackend> {
    let url = url(&at.key("url"), &raw.url, "the backend's address, such as http://localhost:8080", HttpUrl::parse);
    let (paths, methods) = (at.key("allow_paths"), at.key("allow_methods"));
    let allow_paths = match &raw.allow_paths {
        Some(patterns) => unambiguous(&paths, patterns).and_then(|patterns| rules(&paths, patterns, PathRules::new)),
        None => paths.accept(PathRules::new(&["/*"])),
    };
    for (index, pattern) in raw.allow_paths.iter().flatten().enumerate() {
        if pattern.split_once('?').is_some_and(|(_, query)| query.contains('=')) {
            paths.item(index).warn("a pattern never sees the query, and ? stands for one character; remove the query");
        }
    }
    let allow_methods = match &raw.allow_methods {
        Some(names) => unambiguous(&methods, names).and_then(|names| rules(&methods, names, MethodRules::new)),
        None => methods.accept(MethodRules::new(&DEFAULT_METHODS)),
    };
    let allow_upgrades = match &raw.allow_upgrades {
        Some(names) => each(&at.key("allow_upgrades"), names, |name, at| at.accept(upgrade(name))),
        None => vec!["websocket".to_owned()],
    };
    let header_mode = choice(&at.key("header_mode"), &raw.header_mode, &HEADER_MODES);
    Some(HttpBackend {
        url: url?,
        allow_paths: allow_paths?,
        allow_methods: allow_methods?,
        allow_upgrades,
        max_body_bytes: positive(raw.max_body_bytes).unwrap_or(10 << 20),
        header_mode: header_mode?,
    })
}

fn upgrade(name: &str) -> Result<String, String> {
    let name = name.trim().to_ascii_lowercase();
    if name.contains('*') || !name.splitn(2, '/').all(|token| token.parse::<http::HeaderName>().is_ok()) {
        return Err(format!("{name:?} is not valid: name one protocol, such as websocket"));
    }
    if matches!(name.split('/').next(), Some("h2c" | "h2" | "http" | "tls")) {
        return Err(format!("{name} would carry further requests past every rule; remove it"));
    }
    Ok(name)
}

fn tunnel(raw: &raw::Backend, protocol: Protocol, at: &At) -> Option<TunnelBackend> {
    let what = if protocol == Protocol::Ws { "a ws:// or wss:// URL" } else { "the backend's host:port" };
    let target = url(&at.key("url"), &raw.url, what, |text| TunnelTarget::parse(protocol, text));
    let allow_remote_hints = rules(&at.key("allow_remote_hints"), &raw.allow_remote_hints, HintRules::new);
    Some(TunnelBackend {
        target: target?,
        allow_remote_hints: allow_remote_hints?,
        max_bytes: positive(raw.max_bytes).unwrap_or(if protocol == Protocol::Udp { u64::MAX } else { 100 << 20 }),
        max_datagram_bytes: count(raw.max_datagram_bytes).unwrap_or(1400).min(u16::MAX.into()),
    })
}
