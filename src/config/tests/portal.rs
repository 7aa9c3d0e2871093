use std::time::Duration;

use super::*;

const OIDC: &str = "issuer: 'https://login.example/', client_id: portal";
const ROLE: &str = "{groups: [dba], topics: ['sv::db::*'], verbs: [connect]}";

fn portal(oidc: &str, role: &str, more: &str) -> String {
    let place = "listen: ':443', public_url: 'https://Portal.example', tls: {cert_file: c, key_file: k}";
    format!(
        "gateway: {{address: 'gw:1'}}\nportal: {{enabled: true, {place}, oidc: {{{oidc}}}, roles: [{role}], {more}}}"
    )
}

#[test]
fn the_defaults_are_filled_in() {
    let portal = good(&portal(OIDC, ROLE, "")).portal.unwrap();
    let Oidc { audience, user_claim, groups_claim, discovery, .. } = &portal.oidc;
    assert_eq!([audience, user_claim, groups_claim], ["portal", "sub", "groups"]);
    assert_eq!(discovery.path, "/.well-known/openid-configuration");
    assert_eq!((portal.session_ttl, portal.origin.name()), (Duration::from_secs(12 * 3600), "portal.example"));
}

#[test]
fn what_would_be_unsafe_or_of_no_use_is_named() {
    good(&portal("issuer: 'http://localhost:1', client_id: a", ROLE, ""));
    assert_error(&portal("issuer: 'http://login.example', client_id: a", ROLE, ""), "only on loopback");
    assert_error(&portal(&format!("{OIDC}, allowed_domains: [a]"), ROLE, ""), "unknown key");
    assert_error(&portal(OIDC, ROLE, "").replace("https://Portal", "http://portal"), "must start with https://");
    assert_error(&portal(OIDC, "{topics: ['*'], verbs: [http]}", ""), "this role is for nobody");
    assert_error(&portal(OIDC, "{users: [a], topics: ['*'], verbs: [ssh]}", ""), "http, connect, terminal");
    assert_error(&portal(OIDC, "{users: [a], topics: ['*'], verbs: [http], paths: [/a]}", ""), "unknown key");
    assert_error(&portal(OIDC, "{users: ['!a'], topics: ['*'], verbs: [http]}", ""), "cannot make an exception");
    assert_warning(&portal(OIDC, "{users: [a], topics: ['*'], verbs: [terminal]}", ""), "terminal.key_file");
    assert_warning(&portal(OIDC, ROLE, "routes: [{host: portal.example, topic: 'sv::a'}]"), "takes only CONNECT");
}

#[test]
fn only_a_portals_route_may_leave_out_the_subject() {
    let routes = "routes: [{topic: 'sv::a', on_behalf_of: {grant_id: g}}]";
    let portal = good(&portal(OIDC, ROLE, routes)).portal.unwrap();
    assert_eq!(portal.routes[0].destination.on_behalf_of.as_ref().unwrap().subject, None);
    assert!(loaded(&surface("initiator", routes)).config.is_none());
}
