//! The `portal` section as it is written. As in `raw`, the comments are the schema's descriptions.

use schemars::JsonSchema;
use serde::Deserialize;

use super::raw_route::Route;
use super::units::Time;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Portal {
    /// Default: false.
    pub enabled: bool,
    /// host:port. Required.
    pub listen: String,
    /// Where people find the portal, such as https://portal.example.com. Required.
    pub public_url: String,
    /// A certificate for that name and for the routed hosts. The files are read again when they change. Required.
    pub tls: PortalTls,
    /// The OpenID Connect provider at which people log in.
    pub oidc: Oidc,
    /// How long a login lasts, and the longest that any request, tunnel or terminal may run. Default: 12h.
    pub session_ttl_ms: Time,
    /// The first that matches a request or a CONNECT takes it. An on_behalf_of with no subject acts for the user.
    pub routes: Vec<Route>,
    /// Shells in the browser.
    pub terminal: Option<PortalTerminal>,
    /// Who may do what. Anything that no role allows is refused.
    pub roles: Vec<Role>,
    /// From the end of the upload to the response's head. Default: 30s. It may be unlimited.
    pub timeout_ms: Time,
    /// The quiet allowed in a body or an upgraded connection. Default: 5m. It may be unlimited.
    pub stream_idle_timeout_ms: Time,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("x-strict" = true))]
pub struct PortalTls {
    /// The certificate chain, as PEM.
    pub cert_file: String,
    /// The certificate's key, as PEM.
    pub key_file: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("x-strict" = true))]
pub struct Oidc {
    /// The provider's URL, exactly as its tokens have it. It may be http only on loopback. Required.
    pub issuer: String,
    /// The portal's name at the provider. Required.
    pub client_id: String,
    /// The portal's secret at the provider. It wins over client_secret_path. A public client has none.
    pub client_secret: String,
    /// A file with the secret, read at each login.
    pub client_secret_path: String,
    /// What a bearer token's aud must hold. Default: client_id.
    pub audience: String,
    /// The claim that names the user. An email that is marked unverified is refused. Default: sub.
    pub user_claim: String,
    /// The claim that lists the user's groups. Default: groups.
    pub groups_claim: String,
    /// What a login asks for besides openid. Default: those of email, profile and groups that the provider offers.
    pub scopes: Option<Vec<String>>,
    /// An HTTP proxy, as http://user:password@host:port, or none. Default: HTTPS_PROXY, unless NO_PROXY has the host.
    pub proxy: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PortalTerminal {
    /// An SSH key with no passphrase, which nodes list as a signer. Required.
    pub key_file: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("x-strict" = true))]
pub struct Role {
    /// Patterns for the users that it is for.
    pub users: Vec<String>,
    /// Patterns for groups. It is for their members too.
    pub groups: Vec<String>,
    /// Patterns for the topics of routes, and for the identities of nodes. Required.
    pub topics: Vec<String>,
    /// Any of http, connect and terminal. Required.
    pub verbs: Vec<String>,
}
