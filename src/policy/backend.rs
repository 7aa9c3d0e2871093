//! One backend of a terminator: where it is, and what it admits.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use super::address::{HttpUrl, Protocol, TunnelTarget};
use super::hints::HintRules;
use super::methods::MethodRules;
use super::path_rules::PathRules;
use super::proxy::Proxy;
use super::topics::TopicRules;

#[derive(Debug, Clone, PartialEq)]
pub struct Backend {
    pub name: String,
    pub idle_timeout: Duration,
    /// `None` admits every caller.
    pub allow_callers: Option<TopicRules>,
    pub require_grant: bool,
    pub tls: BackendTlsFiles,
    pub proxy: Option<Arc<Proxy>>,
    pub health_check: Option<HealthCheck>,
    pub kind: BackendKind,
}

impl Backend {
    /// `None` is HTTP.
    pub fn protocol(&self) -> Option<Protocol> {
        match &self.kind {
            BackendKind::Http(_) => None,
            BackendKind::Tunnel(tunnel) => Some(tunnel.target.protocol()),
        }
    }
}

/// For an `https` or `wss` URL. The default trusts the system's roots and shows no certificate.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct BackendTlsFiles {
    pub ca_file: Option<PathBuf>,
    pub server_name: Option<String>,
    /// Set together with `key_file`.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct HealthCheck {
    /// A path and query below the URL's base path. With `None`, the check only connects.
    pub path: Option<String>,
    pub interval: Duration,
}

#[derive(Debug, Clone, PartialEq)]
pub enum BackendKind {
    Http(HttpBackend),
    Tunnel(TunnelBackend),
}

#[derive(Debug, Clone, PartialEq)]
pub struct HttpBackend {
    pub url: HttpUrl,
    pub allow_paths: PathRules,
    pub allow_methods: MethodRules,
    /// Lower case.
    pub allow_upgrades: Vec<String>,
    /// `u64::MAX` is no limit.
    pub max_body_bytes: u64,
    pub header_mode: HeaderMode,
    pub host: HostHeader,
    /// The caller's headers that pass in every mode. None is an identity header.
    pub keep_headers: Vec<HeaderName>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum HeaderMode {
    Strict,
    Passthrough,
    Both,
}

/// The `Host` that a backend gets.
#[derive(Debug, Clone, PartialEq)]
pub enum HostHeader {
    OfUrl,
    /// The caller's.
    Preserved,
    Fixed(HeaderValue),
}

#[derive(Debug, Clone, PartialEq)]
pub struct TunnelBackend {
    pub target: TunnelTarget,
    pub allow_remote_hints: HintRules,
    /// Both directions together. `u64::MAX` is no limit.
    pub max_bytes: u64,
    pub max_datagram_bytes: usize,
}
