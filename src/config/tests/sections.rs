//! The defaults and rules of each section.

use std::time::{Duration, SystemTime};

use super::*;

const CALLER: &str = "initiator: {enabled: true, target: {topic: 'sv::a'}}\n";

fn with_gateway(keys: &str) -> String {
    format!("gateway: {{{keys}}}\n{CALLER}")
}

#[test]
fn backends_have_the_defaults_of_their_kind() {
    let backend = first_backend(&with_backend("url: 'http://:81'"));
    assert_eq!((backend.name.as_str(), backend.idle_timeout.as_secs()), ("backend-0", 30));
    let BackendKind::Http(http) = backend.kind else { panic!("not http") };
    assert_eq!(http.url.endpoint.to_string(), "localhost:81");
    assert_eq!(
        (http.allow_paths.patterns(), &http.allow_upgrades[..]),
        (&["/*".into()][..], &["websocket".into()][..])
    );
    assert!(http.allow_methods.admits("OPTIONS") && !http.allow_methods.admits("TRACE"));
    assert_eq!((http.max_body_bytes, http.header_mode), (10 << 20, HeaderMode::Strict));
    for (kind, idle, max_bytes) in [("tcp", 300, 100 << 20), ("ws", 300, 100 << 20), ("udp", 60, u64::MAX)] {
        let backend = first_backend(&with_backend(&format!("kind: {kind}, url: 'a:1'")));
        let BackendKind::Tunnel(tunnel) = backend.kind else { panic!("not a tunnel") };
        assert_eq!((tunnel.target.protocol().name(), backend.idle_timeout.as_secs()), (kind, idle));
        assert_eq!((tunnel.max_bytes, tunnel.max_datagram_bytes), (max_bytes, 1400));
    }
}

#[test]
fn a_backend_rule_that_is_unclear_is_an_error() {
    for (keys, part) in [
        ("allow_paths: []", "all or nothing"),
        ("allow_paths: ", "all or nothing"),
        ("allow_methods: []", "all or nothing"),
        ("allow_callers: []", "all or nothing"),
        ("allow_paths: /v1", "write a list"),
        ("allow_paths: ['/a[']", "never closed"),
        ("allow_methods: ['GET, POST']", "write one method"),
        ("allow_upgrades: [H2C]", "past every rule"),
        ("allow_upgrades: ['*']", "name one protocol"),
        ("kind: grpc", "http, tcp, ws, udp"),
    ] {
        assert_error(&with_backend(&format!("url: 'http://a', {keys}")), part);
    }
    assert_error(&surface("terminator", ""), "needs a backend");
    assert_error(
        &surface("terminator", "backends: [{url: 'http://a'}, {name: backend-0, url: 'http://a'}]"),
        "two backends",
    );
    assert_warning(&with_backend("kind: tcp, url: 'a:1', allow_paths: []"), "only for http backends");
    assert_warning(&with_backend("url: 'http://a', allow_paths: ['/find?q=*']"), "never sees the query");
}

#[test]
fn only_enabled_sections_are_checked() {
    let off = "terminator: {enabled: false, backends: [{kind: x, allow_paths: []}]}\nrelay: {allowed_ops: x}\naggregator: {tunnel_listen: x}";
    assert_eq!(good(&format!("{BASE}{CALLER}{off}")), good(&format!("{BASE}{CALLER}")));
    for unbuilt in ["tenant_relay", "aggregator"] {
        assert_error(&format!("{BASE}{CALLER}{unbuilt}: {{enabled: true}}"), "not built yet");
    }
}

#[test]
fn the_gateway_uses_tls_unless_told_otherwise() {
    let gateway = |keys| good(&with_gateway(keys)).gateway.unwrap();
    assert_eq!(gateway("address: gw").tls, Some(ClientTls::default()));
    assert_eq!(gateway("address: gw, insecure: true").tls, None);
    let inline = Credential::ApiKey(SecretSource::Inline(Secret("k".into())));
    assert_eq!(gateway("address: gw, api_key: k, api_key_path: f").credential, Some(inline));
    let pins = format!("address: gw, tls: {{spki_pins: [sha256/{0}8=, sha256//{0}8=]}}", "/".repeat(42));
    assert_eq!(gateway(&pins).tls.unwrap().spki_pins, [[0xff; 32]; 2]);
    let spiffe = gateway("address: gw, tls: {spiffe_socket: /s}").tls.unwrap().certificate;
    assert_eq!(spiffe, Some(CertificateSource::Spiffe(Endpoint::Unix("/s".into()))));
    assert_warning(&with_gateway("address: gw, insecure: true, tls: {ca_file: c}"), "plaintext");
    for (keys, part) in [
        ("", "gateway.address: this is required"),
        ("address: gw, api_key_path: f, task_token: t", "keep one of the two"),
        ("address: gw, tls: {cert_file: c}", "key_file: this is required"),
        ("address: gw, tls: {cert_command: [a], spiffe_socket: /s}", "two sources"),
        ("address: gw, tls: {spki_pins: [sha256/AAAA]}", "not a pin"),
        ("address: gw, tls: {server_name: 'gw:1'}", "no port"),
        ("enrollment: {}", "state_dir: this is required"),
        ("enrollment: {state_dir: d}, insecure: true", "always uses TLS"),
        ("enrollment: {state_dir: d}, tls: {cert_command: [a]}", "enrollment supplies"),
    ] {
        assert_error(&with_gateway(keys), part);
    }
}

#[test]
fn who_needs_a_service_section() {
    const RELAY: &str = "relay: {enabled: true, listen: 'unix://s'}\n";
    assert_eq!(good(&with_gateway("address: gw")).service, None);
    assert_eq!(good(&format!("gateway: {{enrollment: {{state_dir: d}}}}\n{RELAY}")).service, None);
    assert_eq!(loaded(&format!("gateway: {{address: gw}}\n{RELAY}")).problems.len(), 2);
    assert_error(&format!("{}service: {{implementation: a}}", with_gateway("address: gw")), "service.specifier");
    assert_error(&format!("{}{RELAY}", BASE.replace("specifier: b", "specifier: 'b*'")), "cannot be part of a topic");
}

#[test]
fn connect_needs_a_gateway_and_no_surface() {
    let connect = |text: &str| parse(text, &|_| None, Purpose::Connect).config.map(|config| config.gateway.is_some());
    assert_eq!(connect("gateway: {address: gw}"), Some(true));
    assert_eq!(connect("embedded_gateway: {enabled: true, listen: 'localhost:1'}"), Some(false));
    assert_eq!(connect(&format!("embedded_gateway: {{enabled: true}}\n{CALLER}")), None);
    assert_error("gateway: {address: gw}", "no surface");
}

#[test]
fn variables_replace_the_file_and_are_named_in_problems() {
    let text = format!("{}relay: {{enabled: true}}\ntenant_id: file", with_gateway("enrollment: {state_dir: d}"));
    let variables = [
        ("AETHER_ADDRESS", "env:1"),
        ("AETHER_TASK_TOKEN", "t"),
        ("AETHER_ENROLLMENT_TOKEN", "e"),
        ("AETHER_TENANT_ID", ""),
        ("PROXY_SIDECAR_LISTEN", "localhost:2"),
        ("PROXY_SIDECAR_TARGET", "sv::env"),
        ("PROXY_SIDECAR_RELAY_LISTEN", " unix://s "),
    ];
    let same = "gateway: {address: 'env:1', task_token: t, enrollment: {state_dir: d, token: e}}\ntenant_id: file
initiator: {enabled: true, listen: {bind: 'localhost:2'}, target: {topic: 'sv::env'}}\nrelay: {enabled: true, listen: 'unix://s'}";
    assert_eq!(parse(&text, &env_of(&variables), Purpose::Run).config, Some(good(same)));
    let problems = dev_defaults(&env_of(&[("AETHER_ADDRESS", "a:b")])).problems;
    assert!(problems[0].line.is_none() && problems[0].message.ends_with("(set by AETHER_ADDRESS)"), "{problems:?}");
    let dev = dev_defaults(&env_of(&[("AETHER_TENANT_ID", "t")])).config.unwrap();
    assert_eq!(
        (dev.tenant_id, dev.service.unwrap().topic()),
        ("t".into(), "ag::_sandbox::proxy-sidecar::instance-1".into())
    );
}

#[test]
fn the_target_is_the_last_route_and_the_default_topic() {
    let keys = "target: {topic: 'sv::a', backend_name: x}, routes: [{host: h, topic: 'sv::b'}, {path: /p}],
        forwards: [{listen: 'localhost:1'}, {listen: 'localhost:1', protocol: udp,
            on_behalf_of: {grant_id: g, subject: {principal_type: user, principal_id: u}}}]";
    let initiator = good(&surface("initiator", keys)).initiator.unwrap();
    let routes: Vec<_> =
        initiator.routes.iter().map(|route| &route.destination).map(|to| (&*to.topic, &*to.backend_name)).collect();
    assert_eq!(routes, [("sv::b", ""), ("sv::a", ""), ("sv::a", "x")]);
    assert_eq!(initiator.listen.as_ref().unwrap().to_string(), "localhost:8888");
    let [tcp, udp] = &initiator.forwards[..] else { panic!("not two forwards") };
    assert_eq!((tcp.protocol, tcp.idle_timeout, tcp.destination.topic.as_str()), (Protocol::Tcp, None, "sv::a"));
    assert_eq!(udp.idle_timeout, Some(Duration::from_secs(60)));
    assert_eq!(udp.destination.on_behalf_of.as_ref().unwrap().grant_id, "g");

    assert_eq!(
        good(&surface("initiator", "forwards: [{listen: 'localhost:1', topic: 'sv::a'}]")).initiator.unwrap().listen,
        None
    );
    assert_error(&surface("initiator", ""), "initiator.target.topic: this is required");
    assert_error(&surface("initiator", "forwards: [{listen: 'localhost:1'}]"), "forwards[0].topic: this is required");
    assert_warning(&surface("initiator", "target: {topic: 'sv::a::*'}"), "no service can have the topic");
}

#[test]
fn listeners_cannot_share_an_address() {
    let pair = |a, b| {
        format!(
            "{}admin: {{listen: '{b}'}}",
            surface("initiator", &format!("target: {{topic: 'sv::a'}}, listen: {{bind: '{a}'}}"))
        )
    };
    for (a, b) in [
        ("h:1", "H:1"),
        ("localhost:1", "127.0.0.1:1"),
        ("127.0.0.1:1", "0.0.0.0:1"),
        ("[::1]:1", ":1"),
        ("[::1]:1", "localhost:1"),
    ] {
        assert_error(&pair(a, b), "is taken by initiator.listen.bind");
    }
    for (a, b) in [("h:0", ":0"), ("h:1", ":2"), ("127.0.0.1:1", "127.0.0.2:1"), ("[::1]:1", "0.0.0.0:1")] {
        good(&pair(a, b));
    }
}

#[test]
fn every_form_of_allowed_ops() {
    let file = |keys: &str| surface("relay", &format!("listen: 'unix://s', {keys}"));
    let ops = |form| good(&file(&format!("allowed_ops: {form}"))).relay.unwrap().allowed_ops.clone();
    assert_eq!(ops("~"), ["SendMessage", "ProgressReport", "KVOperation"]);
    assert_eq!((ops("sandbox-tunnels").len(), ops("{profile: sidecar-own}").len()), (10, 12));
    assert_eq!(ops("[' TaskOp', '', InitConnection, TaskOp, SwitchWorkspace]"), ["TaskOp", "SwitchWorkspace"]);
    for none in ["[]", "{}", "''", "tool-stub-only"] {
        assert_eq!(ops(none), [""; 0], "{none}");
    }
    assert_error(&file("allowed_ops: [TaskOperation]"), "allowed_ops[0]: \"TaskOperation\" is not known");
    assert_error(&file("allowed_ops: service-passthrough"), "is not known");
    assert_error(&file("identity_override: trust"), "enforce");
    assert_warning(&file("allowed_ops: {ops: [TaskOp]}"), "unknown key");

    let rewriting = "mux: false, target_topic_clamp: {mode: rewrite_first_match, allowed_targets: ['us.*', ag.w.a.b]}";
    let relay = good(&file(rewriting)).relay.unwrap();
    assert_eq!(relay.rewrite_to.as_deref(), Some("ag::w::a::b"));
    assert_eq!((relay.max_sessions, relay.allow_on_behalf_of, relay.allow_kv_purge), (256, true, false));
}

#[test]
fn beyond_loopback_the_gateway_needs_tls_and_authentication() {
    const TLS: &str = "tls: {cert_file: c, key_file: k}";
    const KEYS: &str = "api_keys: [{key: k, identities: ['*']}]";
    let open = |keys: &str| format!("embedded_gateway: {{enabled: true, listen: '0.0.0.0:1', {keys}}}");
    assert_eq!(good(&open(&format!("{TLS}, {KEYS}"))).gateway, None);
    good(&open("tls: {cert_file: c, key_file: k, client_ca_file: a}"));
    good(&open("enrollment: {state_dir: d}"));
    assert_error(&open("enrollment: {state_dir: d, cert_ttl_ms: 24}"), "write 1s or more");
    assert_error(&open(TLS), "needs authentication");
    assert_error(&open(KEYS), "needs TLS");
    assert_error(&open(&format!("{TLS}, api_keys: [{{key: k}}]")), "identities: this is required");
    assert_error(&open(&format!("{TLS}, enrollment: {{state_dir: d}}")), "remove tls or enrollment");
    assert_error(&format!("{CALLER}embedded_gateway: {{enabled: true, enrollment: {{state_dir: d}}}}"), "listen");
    assert_error("embedded_gateway: {enabled: true}", "nothing could reach");
}

#[test]
fn grants() {
    let terms = "id: g, delegate: 'sv::web::*', subject: {principal_type: user, principal_id: 7}";
    let file = |keys: &str| format!("{CALLER}embedded_gateway: {{enabled: true, grants: [{{{terms}, {keys}}}]}}");
    for time in ["1970-01-02T00:00:00Z", "1970-01-02T02:00:00.0+02:00", "1970-01-02 00:00:00+00:00"] {
        let expires_at = good(&file(&format!("expires_at: '{time}'"))).embedded_gateway.unwrap().grants[0].expires_at;
        assert_eq!(expires_at, Some(SystemTime::UNIX_EPOCH + Duration::from_secs(86400)));
    }
    assert_error(&file("expires_at: tomorrow"), "2030-01-01T00:00:00Z");
    assert_error(&file("max_access_level: 51"), "from 0 to 50");
    assert_error(&file("resource_scope: {proxy_path: ['GET /x']}"), "backend::METHOD /path");
    assert_error(&file(&format!("}}, {{{terms}")), "two grants");
    assert_warning(&file("resource_scope: {tunnel_target: []}"), "allows everything");
}

#[test]
fn limits_have_bounds() {
    assert_eq!(
        loaded(&format!("{BASE}{CALLER}limits: {{max_requests: -1}}")).config.unwrap().limits,
        Limits::default()
    );
    let huge = good(&format!("{BASE}{CALLER}limits: {{max_tunnels: 1e30}}")).limits;
    assert!(huge.max_tunnels > 1 << 20 && huge.max_tunnels < tokio::sync::Semaphore::MAX_PERMITS);
    assert_error(&format!("{BASE}{CALLER}limits: {{buffer_bytes: 1000}}"), "4194304 or more");
    assert_error(&format!("{BASE}{CALLER}runtime: {{threads: 100000}}"), "up to 256");
    assert_error(&format!("{BASE}{CALLER}tenant_id: \"a\\nb\""), "goes into a header");
}

#[test]
fn changes_name_keys_and_no_values() {
    let backends = |names: &[&str]| {
        let list: Vec<_> = names.iter().map(|name| format!("{{kind: tcp, url: 'a:1', name: {name}}}")).collect();
        surface("terminator", &format!("backends: [{}]", list.join(", ")))
    };
    let old = good(&backends(&["a", "b"]));
    assert_eq!(old.changes(&old), [""; 0]);
    assert_eq!(old.changes(&good(&backends(&["b", "a"]))), ["terminator.backends reordered"]);
    let new = backends(&["b, require_grant: true", "c"]).replace("'gw:1'", "'gw:1', api_key: hunter2");
    assert_eq!(
        old.changes(&good(&format!("{new}{CALLER}logging: {{level: debug}}"))),
        [
            "gateway.api_key or task_token changed",
            "logging.level changed",
            "terminator.backends: b changed (require_grant)",
            "terminator.backends: c added",
            "terminator.backends: a removed",
            "initiator turned on",
        ]
    );
}
