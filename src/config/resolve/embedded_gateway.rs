//! The `embedded_gateway` section.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ::time::OffsetDateTime;
use ::time::format_description::well_known::Rfc3339;

use super::amounts::{time, time_or_word};
use super::listeners::Listeners;
use super::values::{
    each, given, key_pair, path, principal, required, required_exact, required_header_text, rules, secret, topic_rules,
};
use super::ways::advertised;
use crate::config::model::{ApiKey, EmbeddedGateway, GatewayEnrollment, Grant, ServerTls};
use crate::config::problem::At;
use crate::config::raw;
use crate::policy::{AccessRule, AccessRules, Protocol, Scopes, Selector, SpiffeRule, TopicRules, check_tag_name};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// With these a token still fits the request that redeems it.
const MAX_ADVERTISED_BYTES: usize = 1024;
const MAX_ACCESS_LEVEL: i32 = 50;

pub fn resolve(raw: &raw::EmbeddedGateway, at: &At, listeners: &mut Listeners) -> EmbeddedGateway {
    let listen_at = at.key("listen");
    let listen = given(&raw.listen).and_then(|text| listeners.tcp(&listen_at, text));
    let raw::ServerTls { cert_file, key_file, client_ca_file, spiffe_ids } = &raw.tls;
    let has_tls = [cert_file, key_file, client_ca_file].into_iter().any(|file| given(file).is_some());
    if raw.enrollment.is_some() {
        required(&listen_at, &raw.listen, "the host:port on which nodes enroll");
        if has_tls {
            at.key("tls").error("enrollment makes its own CA and certificate; remove tls or enrollment");
        }
    } else if let Some(listen) = listen.as_ref().filter(|listen| !listen.is_loopback()) {
        let remedy = "or set up enrollment, or listen on 127.0.0.1";
        if !has_tls {
            listen_at.error(format_args!("{listen} is beyond loopback and needs TLS; add tls, {remedy}"));
        }
        if raw.api_keys.is_empty() && given(client_ca_file).is_none() {
            listen_at.error(format_args!(
                "{listen} is beyond loopback and needs authentication; add api_keys or tls.client_ca_file, {remedy}"
            ));
        }
    }
    if raw.quic {
        let at = at.key("quic");
        match &listen {
            Some(listen) => listeners.claim(&at, Protocol::Udp, listen),
            None if given(&raw.listen).is_none() => at.error("this needs a port; set embedded_gateway.listen"),
            None => {}
        }
        if !has_tls && raw.enrollment.is_none() {
            at.error("QUIC always has TLS; add tls or enrollment, or remove this");
        }
    }
    let key_pair = has_tls.then(|| key_pair(&at.key("tls"), cert_file, key_file)).flatten();
    if !spiffe_ids.is_empty() && given(client_ca_file).is_none() {
        at.key("tls.spiffe_ids")
            .error("no client's certificate could be checked; set client_ca_file to the trust bundle");
    }
    let spiffe_ids = each(&at.key("tls.spiffe_ids"), spiffe_ids, spiffe_rule);
    let mut ids = HashSet::new();
    EmbeddedGateway {
        listen,
        quic: raw.quic,
        tls: key_pair.map(|(cert_file, key_file)| ServerTls {
            cert_file,
            key_file,
            client_ca_file: path(client_ca_file),
            spiffe_ids,
        }),
        api_keys: each(&at.key("api_keys"), &raw.api_keys, api_key),
        grants: each(&at.key("grants"), &raw.grants, |raw, at| grant(raw, at, &mut ids).map(Arc::new)),
        enrollment: raw.enrollment.as_ref().and_then(|raw| enrollment(raw, &at.key("enrollment"))),
        operators: each(&at.key("operators"), &raw.operators, |text, at| operators(text, at)),
        access: raw.access.as_ref().map(|rules| Arc::new(access(rules, &at.key("access")))),
    }
}

fn operators(text: &str, at: &At) -> Option<Selector> {
    let selector = at.accept(Selector::parse_for_rule(text))?;
    if selector.takes_strangers() {
        at.warn("this makes an operator of every client that has no tags; name identities, or a tag that they have");
    }
    Some(selector)
}

fn access(rules: &[raw::AccessRule], at: &At) -> AccessRules {
    if rules.is_empty() {
        at.warn("with no rule, nobody may call anybody; add one, or remove the key");
    }
    AccessRules::new(each(at, rules, access_rule))
}

fn access_rule(raw: &raw::AccessRule, at: &At) -> Option<AccessRule> {
    let selector = |key, text| {
        let text = required_exact(&at.key(key), text, "a selector, such as sv::web::* or env=prod, or \"*\" for all")?;
        at.key(key).accept(Selector::parse_for_rule(text))
    };
    let from = selector("from", &raw.from);
    let to = selector("to", &raw.to);
    if raw.same.as_ref().is_some_and(Vec::is_empty) {
        at.key("same").error("this names no tag; list some, as in [tenant], or remove the key");
    }
    let same = each(&at.key("same"), raw.same.as_deref().unwrap_or_default(), |name, at| {
        at.accept(check_tag_name(name).map_err(|cause| format!("{name:?} is not valid: {cause}")))?;
        Some(name.clone())
    });
    Some(AccessRule { from: from?, to: to?, same })
}

fn spiffe_rule(raw: &raw::SpiffeId, at: &At) -> Option<SpiffeRule> {
    let identities = at.key("identities");
    if raw.identities.is_empty() {
        identities.error("this is required; list what the ID may claim, as in [\"sv::$1::*\"]");
    }
    let id = required(&at.key("id"), &raw.id, "a SPIFFE ID, such as spiffe://example.org/ns/shop/sa/*")?;
    at.key("id").accept(SpiffeRule::check_id(id))?;
    rules(&identities, &raw.identities, |patterns| SpiffeRule::new(id, patterns))
}

fn api_key(raw: &raw::ApiKey, at: &At) -> Option<ApiKey> {
    let key = at.key("key").accept(secret(&raw.key, &raw.key_path).ok_or("this is required; set it or key_path"));
    let identities = at.key("identities");
    if raw.identities.is_empty() {
        identities.error("this is required; list what the key may claim, as in [\"sv::web::*\"], or [\"*\"] for all");
    }
    let identities = topic_rules(&identities, &raw.identities);
    Some(ApiKey { key: key?, identities: identities? })
}

fn grant(raw: &raw::Grant, at: &At, ids: &mut HashSet<String>) -> Option<Grant> {
    let id = required_header_text(&at.key("id"), &raw.id, "the name by which callers use the grant");
    if !id.is_empty() && !ids.insert(id.clone()) {
        at.key("id").error(format_args!("two grants have the id {id:?}; give each an id of its own"));
    }
    let delegate = required_exact(&at.key("delegate"), &raw.delegate, "who may use the grant, such as sv::web::*")
        .and_then(|pattern| at.key("delegate").accept(TopicRules::new(&[pattern])));
    let subject = principal(&raw.subject, &at.key("subject"));
    let expires_at = given(&raw.expires_at).and_then(|text| at.key("expires_at").accept(timestamp(text)));
    let level = i32::try_from(raw.max_access_level.max(0)).ok().filter(|level| *level <= MAX_ACCESS_LEVEL);
    let level = at.key("max_access_level").accept(level.ok_or("this is too high; write a level from 0 to 50"));
    let workspace_scope = each(&at.key("workspace_scope"), &raw.workspace_scope, |name, at| {
        Some(required_header_text(at, name, "a workspace's name"))
    });
    let proxy_path = scopes(raw.resource_scope.proxy_path.as_deref(), &at.key("resource_scope.proxy_path"));
    let tunnel_target = scopes(raw.resource_scope.tunnel_target.as_deref(), &at.key("resource_scope.tunnel_target"));
    Some(Grant {
        id,
        delegate: delegate?,
        subject,
        expires_at,
        max_access_level: level?,
        workspace_scope,
        proxy_path: proxy_path?,
        tunnel_target: tunnel_target?,
    })
}

fn scopes(patterns: Option<&[String]>, at: &At) -> Option<Scopes> {
    if patterns.is_some_and(<[String]>::is_empty) {
        at.warn("an empty scope allows everything; list what is allowed, or remove the key");
    }
    rules(at, patterns.unwrap_or_default(), Scopes::new)
}

fn timestamp(text: &str) -> Result<SystemTime, String> {
    let time = OffsetDateTime::parse(text, &Rfc3339)
        .map_err(|_| format!("{text:?} is not valid: write a time with its zone, such as 2030-01-01T00:00:00Z"))?;
    Ok(SystemTime::from(time).max(SystemTime::UNIX_EPOCH))
}

fn enrollment(raw: &raw::GatewayEnrollment, at: &At) -> Option<GatewayEnrollment> {
    let advertise = advertised(&raw.advertise, &at.key("advertise"));
    if advertise.iter().map(|address| address.in_full().len()).sum::<usize>() > MAX_ADVERTISED_BYTES {
        at.key("advertise")
            .error(format_args!("a token has room for {MAX_ADVERTISED_BYTES} bytes of addresses; list fewer"));
    }
    let cert_ttl = time(&at.key("cert_ttl_ms"), &raw.cert_ttl_ms).unwrap_or(DAY);
    let renewal_grace = time_or_word(&at.key("renewal_grace_ms"), &raw.renewal_grace_ms, "none", Duration::ZERO);
    if cert_ttl < Duration::from_secs(1) {
        at.key("cert_ttl_ms").error("this is too short to renew in; write 1s or more (a bare number is milliseconds)");
    }
    Some(GatewayEnrollment {
        state_dir: required(&at.key("state_dir"), &raw.state_dir, "a folder for the CA and the nodes")?.into(),
        cert_ttl,
        renewal_grace: renewal_grace.unwrap_or(30 * DAY),
        advertise,
    })
}
