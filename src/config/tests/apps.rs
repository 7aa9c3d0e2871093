//! The keys for web apps, replicas and SPIFFE.

use std::time::Duration;

use super::*;

const GATEWAY_TLS: &str = "listen: 'localhost:1', tls: {cert_file: c, key_file: k, client_ca_file: ca";

#[test]
fn a_backends_keys_are_taken() {
    let backend = first_backend(&with_backend(
        "url: 'https://a', host_header: 'wiki.internal:8', keep_headers: [Authorization, x-auth-token],
         tls: {ca_file: ca, server_name: b, cert_file: c, key_file: k}, health_check: {path: '/up?x=1'}",
    ));
    let BackendKind::Http(http) = backend.kind else { panic!() };
    assert_eq!(http.host, HostHeader::Fixed("wiki.internal:8".parse().unwrap()));
    assert_eq!(http.keep_headers, ["authorization", "x-auth-token"]);
    assert_eq!((backend.tls.ca_file.unwrap(), backend.tls.server_name.unwrap()), ("ca".into(), "b".into()));
    assert_eq!(
        backend.health_check,
        Some(HealthCheck { path: Some("/up?x=1".into()), interval: Duration::from_secs(5) })
    );
    assert!(
        matches!(first_backend(&with_backend("url: 'h2c://a'")).kind, BackendKind::Http(http) if http.url.h2c && !http.url.tls)
    );
}

#[test]
fn a_wrong_value_of_a_backend_names_its_key_and_remedy() {
    for (keys, part) in [
        ("preserve_host: true, host_header: a", "host_header: preserve_host is set as well; keep one"),
        ("host_header: 'http://a/'", "without a scheme"),
        ("keep_headers: [a, X-Auth-User-ID]", "keep_headers[1]: X-Auth-User-ID is an identity header"),
        ("keep_headers: [x_auth_tenant_id]", "identity header"),
        ("keep_headers: [x-aether-anything]", "identity header"),
        ("keep_headers: ['x-*']", "the whole name of one header"),
        ("tls: {cert_file: c}", "tls.key_file: this is required"),
        ("tls: {server_name: 'a:1'}", "no port"),
        ("health_check: {path: healthz}", "such as /healthz"),
        ("health_check: {interval_ms: 2}", "write 10ms or more"),
    ] {
        assert_error(&with_backend(&format!("url: 'https://a', {keys}")), part);
    }
    assert_error(&with_backend("kind: udp, url: 'a:1', health_check: {}"), "udp has no connection");
    assert_error(&with_backend("kind: tcp, url: 'a:1', health_check: {path: /}"), "only an http backend");
    assert_warning(&with_backend("url: 'http://a', tls: {ca_file: ca}"), "in plaintext");
    assert_warning(&with_backend("kind: tcp, url: 'a:1', preserve_host: true"), "only for http backends");
}

#[test]
fn a_route_without_a_topic_follows_the_target() {
    let keys = "timeout_ms: 1s, target: {topic: 'sv::a', sticky: true, timeout_ms: 2s},
        routes: [{path: /a}, {path: /b, topic: 'sv::b'}, {path: /c, sticky: false, timeout_ms: unlimited}]";
    let initiator = good(&surface("initiator", keys)).initiator.unwrap();
    let found: Vec<_> = initiator.routes.iter().map(|route| (route.sticky, route.timeout.as_secs())).collect();
    assert_eq!(found, [(true, 2), (false, 1), (false, UNLIMITED_TIME.as_secs()), (true, 2)]);
}

#[test]
fn a_capture_needs_a_star_in_a_host() {
    for (keys, part) in [
        ("routes: [{host: a.db, topic: 'sv::db::$1'}]", "routes[0].topic: $1 is what * number 1 matched"),
        ("routes: [{path: /*, topic: 'sv::db::$1'}]", "routes[0].topic: $1"),
        ("target: {topic: 'sv::db::$1'}", "move this topic to a route"),
        ("target: {topic: 'sv::a'}, allow_hosts: ['http://a']", "allow_hosts[0]"),
    ] {
        assert_error(&surface("initiator", keys), part);
    }
}

#[test]
fn the_gateways_keys_are_taken() {
    let grace = |text: &str| {
        let file = surface("embedded_gateway", &format!("listen: ':1', enrollment: {{state_dir: d, {text}}}"));
        good(&file).embedded_gateway.unwrap().enrollment.clone().unwrap().renewal_grace.as_secs()
    };
    assert_eq!([grace(""), grace("renewal_grace_ms: none"), grace("renewal_grace_ms: 2h")], [30 * 86_400, 0, 7200]);

    let file = |rule: &str| surface("embedded_gateway", &format!("{GATEWAY_TLS}, spiffe_ids: [{{{rule}}}]}}"));
    let rule = "id: 'spiffe://a/*', identities: ['sv::$1::*']";
    assert_eq!(good(&file(rule)).embedded_gateway.unwrap().tls.as_ref().unwrap().spiffe_ids.len(), 1);
    assert_error(&file(rule).replace(", client_ca_file: ca", ""), "set client_ca_file");
    assert_error(&file(&rule.replace("spiffe:", "https:")), "spiffe_ids[0].id: ");
    assert_error(&file(&rule.replace("$1", "$2")), "spiffe_ids[0].identities[0]: $2");
    assert_error(&file("id: 'spiffe://a/b'"), "identities: this is required");
}

#[test]
fn a_reload_names_each_of_these_keys() {
    let backend = |keys: &str| with_backend(&format!("url: 'https://a', {keys}"));
    let initiator = |keys: &str| surface("initiator", &format!("target: {{topic: 'sv::a'}}, {keys}"));
    let route = |keys: &str| initiator(&format!("routes: [{{path: /a, {keys}}}]"));
    let tls = |keys: &str| surface("embedded_gateway", &format!("{GATEWAY_TLS}, {keys}}}"));
    let enrollment =
        |keys: &str| surface("embedded_gateway", &format!("listen: ':1', enrollment: {{state_dir: d, {keys}}}"));
    type WithKeys<'f> = &'f dyn Fn(&str) -> String;
    let cases: [(WithKeys, &str); 10] = [
        (&backend, "preserve_host: true"),
        (&backend, "host_header: b"),
        (&backend, "keep_headers: [a]"),
        (&backend, "tls: {ca_file: a}"),
        (&backend, "health_check: {}"),
        (&initiator, "allow_hosts: [a]"),
        (&route, "sticky: true"),
        (&route, "timeout_ms: 1s"),
        (&tls, "spiffe_ids: [{id: 'spiffe://a/b', identities: ['*']}]"),
        (&enrollment, "renewal_grace_ms: none"),
    ];
    for (file, keys) in cases {
        let changes = good(&file("")).changes(&good(&file(keys)));
        assert!(matches!(&changes[..], [one] if one.contains(keys.split(':').next().unwrap())), "{keys}: {changes:?}");
    }
}
