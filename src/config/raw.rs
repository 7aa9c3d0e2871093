//! The file as it is written. These types define the keys, and their comments are the schema's descriptions.
//!
//! Empty text, and a number of zero or less, stand for a key that is absent.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

pub use super::raw_executor::{Executor, JobContext, McpServer};
pub use super::raw_portal::{Oidc, Portal, Role};
pub use super::raw_route::{OnBehalfOf, Principal, Route};
use super::units::{Size, Time};

/// The configuration of proxy-sidecar.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "proxy-sidecar", extend("patternProperties" = {"^x-": true}))]
pub struct File {
    /// The gateway that this process connects to.
    pub gateway: Gateway,
    /// The identity that this process claims.
    pub service: Service,
    /// The value of X-Auth-Tenant-ID. Variable: AETHER_TENANT_ID.
    pub tenant_id: String,
    /// Logs, which go to standard error.
    pub logging: Logging,
    /// Serves requests and tunnels from the gateway on local backends.
    pub terminator: Terminator,
    /// Local ports that lead to other services.
    pub initiator: Initiator,
    /// A socket on which sandboxes use this process's identity, within limits.
    pub relay: Relay,
    /// Runs signed commands, copies files and calls MCP tools.
    pub executor: Executor,
    /// One HTTPS port for people, with a login.
    pub portal: Portal,
    /// A gateway inside this process.
    pub embedded_gateway: EmbeddedGateway,
    /// Probes, metrics and the status page.
    pub admin: Admin,
    /// The audit log.
    pub audit: Audit,
    /// What SIGTERM does.
    pub shutdown: Shutdown,
    /// Bounds on memory and on open work.
    pub limits: Limits,
    /// How the process uses the CPU.
    pub runtime: Runtime,
    /// Not built. Enabling it is an error.
    pub tenant_relay: Unbuilt,
    /// Not built. Enabling it is an error.
    pub aggregator: Unbuilt,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Gateway {
    /// One address, or a list in order of preference: host:port, dns:///host:port or unix:///path for gRPC,
    /// wss://host/path or ws://host/path, or quic://host:port. Variable: AETHER_ADDRESS.
    pub address: Addresses,
    /// An HTTP proxy, as http://user:password@host:port, or none. Default: HTTPS_PROXY, unless NO_PROXY has the host.
    pub proxy: String,
    /// Connect in plaintext and ignore tls. Default: false.
    pub insecure: bool,
    /// An API key. It wins over api_key_path. Variable: AETHER_API_KEY.
    pub api_key: String,
    /// A file with the API key, read at each connect.
    pub api_key_path: String,
    /// A task token, in place of an API key. It wins over task_token_path. Variable: AETHER_TASK_TOKEN.
    pub task_token: String,
    /// A file with the task token, read at each connect.
    pub task_token_path: String,
    /// Which gateway to trust, and the certificate to show it.
    pub tls: ClientTls,
    /// Take the address, identity and certificate from a one-time token.
    pub enrollment: Option<NodeEnrollment>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Addresses {
    One(String),
    List(Vec<String>),
}

impl Default for Addresses {
    fn default() -> Self {
        Self::List(Vec::new())
    }
}

impl Addresses {
    pub fn is_given(&self) -> bool {
        match self {
            Self::One(text) => !text.trim().is_empty(),
            Self::List(list) => !list.is_empty(),
        }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ClientTls {
    /// PEM certificates to trust in place of the system's roots.
    pub ca_file: String,
    /// The client certificate chain, as PEM. It needs key_file.
    pub cert_file: String,
    /// The client certificate's key, as PEM.
    pub key_file: String,
    /// A program and its arguments. It prints the client's chain and key as PEM.
    pub cert_command: Vec<String>,
    /// The SPIFFE Workload API that supplies the client certificate, as unix:///path. env reads SPIFFE_ENDPOINT_SOCKET.
    pub spiffe_socket: String,
    /// The name to expect in the gateway's certificate. Default: the host of address.
    pub server_name: String,
    /// The gateway's certificate must have one of these subject alternative names.
    pub allowed_sans: Vec<String>,
    /// Public keys that the gateway may have, each as sha256/BASE64.
    pub spki_pins: Vec<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NodeEnrollment {
    /// The folder for this node's key and certificate. Required.
    pub state_dir: String,
    /// The one-time token. It wins over token_path. Variable: AETHER_ENROLLMENT_TOKEN.
    pub token: String,
    /// A file with the one-time token.
    pub token_path: String,
    /// Labels that this node reports to the gateway.
    pub labels: BTreeMap<String, String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Service {
    /// If set, the identity is ag::workspace::implementation::specifier.
    pub workspace: String,
    /// The service's name, as in sv::implementation::specifier.
    pub implementation: String,
    /// The instance's name, as in sv::implementation::specifier.
    pub specifier: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Logging {
    /// Default: info. Variable: AETHER_LOG_LEVEL.
    #[schemars(extend("enum" = ["debug", "info", "warn", "warning", "error"]))]
    pub level: String,
    /// Default: auto, which is console on a terminal and JSON elsewhere.
    #[schemars(extend("enum" = ["auto", "console", "json"]))]
    pub format: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Terminator {
    /// Default: false.
    pub enabled: bool,
    /// At least one. The first that admits a request or a tunnel serves it.
    pub backends: Vec<Backend>,
    /// Aether's admin API, which is the only source of grant scopes on its gateway.
    pub grant_lookup: Option<GrantLookup>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GrantLookup {
    /// The admin API's base URL. Required.
    pub url: String,
    /// A key for the admin API. It wins over api_key_path.
    pub api_key: String,
    /// A file with a key for the admin API.
    pub api_key_path: String,
    /// For an https URL: whom to trust, and the certificate to show.
    pub tls: BackendTls,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Backend {
    /// Unique. Default: backend-N, counting from 0.
    pub name: String,
    /// Default: http.
    #[schemars(extend("enum" = ["http", "tcp", "ws", "udp"]))]
    pub kind: String,
    /// Required. http: http://, https://, h2c:// or unix://. tcp and udp: host:port. ws: ws:// or wss://.
    pub url: String,
    /// http: path patterns. A trailing /* after literal text is a whole subtree. Default: every path.
    pub allow_paths: Option<Vec<String>>,
    /// http: methods, or *. Default: GET, POST, PUT, DELETE, PATCH, HEAD and OPTIONS.
    pub allow_methods: Option<Vec<String>>,
    /// http: protocols that a request may upgrade to. Default: websocket.
    pub allow_upgrades: Option<Vec<String>>,
    /// http: the largest request body. Default: 10MiB. It may be unlimited.
    pub max_body_bytes: Size,
    /// http: what happens to identity headers. Default: strict.
    #[schemars(extend("enum" = ["strict", "passthrough", "both"]))]
    pub header_mode: String,
    /// http: send the caller's Host in place of the one in url. Default: false.
    pub preserve_host: bool,
    /// http: the Host to send in place of the one in url.
    pub host_header: String,
    /// http: the caller's headers that pass in every header_mode, such as authorization.
    pub keep_headers: Vec<String>,
    /// http: the deadline of a buffered call whose caller names none; default 30s.
    /// Tunnels: the quiet allowed; default 5m, or 1m for udp. It may be unlimited.
    pub idle_timeout_ms: Time,
    /// Tunnels: hint patterns. A hint is dialled if its pattern is *, or has a port or a ws scheme.
    /// Default: take every hint, and dial url.
    pub allow_remote_hints: Vec<String>,
    /// Tunnels: the bytes allowed in both directions together. Default: 100MiB, or unlimited for udp.
    pub max_bytes: Size,
    /// udp: the largest datagram from the caller. Default: 1400.
    pub max_datagram_bytes: Size,
    /// Patterns for the verified caller's topic. Default: every caller.
    pub allow_callers: Option<Vec<String>>,
    /// Serve only calls made on behalf of someone. Default: false.
    pub require_grant: bool,
    /// For an https or wss URL: whom to trust, and the certificate to show.
    pub tls: BackendTls,
    /// An HTTP proxy that is asked with CONNECT, as http://user:password@host:port. Not for udp. Default: none.
    pub proxy: String,
    /// While it fails, this process is not ready. Not for udp. Default: no check.
    pub health_check: Option<HealthCheck>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct BackendTls {
    /// PEM certificates to trust in place of the system's roots.
    pub ca_file: String,
    /// The name to expect in the server's certificate. Default: the host of url.
    pub server_name: String,
    /// The client certificate chain, as PEM. It needs key_file.
    pub cert_file: String,
    /// The client certificate's key, as PEM.
    pub key_file: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HealthCheck {
    /// http: the path to GET. Default: the check only connects.
    pub path: String,
    /// The time between checks. Default: 5s.
    pub interval_ms: Time,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Initiator {
    /// Default: false.
    pub enabled: bool,
    /// The HTTP port.
    pub listen: Listen,
    /// Patterns for further names that the HTTP and admin ports answer to on loopback.
    pub allow_hosts: Vec<String>,
    /// Where requests go when no route matches.
    pub target: Target,
    /// The first that matches a request takes it.
    pub routes: Vec<Route>,
    /// Local TCP and UDP ports that lead into tunnels.
    pub forwards: Vec<Forward>,
    /// HTTP CONNECT. Routes pick the topic by host, and host:port is the hint.
    pub connect: Connect,
    /// From the end of the upload to the response's head. Default: 30s. It may be unlimited.
    pub timeout_ms: Time,
    /// The quiet allowed in a body or an upgraded connection. Default: 5m. It may be unlimited.
    pub stream_idle_timeout_ms: Time,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Listen {
    /// host:port. Default: localhost:8888. Variable: PROXY_SIDECAR_LISTEN.
    pub bind: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Target {
    /// One instance (sv::name::instance) or any (sv::name). Variable: PROXY_SIDECAR_TARGET.
    pub topic: String,
    /// The backend to ask for. Default: the terminator chooses.
    pub backend_name: String,
    /// The grant to act under.
    pub on_behalf_of: Option<OnBehalfOf>,
    /// Keep to one instance for as long as that one serves. Default: false.
    pub sticky: bool,
    /// Default: initiator.timeout_ms. It may be unlimited.
    pub timeout_ms: Time,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Forward {
    /// host:port. Required.
    pub listen: String,
    /// Default: tcp.
    #[schemars(extend("enum" = ["tcp", "udp"]))]
    pub protocol: String,
    /// Where the tunnels go. Default: target.topic.
    pub topic: String,
    /// The hint that the terminator matches against allow_remote_hints.
    pub remote_hint: String,
    /// The backend to ask for. Default: the terminator chooses.
    pub backend_name: String,
    /// The quiet allowed. Default: the backend's for tcp, and 1m for udp. It may be unlimited.
    pub idle_timeout_ms: Time,
    /// The grant to act under.
    pub on_behalf_of: Option<OnBehalfOf>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Connect {
    /// Default: false.
    pub enabled: bool,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Relay {
    /// Default: false.
    pub enabled: bool,
    /// unix:///path, tcp://host:port or host:port. Required. Variable: PROXY_SIDECAR_RELAY_LISTEN.
    pub listen: String,
    /// A sandbox's claim of identity is always replaced.
    #[schemars(extend("enum" = ["enforce"]))]
    pub identity_override: String,
    /// A profile or a list of ops. Default: sandbox-default.
    pub allowed_ops: Option<AllowedOps>,
    /// Which topics a sandbox may reach.
    pub target_topic_clamp: Clamp,
    /// The most sandboxes at once. Default: 256.
    pub max_sessions: Option<i64>,
    /// Sandboxes may use grants delegated to this identity. Default: true.
    pub allow_on_behalf_of: Option<bool>,
    /// Sandboxes may purge an identity's KV entries. Default: false.
    pub allow_kv_purge: bool,
    /// It has no effect: sandboxes always share one gateway stream.
    #[allow(dead_code, reason = "accepted for the sake of existing files")]
    pub mux: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum AllowedOps {
    /// sandbox-default, sandbox-tunnels, sidecar-own or tool-stub-only.
    Name(String),
    /// Op names, such as SendMessage.
    List(Vec<String>),
    Section(Profile),
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Profile {
    /// sandbox-default, sandbox-tunnels, sidecar-own or tool-stub-only.
    pub profile: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Clamp {
    /// What happens to any other target. Default: reject.
    #[schemars(extend("enum" = ["reject", "rewrite_first_match"]))]
    pub mode: String,
    /// Topic patterns. With none, requests and tunnels are refused and messages pass.
    pub allowed_targets: Vec<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct EmbeddedGateway {
    /// Default: false. With no gateway.address, this process's surfaces attach in memory.
    pub enabled: bool,
    /// host:port. Beyond loopback it needs TLS and a way to authenticate.
    pub listen: String,
    /// Also take QUIC, on the same port over UDP. It needs tls or enrollment. Default: false.
    pub quic: bool,
    /// The gateway's certificate.
    pub tls: ServerTls,
    /// Keys that clients may present.
    pub api_keys: Vec<ApiKey>,
    /// Authority that callers may use on behalf of others.
    pub grants: Vec<Grant>,
    /// Run a CA for nodes that join by token. It needs listen, and replaces tls.
    pub enrollment: Option<GatewayEnrollment>,
    /// Selectors for the clients that may use token, tag and revoke from their own hosts. Default: nobody.
    pub operators: Vec<String>,
    /// Who may call whom. What no rule allows is refused. Default: everyone may call everyone.
    pub access: Option<Vec<AccessRule>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("x-strict" = true))]
pub struct AccessRule {
    /// A selector for the callers, by identities and tags. Required.
    pub from: String,
    /// A selector for those whom they may call. Required.
    pub to: String,
    /// Tags that both must have, each with one value.
    pub same: Option<Vec<String>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ServerTls {
    /// The certificate chain, as PEM.
    pub cert_file: String,
    /// The certificate's key, as PEM.
    pub key_file: String,
    /// CAs for client certificates. A client's CN is its identity.
    pub client_ca_file: String,
    /// What clients with a SPIFFE ID may claim. It needs client_ca_file.
    pub spiffe_ids: Vec<SpiffeId>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SpiffeId {
    /// A URI name, in which * stands for any text within one part. Required.
    pub id: String,
    /// Patterns for the identities that it may claim. $1 is what the first * of id matched. Required.
    pub identities: Vec<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("writeOnly" = true))]
pub struct ApiKey {
    /// The key. It wins over key_path.
    pub key: String,
    /// A file with the key.
    pub key_path: String,
    /// Patterns for the identities that the key may claim. Required.
    pub identities: Vec<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Grant {
    /// Unique. Required.
    pub id: String,
    /// A pattern for the identities that may use the grant. Required.
    pub delegate: String,
    /// On whose behalf they act. Required.
    pub subject: Principal,
    /// An RFC 3339 time. Default: never.
    pub expires_at: String,
    /// From 0 to 50. Default: 0.
    pub max_access_level: i64,
    /// The workspaces that the grant covers.
    pub workspace_scope: Vec<String>,
    /// What the grant may reach.
    pub resource_scope: ResourceScope,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ResourceScope {
    /// Patterns of the form backend::METHOD /path. Default: every request.
    pub proxy_path: Option<Vec<String>>,
    /// Patterns of the form backend::protocol hint. Default: every tunnel.
    pub tunnel_target: Option<Vec<String>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GatewayEnrollment {
    /// The folder for the CA and the list of nodes. Required.
    pub state_dir: String,
    /// How long a node's certificate lasts. Default: 24h.
    pub cert_ttl_ms: Time,
    /// How long after its certificate has expired a node may still renew it, or none. Default: 30d.
    pub renewal_grace_ms: Time,
    /// The address that tokens name, or a list, written as in gateway.address. Default: derived from listen.
    pub advertise: Addresses,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    /// host:port. Default: no admin port.
    pub listen: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    /// The file that JSON lines are added to. Default: no audit log.
    pub path: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Shutdown {
    /// How long running work may take to finish. Default: 25s.
    pub drain_timeout_ms: Time,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// All bytes that the process holds for others. At least 4MiB. Default: 64MiB.
    pub buffer_bytes: Size,
    /// Open requests, for each of the terminator, the initiator and the portal. Default: 4096.
    pub max_requests: Option<i64>,
    /// Open tunnels, for each of the terminator, the initiator and the portal. Default: 8192.
    pub max_tunnels: Option<i64>,
    /// How long a tunnel waits for a lost link to come back. Default: 1m.
    pub tunnel_resume_grace_ms: Time,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Runtime {
    /// Worker threads, up to 256. Default: 1.
    pub threads: Option<i64>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Unbuilt {
    /// It must be false.
    pub enabled: bool,
}
