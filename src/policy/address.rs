//! The ways an address is written: URLs, gRPC targets and places to listen.
//!
//! An error says what is wrong without quoting the text, which may hold a password.

use std::net::IpAddr;
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderValue;

use super::clean_path::percent_decode;
use crate::net::{Endpoint, HostPort};

pub(super) type Parsed<T> = Result<T, &'static str>;

const NOT_HTTP: &str = "it must start with http://, https://, h2c:// or unix://";

/// An `http`, `https`, `h2c`, `unix`, `ws` or `wss` URL, taken apart.
#[derive(Debug, Clone, PartialEq)]
pub struct HttpUrl {
    pub endpoint: Endpoint,
    pub tls: bool,
    /// HTTP/2 with prior knowledge.
    pub h2c: bool,
    /// The `Host` header: the URL's authority without user information, or `unix`.
    pub host: HeaderValue,
    /// For a backend in HTTP, a base path without a trailing slash, often empty. For any other URL, the whole path and query.
    pub path: String,
    /// `Basic …` from the URL's user information, marked sensitive.
    pub basic_auth: Option<HeaderValue>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum TunnelTarget {
    Tcp(HostPort),
    Udp(HostPort),
    Ws(HttpUrl),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Protocol {
    Tcp,
    Udp,
    Ws,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
            Self::Ws => "ws",
        }
    }
}

/// The URL without its user information and query, fit for a log.
pub fn redact_url(url: &str) -> String {
    let (scheme, rest) = url.split_at(url.find("://").map_or(0, |at| at + 3));
    let (kept, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
    if query.contains('@') {
        // Either a password has a `?` or a query has an `@`, so no part is known to be safe.
        return format!("{scheme}***");
    }
    let (user, kept) = kept.rsplit_once('@').map_or(("", kept), |(_, kept)| ("***@", kept));
    format!("{scheme}{user}{kept}{}", if query.is_empty() { "" } else { "?***" })
}

/// The scheme in lower case, or an empty one, and the rest.
pub(super) fn split_scheme(text: &str) -> (String, &str) {
    text.split_once("://").map_or((String::new(), text), |(scheme, rest)| (scheme.to_ascii_lowercase(), rest))
}

/// Somewhere to connect to. Unlike a listener, it needs a host and a real port.
pub fn remote(text: &str, default_port: Option<u16>) -> Parsed<HostPort> {
    let address: HostPort = match default_port {
        Some(port) if text.ends_with(']') || !text.contains(':') => format!("{text}:{port}").parse()?,
        _ => text.parse()?,
    };
    match address {
        HostPort { port: 0, .. } => Err("port 0 cannot be dialled"),
        HostPort { host, .. } if host.is_empty() => Err("it needs a host, as in localhost:8080"),
        address => Ok(address),
    }
}

/// To Go, `:8080` is a port on this machine.
pub fn with_local_host(text: &str) -> String {
    let (scheme, rest) = text.split_at(text.find("://").map_or(0, |at| at + 3));
    let no_host = rest.strip_prefix(':').is_some_and(|port| port.parse::<u16>().is_ok());
    format!("{scheme}{}{rest}", if no_host { "localhost" } else { "" })
}

fn socket(path: &str) -> Parsed<Endpoint> {
    if path.is_empty() {
        return Err("it needs the socket's path, as in unix:///run/app.sock");
    }
    Ok(Endpoint::Unix(PathBuf::from(path)))
}

fn unix_path(text: &str) -> Option<&str> {
    text.strip_prefix("unix://").or_else(|| text.strip_prefix("unix:").filter(|path| path.parse::<u16>().is_err()))
}

/// A place to listen: `host:port`, with or without the protocol as its scheme.
pub fn host_port(protocol: Protocol, text: &str) -> Parsed<HostPort> {
    match split_scheme(text) {
        (scheme, rest) if scheme.is_empty() || scheme == protocol.name() => rest.parse(),
        _ => Err("write host:port, without a scheme"),
    }
}

pub fn is_every_interface(listen: &HostPort) -> bool {
    listen.host.is_empty() || listen.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified())
}

impl Endpoint {
    /// `unix://path`, `tcp://host:port` or `host:port`.
    pub fn parse(text: &str) -> Parsed<Self> {
        match (unix_path(text), split_scheme(text)) {
            (Some(path), _) => socket(path),
            (None, (scheme, rest)) if matches!(scheme.as_str(), "" | "tcp") => rest.parse().map(Self::Tcp),
            _ => Err("write unix:///path, tcp://host:port or host:port"),
        }
    }

    /// A gRPC target: `host:port`, `dns:///host:port` or `unix://path`. The default port is 443.
    pub fn parse_grpc(text: &str) -> Parsed<Self> {
        if let Some(path) = unix_path(text) {
            return socket(path);
        }
        let address = match split_scheme(text) {
            (scheme, rest) if scheme.is_empty() => {
                rest.strip_prefix("dns:").filter(|rest| rest.parse::<u16>().is_err()).unwrap_or(rest)
            }
            (scheme, rest) if matches!(scheme.as_str(), "dns" | "passthrough") => {
                rest.strip_prefix('/').ok_or("write dns:///host:port, with three slashes and no name server")?
            }
            _ => return Err("write host:port, dns:///host:port or unix:///path; gateway.insecure chooses plaintext"),
        };
        remote(&with_local_host(address), Some(443)).map(Self::Tcp)
    }
}

impl HttpUrl {
    /// `http://`, `https://` or `h2c://` with an optional base path, or `unix://path`.
    pub fn parse(text: &str) -> Parsed<Self> {
        let mut url = match split_scheme(text) {
            (scheme, path) if scheme == "unix" => Self {
                endpoint: socket(path)?,
                tls: false,
                h2c: false,
                host: HeaderValue::from_static("unix"),
                path: String::new(),
                basic_auth: None,
            },
            (scheme, rest) if matches!(scheme.as_str(), "http" | "https") => Self::network(rest, scheme == "https")?,
            (scheme, rest) if scheme == "h2c" => Self { h2c: true, ..Self::network(rest, false)? },
            (scheme, _) if matches!(scheme.as_str(), "grpc" | "grpcs") => {
                return Err("gRPC needs no scheme of its own; write http://, or https:// for TLS");
            }
            _ => return Err(NOT_HTTP),
        };
        if url.path.contains('?') {
            return Err("a base URL cannot have a query");
        }
        url.path.truncate(url.path.trim_end_matches('/').len());
        Ok(url)
    }

    /// A URL to which secrets may go: `https://`, or `http://` on loopback. Its path and its query stay as they are.
    pub fn parse_confidential(text: &str) -> Parsed<Self> {
        let (scheme, rest) = split_scheme(text);
        if !matches!(scheme.as_str(), "http" | "https") {
            return Err("it must start with https://");
        }
        let url = Self::network(rest, scheme == "https")?;
        if !url.tls && !matches!(&url.endpoint, Endpoint::Tcp(address) if address.is_loopback()) {
            return Err("it may be http:// only on loopback; write https://");
        }
        if url.basic_auth.is_some() {
            return Err("it cannot have a user or a password");
        }
        Ok(url)
    }

    /// The `url` of a backend, whose `kind` may have been forgotten.
    pub fn parse_backend(text: &str) -> Parsed<Self> {
        Self::parse(text).map_err(|why| match why {
            NOT_HTTP => {
                "it must start with http://, https://, h2c:// or unix://; a backend that is not HTTP needs a kind, such as tcp"
            }
            other => other,
        })
    }

    /// `ws://` or `wss://`. No scheme means `ws://`.
    pub(super) fn parse_ws(text: &str) -> Parsed<Self> {
        match split_scheme(text) {
            (scheme, rest) if matches!(scheme.as_str(), "" | "ws" | "wss") => Self::network(rest, scheme == "wss"),
            _ => Err("it must start with ws:// or wss://"),
        }
    }

    /// From what follows the scheme.
    fn network(text: &str, tls: bool) -> Parsed<Self> {
        if text.contains('#') {
            return Err("it cannot have a #fragment; write # as %23");
        }
        let (authority, path) = text.split_at(text.find(['/', '?']).unwrap_or(text.len()));
        let (user, host) = authority.rsplit_once('@').map_or((None, authority), |(user, host)| (Some(user), host));
        let path = if path.starts_with('/') { path.to_owned() } else { format!("/{path}") };
        if !path.is_ascii() || path.parse::<http::uri::PathAndQuery>().is_err() {
            return Err("its path has a character that must be percent-encoded");
        }
        Ok(Self {
            endpoint: Endpoint::Tcp(remote(host, Some(if tls { 443 } else { 80 }))?),
            tls,
            h2c: false,
            host: host.parse().map_err(|_| "its host cannot be sent in a header")?,
            path,
            basic_auth: user.map(basic_auth).transpose()?,
        })
    }
}

pub(super) fn basic_auth(user_info: &str) -> Parsed<HeaderValue> {
    let mut pair = percent_decode(user_info.as_bytes());
    if !user_info.contains(':') {
        pair.push(b':');
    }
    let mut value = HeaderValue::try_from(format!("Basic {}", STANDARD.encode(pair)))
        .map_err(|_| "its user and password cannot be sent in a header")?;
    value.set_sensitive(true);
    Ok(value)
}

impl TunnelTarget {
    /// A backend's `url`, or a hint that is an address.
    pub fn parse(protocol: Protocol, text: &str) -> Parsed<Self> {
        let address = || match split_scheme(text) {
            (scheme, rest) if scheme.is_empty() || scheme == protocol.name() => remote(rest, None),
            _ => Err("write host:port; a scheme before it must be the backend's kind"),
        };
        match protocol {
            Protocol::Tcp => address().map(Self::Tcp),
            Protocol::Udp => address().map(Self::Udp),
            Protocol::Ws => HttpUrl::parse_ws(text).map(Self::Ws),
        }
    }

    pub fn protocol(&self) -> Protocol {
        match self {
            Self::Tcp(_) => Protocol::Tcp,
            Self::Udp(_) => Protocol::Udp,
            Self::Ws(_) => Protocol::Ws,
        }
    }
}
