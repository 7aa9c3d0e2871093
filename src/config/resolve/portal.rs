//! The `portal` section.

use std::time::Duration;

use super::amounts::{time, time_limit};
use super::listeners::Listeners;
use super::routes::{self, Defaults, Subject};
use super::values::{address, choice, each, given, key_pair, name_patterns, required, secret, topic_rules};
use super::ways::proxy_choice;
use crate::config::environment::Env;
use crate::config::model::{Config, Oidc, Portal, UNLIMITED_TIME};
use crate::config::problem::At;
use crate::config::raw;
use crate::policy::{GatewayAddress, HttpUrl, Origin, Role, Roles, Route, Verb};

const SESSION_TTL: Duration = Duration::from_secs(12 * 3600);

pub fn resolve(raw: &raw::Portal, env: Env, at: &At, listeners: &mut Listeners) -> Option<Portal> {
    let listen = required(&at.key("listen"), &raw.listen, "a host and a port, such as \":443\"");
    let listen = listen.and_then(|text| listeners.tcp(&at.key("listen"), text));
    let origin =
        required(&at.key("public_url"), &raw.public_url, "where people find it, such as https://portal.example.com");
    let origin = origin.and_then(|text| address(&at.key("public_url"), text, Origin::parse));
    let key_pair = key_pair(&at.key("tls"), &raw.tls.cert_file, &raw.tls.key_file);
    let oidc = oidc(&raw.oidc, env, &at.key("oidc"));
    let session_ttl = time(&at.key("session_ttl_ms"), &raw.session_ttl_ms).unwrap_or(SESSION_TTL);
    let timeout = time_limit(&at.key("timeout_ms"), &raw.timeout_ms).unwrap_or(routes::TIMEOUT);
    let idle_timeout = time_limit(&at.key("stream_idle_timeout_ms"), &raw.stream_idle_timeout_ms);
    let routes = each(&at.key("routes"), &raw.routes, |raw, at| route(raw, timeout, origin.as_ref(), at));
    let terminal_key = raw.terminal.as_ref().and_then(|terminal| {
        required(&at.key("terminal.key_file"), &terminal.key_file, "an SSH key, such as ssh-keygen -t ed25519 makes")
    });
    let roles = each(&at.key("roles"), &raw.roles, role);
    if raw.roles.is_empty() {
        at.key("roles").warn("with no role, everyone is refused; add one that names users, topics and verbs");
    }
    if raw.terminal.is_none() && roles.iter().any(|role| role.verbs.contains(&Verb::Terminal)) {
        at.key("terminal.key_file").warn("a role has the verb terminal, which needs this; set it to an SSH key");
    }
    let (cert_file, key_file) = key_pair?;
    Some(Portal {
        listen: listen?,
        origin: origin?,
        cert_file,
        key_file,
        oidc: oidc?,
        session_ttl,
        routes,
        terminal_key: terminal_key.map(Into::into),
        roles: Roles(roles),
        stream_idle_timeout: idle_timeout.unwrap_or(routes::IDLE_TIMEOUT),
        grpc_idle_timeout: idle_timeout.unwrap_or(UNLIMITED_TIME),
    })
}

/// The portal's port leads to the gateway by one path only.
pub fn warn_of_advertised(config: &Config, at: &At) {
    let (Some(portal), Some(gateway)) = (&config.portal, &config.embedded_gateway) else { return };
    let place = &portal.origin.0;
    let misses = |address: &GatewayAddress| match address {
        _ if address.host_port() != Some(place) => false,
        GatewayAddress::Grpc(_) => true,
        GatewayAddress::WebSocket { url, .. } => url.path.split('?').next() != Some(Portal::LINK),
        GatewayAddress::Quic(_) => false,
    };
    if gateway.enrollment.iter().flat_map(|enrollment| &enrollment.advertise).any(misses) {
        let link = format!("{}{}", portal.origin, Portal::LINK).replacen("https", "wss", 1);
        at.warn(format!("this is the portal's port, where nodes come in only at {link}"));
    }
}

fn oidc(raw: &raw::Oidc, env: Env, at: &At) -> Option<Oidc> {
    let issuer = required(&at.key("issuer"), &raw.issuer, "the provider's URL, such as https://login.example.com");
    let discovery = issuer.and_then(|text| address(&at.key("issuer"), text, discovery_url));
    let client_id = required(&at.key("client_id"), &raw.client_id, "the portal's name at the provider");
    let proxy = proxy_choice(&raw.proxy, env, &at.key("proxy"));
    Some(Oidc {
        issuer: issuer?.to_owned(),
        discovery: discovery?,
        client_id: client_id?.to_owned(),
        client_secret: secret(&raw.client_secret, &raw.client_secret_path),
        audience: given(&raw.audience).or(client_id)?.to_owned(),
        user_claim: given(&raw.user_claim).unwrap_or("sub").to_owned(),
        groups_claim: given(&raw.groups_claim).unwrap_or("groups").to_owned(),
        scopes: raw.scopes.clone(),
        proxy,
    })
}

/// As in OpenID Connect Discovery, section 4.1.
fn discovery_url(issuer: &str) -> Result<HttpUrl, &'static str> {
    const WELL_KNOWN: &str = "/.well-known/openid-configuration";
    if issuer.contains('?') {
        return Err("an issuer has no query");
    }
    if issuer.ends_with(WELL_KNOWN) {
        return Err("write it without /.well-known/openid-configuration");
    }
    HttpUrl::parse_confidential(&format!("{}{WELL_KNOWN}", issuer.trim_end_matches('/')))
}

fn route(raw: &raw::Route, timeout: Duration, origin: Option<&Origin>, at: &At) -> Option<Route> {
    if origin.is_some_and(|origin| origin.name().eq_ignore_ascii_case(raw.host.trim())) {
        at.key("host").warn("no backend is served on the host of public_url, so this route takes only CONNECT");
    }
    let defaults = Defaults { target: &raw::Target::default(), timeout, target_timeout: timeout };
    Some(routes::route(raw, &defaults, Subject::MayBeTheUser, at))
}

fn role(raw: &raw::Role, at: &At) -> Option<Role> {
    if raw.users.is_empty() && raw.groups.is_empty() {
        at.error("this role is for nobody; set users, such as [\"*@example.com\"], or groups");
    }
    if raw.topics.is_empty() {
        at.key("topics").error("this is required; set it to the services that it opens, such as [\"sv::db::*\"]");
    }
    if raw.verbs.is_empty() {
        at.key("verbs").error("this is required; set it to any of http, connect and terminal");
    }
    let verbs = each(&at.key("verbs"), &raw.verbs, |text, at| {
        let text = required(at, text, "http, connect or terminal")?;
        choice(at, text, &Verb::ALL.map(|verb| (verb.name(), verb)))
    });
    Some(Role {
        users: name_patterns(&at.key("users"), &raw.users),
        groups: name_patterns(&at.key("groups"), &raw.groups),
        topics: topic_rules(&at.key("topics"), &raw.topics)?,
        verbs,
    })
}
