//! One entry of `terminator.backends`.

use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use http::{HeaderName, HeaderValue};

use super::amounts::{size_limit, time, time_limit};
use super::values::{choice, each, given, key_pair, path, rules, server_name, topic_rules, url};
use super::ways;
use crate::config::problem::At;
use crate::config::raw;
use crate::net::Endpoint;
use crate::policy::headers::is_identity;
use crate::policy::{
    Backend, BackendKind, BackendTlsFiles, CleanPath, HeaderMode, HealthCheck, HintRules, HostHeader, HttpBackend,
    HttpUrl, MethodRules, PathRules, Protocol, Proxy, TunnelBackend, TunnelTarget,
};

const KINDS: [(&str, Option<Protocol>); 4] =
    [("http", None), ("tcp", Some(Protocol::Tcp)), ("ws", Some(Protocol::Ws)), ("udp", Some(Protocol::Udp))];
const HEADER_MODES: [(&str, HeaderMode); 3] =
    [("strict", HeaderMode::Strict), ("passthrough", HeaderMode::Passthrough), ("both", HeaderMode::Both)];
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(10);

pub fn resolve(raw: &raw::Backend, name: String, at: &At) -> Option<Backend> {
    let allow_callers = raw.allow_callers.as_ref().and_then(|patterns| {
        let at = at.key("allow_callers");
        let names_nobody = |pattern: &&String| !pattern.contains(['*', '.']) && pattern.matches("::").count() < 2;
        for pattern in patterns.iter().filter(names_nobody) {
            at.warn(format_args!(
                "no caller is named {pattern:?}; write a whole identity, or a pattern such as sv::web::*"
            ));
        }
        topic_rules(&at, unambiguous(&at, patterns)?)
    });
    let protocol = choice(&at.key("kind"), &raw.kind, &KINDS)?;
    warn_of_other_kinds_keys(protocol, at);
    let (kind, idle_seconds) = match protocol {
        None => (BackendKind::Http(http(raw, at)?), 30),
        Some(Protocol::Udp) => (BackendKind::Tunnel(tunnel(raw, Protocol::Udp, at)?), 60),
        Some(protocol) => (BackendKind::Tunnel(tunnel(raw, protocol, at)?), 300),
    };
    let may_use_tls = match &kind {
        BackendKind::Http(http) => http.url.tls,
        // A hint may be a wss URL, whatever the backend's own is.
        BackendKind::Tunnel(_) => protocol == Some(Protocol::Ws),
    };
    Some(Backend {
        name,
        idle_timeout: time_limit(&at.key("idle_timeout_ms"), &raw.idle_timeout_ms)
            .unwrap_or(Duration::from_secs(idle_seconds)),
        allow_callers,
        require_grant: raw.require_grant,
        tls: tls_files(&raw.tls, may_use_tls, &at.key("tls")),
        proxy: proxy(raw, &kind, &at.key("proxy")).map(Arc::new),
        health_check: raw.health_check.as_ref().and_then(|raw| health_check(raw, protocol, &at.key("health_check"))),
        kind,
    })
}

fn proxy(raw: &raw::Backend, kind: &BackendKind, at: &At) -> Option<Proxy> {
    let proxy = ways::proxy(&raw.proxy, at)?;
    at.accept(match kind {
        BackendKind::Http(HttpBackend { url: HttpUrl { endpoint: Endpoint::Unix(_), .. }, .. }) => {
            Err("a proxy cannot reach a unix socket of this host; remove this")
        }
        BackendKind::Tunnel(TunnelBackend { target: TunnelTarget::Udp(_), .. }) => {
            Err("an HTTP proxy carries no UDP; remove this")
        }
        _ => Ok(proxy),
    })
}

pub fn tls_files(raw: &raw::BackendTls, may_use_tls: bool, at: &At) -> BackendTlsFiles {
    if !may_use_tls {
        if at.is_written() {
            at.warn("this is ignored, and the connection is in plaintext; it is only for an https:// or wss:// url");
        }
        return BackendTlsFiles::default();
    }
    let pair = given(&raw.cert_file).or(given(&raw.key_file)).and_then(|_| key_pair(at, &raw.cert_file, &raw.key_file));
    let (cert_file, key_file) = pair.unzip();
    let server_name = server_name(&at.key("server_name"), &raw.server_name);
    BackendTlsFiles { ca_file: path(&raw.ca_file), server_name, cert_file, key_file }
}

fn health_check(raw: &raw::HealthCheck, protocol: Option<Protocol>, at: &At) -> Option<HealthCheck> {
    if protocol == Some(Protocol::Udp) {
        at.error("udp has no connection that could be checked; remove this");
        return None;
    }
    let path = given(&raw.path).and_then(|text| {
        at.key("path").accept(match CleanPath::parse(text) {
            _ if protocol.is_some() => {
                Err("only an http backend can be asked for a path; remove it, and the check connects".to_owned())
            }
            Ok(path) => Ok(path.target().to_owned()),
            Err(failure) => Err(format!("{}; write a path such as /healthz", failure.reason)),
        })
    });
    let interval = time(&at.key("interval_ms"), &raw.interval_ms).unwrap_or(Duration::from_secs(5));
    if interval < MIN_CHECK_INTERVAL {
        at.key("interval_ms").error("this would flood the backend; write 10ms or more (a bare number is milliseconds)");
    }
    Some(HealthCheck { path, interval })
}

fn warn_of_other_kinds_keys(protocol: Option<Protocol>, at: &At) {
    let owners: [(&[&str], &str, bool); 3] = [
        (
            &[
                "allow_paths",
                "allow_methods",
                "allow_upgrades",
                "max_body_bytes",
                "header_mode",
                "preserve_host",
                "host_header",
                "keep_headers",
            ],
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
    let url =
        url(&at.key("url"), &raw.url, "the backend's address, such as http://localhost:8080", HttpUrl::parse_backend);
    let (paths, methods) = (at.key("allow_paths"), at.key("allow_methods"));
    let allow_paths = match &raw.allow_paths {
        Some(patterns) => unambiguous(&paths, patterns).and_then(|patterns| rules(&paths, patterns, PathRules::new)),
        None => paths.accept(PathRules::new(&["/*"])),
    };
    for (index, pattern) in raw.allow_paths.iter().flatten().enumerate() {
        if pattern.split_once('?').is_some_and(|(_, query)| query.contains('=')) {
            paths.item(index).warn("a pattern never sees the query, and ? stands for one character; remove the query");
        }
        if pattern.contains("**") {
            paths.item(index).warn("** matches within one segment, as * does; for a whole subtree write /v1/*");
        }
    }
    let allow_methods = match &raw.allow_methods {
        Some(names) => unambiguous(&methods, names).and_then(|names| rules(&methods, names, MethodRules::new)),
        None => Some(MethodRules::common()),
    };
    for (index, name) in raw.allow_methods.iter().flatten().enumerate() {
        if let Some(meant) = MethodRules::misspelling(name) {
            methods.item(index).warn(format_args!("{name:?} is not a known method; did you mean {meant}?"));
        }
    }
    let allow_upgrades = match &raw.allow_upgrades {
        Some(names) => each(&at.key("allow_upgrades"), names, |name, at| at.accept(upgrade(name))),
        None => vec!["websocket".to_owned()],
    };
    let header_mode = choice(&at.key("header_mode"), &raw.header_mode, &HEADER_MODES);
    let max_body_bytes = size_limit(&at.key("max_body_bytes"), &raw.max_body_bytes).unwrap_or(10 << 20);
    let keep_headers = each(&at.key("keep_headers"), &raw.keep_headers, |name, at| at.accept(kept_header(name)));
    if keep_headers.contains(&http::header::HOST) && !raw.preserve_host {
        at.key("keep_headers").warn("host has no effect here; to pass the caller's Host on, set preserve_host: true");
    }
    let host = at.key("host_header").accept(host_header(raw));
    Some(HttpBackend {
        url: url?,
        allow_paths: allow_paths?,
        allow_methods: allow_methods?,
        allow_upgrades,
        max_body_bytes,
        header_mode: header_mode?,
        host: host?,
        keep_headers,
    })
}

fn host_header(raw: &raw::Backend) -> Result<HostHeader, &'static str> {
    match (given(&raw.host_header), raw.preserve_host) {
        (None, false) => Ok(HostHeader::OfUrl),
        (None, true) => Ok(HostHeader::Preserved),
        (Some(_), true) => Err("preserve_host is set as well; keep one of the two"),
        (Some(text), false) => HeaderValue::from_str(text)
            .ok()
            .filter(|_| text.parse::<Authority>().is_ok() && !text.contains('@'))
            .map(HostHeader::Fixed)
            .ok_or("this is not a host; write a name and perhaps a port, such as wiki.internal, without a scheme"),
    }
}

fn kept_header(text: &str) -> Result<HeaderName, String> {
    // What follows a colon would be the header's value, and perhaps a secret.
    let shown = text.trim().split([':', ' ']).next().unwrap_or_default();
    match text.trim().parse() {
        Ok(name) if is_identity(&name) => {
            Err(format!("{shown} is an identity header, which only a gateway may write; remove it"))
        }
        Ok(name) if !text.contains('*') => Ok(name),
        _ => Err(format!("{shown:?} is not valid: write the whole name of one header, such as authorization")),
    }
}

fn upgrade(name: &str) -> Result<String, String> {
    let name = name.trim().to_ascii_lowercase();
    if name.contains('*') || !name.splitn(2, '/').all(|token| token.parse::<HeaderName>().is_ok()) {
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
    let max_datagram_bytes = size_limit(&at.key("max_datagram_bytes"), &raw.max_datagram_bytes).unwrap_or(1400);
    Some(TunnelBackend {
        target: target?,
        allow_remote_hints: allow_remote_hints?,
        max_bytes: size_limit(&at.key("max_bytes"), &raw.max_bytes).unwrap_or(if protocol == Protocol::Udp {
            u64::MAX
        } else {
            100 << 20
        }),
        max_datagram_bytes: u16::try_from(max_datagram_bytes).unwrap_or(u16::MAX).into(),
    })
}
