//! The checked configuration: every default is filled in and every pattern compiled.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::net::{Endpoint, HostPort};
use crate::policy::{
    AccessRules, BackendTlsFiles, Backends, Destination, GatewayAddress, HttpUrl, JobContext, LocalNames, Origin,
    Principal, Protocol, ProxyChoice, Roles, Route, Scopes, Selector, SpiffeRule, TopicRules, Ways,
};

/// What `unlimited` means for a time. For a size it is `u64::MAX`.
pub const UNLIMITED_TIME: Duration = Duration::from_secs(365 * 24 * 3600);

/// What a file is read for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Running the file, or asking about the process that runs it.
    Run,
    /// The `connect` command: it needs no surface, but it needs a gateway that it can dial.
    Connect,
}

/// One immutable snapshot. A section that is absent or not enabled is `None`.
#[derive(Debug, Clone, PartialEq)]
pub struct Config {
    /// `None` when the surfaces attach to the embedded gateway in memory, or there are none.
    pub gateway: Option<Gateway>,
    /// `None` when the identity is made up, or comes from enrollment.
    pub service: Option<Service>,
    pub tenant_id: String,
    pub logging: Logging,
    pub terminator: Option<Arc<Terminator>>,
    pub initiator: Option<Arc<Initiator>>,
    pub relay: Option<Arc<Relay>>,
    pub executor: Option<Arc<Executor>>,
    pub portal: Option<Arc<Portal>>,
    pub embedded_gateway: Option<Arc<EmbeddedGateway>>,
    pub admin_listen: Option<HostPort>,
    /// The names by which the loopback listeners may be asked for.
    pub local_names: Arc<LocalNames>,
    pub audit_path: Option<PathBuf>,
    pub drain_timeout: Duration,
    pub limits: Limits,
    pub threads: usize,
    /// The variables from which `${env:…}` took a credential. A sandbox must not inherit them.
    pub secret_variables: Vec<String>,
}

impl Config {
    /// Whether anything listens that a browser on this host could be led to.
    pub fn has_local_ports(&self) -> bool {
        self.initiator.is_some() || self.admin_listen.is_some()
    }

    /// How much work the process has, from how much each surface has.
    ///
    /// In a process that is its own gateway, a request passes two or three of them, and counts once.
    pub fn counted_once(&self, by_surface: impl IntoIterator<Item = u64>) -> u64 {
        let counts = by_surface.into_iter();
        let is_own_gateway = self.embedded_gateway.is_some() && self.gateway.is_none();
        if is_own_gateway { counts.max().unwrap_or(0) } else { counts.fold(0, u64::saturating_add) }
    }

    /// That of the embedded gateway.
    pub fn own_enrollment(&self) -> Option<&GatewayEnrollment> {
        self.embedded_gateway.as_ref()?.enrollment.as_ref()
    }

    pub fn has_surface(&self) -> bool {
        self.terminator.is_some()
            || self.initiator.is_some()
            || self.relay.is_some()
            || self.executor.is_some()
            || self.portal.is_some()
    }
}

/// Text that must never reach a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// A file is read afresh at each use.
#[derive(Debug, Clone, PartialEq)]
pub enum SecretSource {
    Inline(Secret),
    File(PathBuf),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Gateway {
    pub ways: Ways,
    /// `None` is plaintext.
    pub tls: Option<ClientTls>,
    pub credential: Option<Credential>,
    pub enrollment: Option<NodeEnrollment>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Credential {
    ApiKey(SecretSource),
    TaskToken(SecretSource),
}

#[derive(Debug, Clone, PartialEq, Default)]
pub struct ClientTls {
    /// `None` trusts the system's roots.
    pub ca_file: Option<PathBuf>,
    pub certificate: Option<CertificateSource>,
    pub server_name: Option<String>,
    pub allowed_sans: Vec<String>,
    /// SHA-256 digests of public keys.
    pub spki_pins: Vec<[u8; 32]>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum CertificateSource {
    Files {
        cert_file: PathBuf,
        key_file: PathBuf,
    },
    /// A program and its arguments. It prints the chain and the key as PEM.
    Command(Vec<String>),
    /// The socket of the SPIFFE Workload API.
    Spiffe(Endpoint),
}

#[derive(Debug, Clone, PartialEq)]
pub struct NodeEnrollment {
    pub state_dir: PathBuf,
    pub token: Option<SecretSource>,
    pub labels: Vec<(String, String)>,
    /// `service.specifier`: the node's name, if its token is for a group.
    pub specifier: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Service {
    /// Empty for a service; otherwise the identity is an agent's.
    pub workspace: String,
    pub implementation: String,
    pub specifier: String,
}

impl Service {
    pub fn topic(&self) -> String {
        match self.workspace.as_str() {
            "" => format!("sv::{}::{}", self.implementation, self.specifier),
            workspace => format!("ag::{workspace}::{}::{}", self.implementation, self.specifier),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Logging {
    pub level: tracing::Level,
    pub format: LogFormat,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LogFormat {
    /// Console on a terminal, otherwise JSON.
    Auto,
    Console,
    Json,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Terminator {
    pub backends: Backends,
    pub grant_lookup: Option<GrantLookup>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct GrantLookup {
    pub url: HttpUrl,
    pub api_key: Option<SecretSource>,
    pub tls: BackendTlsFiles,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Initiator {
    /// `None` when there are only forwards: no `target`, `routes` or `listen`.
    pub listen: Option<HostPort>,
    /// First match wins. `target.topic`, if set, is the last route and matches everything.
    pub routes: Vec<Route>,
    pub forwards: Vec<Arc<Forward>>,
    pub connect: bool,
    pub timeout: Duration,
    pub stream_idle_timeout: Duration,
    /// The same key. Unless it is set, a gRPC stream may be quiet for as long as it likes.
    pub grpc_idle_timeout: Duration,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Forward {
    pub listen: HostPort,
    /// TCP or UDP.
    pub protocol: Protocol,
    pub destination: Destination,
    pub remote_hint: String,
    /// It takes its topic from a target that is sticky.
    pub sticky: bool,
    /// `None` leaves it to the terminator. UDP always has one.
    pub idle_timeout: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Relay {
    pub listen: Endpoint,
    /// Op names as in the file, with profiles expanded. `InitConnection` is implied.
    pub allowed_ops: Vec<&'static str>,
    pub allowed_targets: TopicRules,
    /// In `rewrite_first_match` mode, the first entry without a wildcard, in its `::` form.
    pub rewrite_to: Option<String>,
    pub max_sessions: usize,
    pub allow_on_behalf_of: bool,
    pub allow_kv_purge: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Executor {
    pub state_dir: PathBuf,
    pub allowed_signers_file: PathBuf,
    pub max_running: usize,
    pub retention: Duration,
    pub retention_bytes: u64,
    pub mcp_servers: BTreeMap<String, McpServer>,
    pub contexts: Vec<Arc<JobContext>>,
}

impl Executor {
    /// The name by which callers ask for it.
    pub const BACKEND: &str = "executor";
}

#[derive(Debug, Clone, PartialEq)]
pub struct McpServer {
    /// A program and its arguments.
    pub command: Vec<String>,
    pub env: Vec<(String, Secret)>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Portal {
    pub listen: HostPort,
    /// `public_url`.
    pub origin: Origin,
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub oidc: Oidc,
    pub session_ttl: Duration,
    /// First match wins.
    pub routes: Vec<Route>,
    pub terminal_key: Option<PathBuf>,
    pub roles: Roles,
    /// These two are as the initiator's.
    pub stream_idle_timeout: Duration,
    pub grpc_idle_timeout: Duration,
}

impl Portal {
    /// The path at which nodes come in.
    pub const LINK: &str = "/.portal/link";

    /// Cookies know no ports, so the whole host is the portal's own.
    pub fn is_own(&self, origin: &Origin) -> bool {
        origin.name() == self.origin.name()
    }

    /// Whether no backend gets the request, whatever the routes say.
    pub fn serves_itself(&self, origin: &Origin, path: &str) -> bool {
        self.is_own(origin) || path.starts_with("/.portal/")
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Oidc {
    /// As tokens have it.
    pub issuer: String,
    /// Where the provider describes itself.
    pub discovery: HttpUrl,
    pub client_id: String,
    pub client_secret: Option<SecretSource>,
    pub audience: String,
    pub user_claim: String,
    pub groups_claim: String,
    /// `None` leaves them to what the provider offers.
    pub scopes: Option<Vec<String>>,
    pub proxy: ProxyChoice,
}

impl Oidc {
    /// Whether the same token would be taken, and would give the same user and groups, under both.
    pub fn names_people_as(&self, other: &Self) -> bool {
        [&self.issuer, &self.client_id, &self.audience, &self.user_claim, &self.groups_claim]
            == [&other.issuer, &other.client_id, &other.audience, &other.user_claim, &other.groups_claim]
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct EmbeddedGateway {
    pub listen: Option<HostPort>,
    /// It listens on that port over UDP too.
    pub quic: bool,
    pub tls: Option<ServerTls>,
    pub api_keys: Vec<ApiKey>,
    pub grants: Vec<Arc<Grant>>,
    pub enrollment: Option<GatewayEnrollment>,
    pub operators: Vec<Selector>,
    /// `None` lets everyone call everyone.
    pub access: Option<Arc<AccessRules>>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct ServerTls {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub client_ca_file: Option<PathBuf>,
    pub spiffe_ids: Vec<SpiffeRule>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct ApiKey {
    pub key: SecretSource,
    pub identities: TopicRules,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Grant {
    pub id: String,
    pub delegate: TopicRules,
    pub subject: Principal,
    pub expires_at: Option<SystemTime>,
    pub max_access_level: i32,
    pub workspace_scope: Vec<String>,
    pub proxy_path: Scopes,
    pub tunnel_target: Scopes,
}

#[derive(Debug, Clone, PartialEq)]
pub struct GatewayEnrollment {
    pub state_dir: PathBuf,
    pub cert_ttl: Duration,
    /// How long after its certificate has expired a node may still renew it.
    pub renewal_grace: Duration,
    /// The addresses that tokens name. With none, they are derived from `listen`.
    pub advertise: Vec<GatewayAddress>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Limits {
    /// All bytes that the process holds for others.
    pub buffer_bytes: usize,
    /// For each of the terminator, the initiator and the portal.
    pub max_requests: usize,
    /// For each of the terminator, the initiator and the portal.
    pub max_tunnels: usize,
    pub tunnel_resume_grace: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            buffer_bytes: 64 << 20,
            max_requests: 4096,
            max_tunnels: 8192,
            tunnel_resume_grace: Duration::from_secs(60),
        }
    }
}
