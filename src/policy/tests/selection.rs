use proptest::prelude::*;

use crate::config::{self, Config, Purpose};
use crate::failure::FailureKind;
use crate::policy::{Backends, CleanPath, Protocol, TunnelTarget, choose_route, hidden_backends, judge_http};

fn config(surface: &str) -> Config {
    let text = format!("embedded_gateway: {{enabled: true}}\nservice: {{implementation: a, specifier: b}}\n{surface}");
    let loaded = config::parse(&text, &|_| None, Purpose::Run);
    loaded.config.unwrap_or_else(|| panic!("{:?}", loaded.problems))
}

fn backends(list: &str) -> Backends {
    config(&format!("terminator: {{enabled: true, backends: [{list}]}}")).terminator.unwrap().backends.clone()
}

#[test]
fn http_goes_to_the_first_match_or_to_the_named_backend() {
    let backends = backends(
        "{name: db, kind: tcp, url: 'a:1'}, {name: reads, url: 'http://a', allow_methods: [GET]},
         {name: v1, url: 'http://a', allow_paths: [/v1/*]}",
    );
    let select = |name, method, target| {
        let selected = backends.select_http(name, method, &CleanPath::parse(target).unwrap());
        selected.map_or_else(|failure| failure.to_string(), |(backend, _)| backend.name.clone())
    };
    assert_eq!([select("", "GET", "/v1"), select("", "PUT", "/v1"), select("v1", "GET", "/v1")], ["reads", "v1", "v1"]);
    assert_eq!(
        select("", "PUT", "/v2?key=x"),
        "ACL_DENIED: no backend admits PUT /v2 (\"reads\": the method is not in its allow_methods; \
         \"v1\": the path is not in its allow_paths)"
    );
    assert!(select("v1", "GET", "/v2").ends_with("(\"v1\": the path is not in its allow_paths)"));
    assert!(select("db", "GET", "/").ends_with("(no http backend is named \"db\")"));
    assert!(select("v1", "GET", &"/long".repeat(1000)).ends_with("allow_paths)"));
}

#[test]
fn tunnels_go_by_kind_name_and_hint() {
    let backends = backends(
        "{name: db, kind: tcp, url: 'a:1', allow_remote_hints: [db-*]}, {name: dns, kind: udp, url: 'a:1'},
         {name: cache, kind: tcp, url: 'a:1', allow_remote_hints: [cache-*, db-*]}",
    );
    let select =
        |name, protocol, hint| backends.select_tunnel(name, protocol, hint).map(|(backend, ..)| &*backend.name);
    assert_eq!(select("", Protocol::Tcp, "db-1"), Ok("db"));
    assert_eq!(select("", Protocol::Tcp, "cache-1"), Ok("cache"));
    assert_eq!(select("cache", Protocol::Tcp, "db-1"), Ok("cache"));
    assert_eq!(select("", Protocol::Udp, "anything:53"), Ok("dns"));
    for (name, protocol, why) in [
        ("db", Protocol::Tcp, "allow_remote_hints"),
        ("dns", Protocol::Tcp, "no tcp backend is named"),
        ("", Protocol::Ws, "not implemented"),
    ] {
        let failure = select(name, protocol, "cache-1").unwrap_err();
        assert!(failure.kind == FailureKind::AclDenied && failure.reason.contains(why), "{failure}");
    }
}

/// `url` for the backend's own address, the address of a hint that is dialled, or `refused`.
fn dialled(protocol: Protocol, patterns: &str, hint: &str) -> String {
    let url = if protocol == Protocol::Ws { "ws://u:p@own:1" } else { "own:1" };
    let backends = backends(&format!("{{kind: {}, url: '{url}', allow_remote_hints: [{patterns}]}}", protocol.name()));
    match backends.select_tunnel("", protocol, hint) {
        Err(_) => "refused".into(),
        Ok((_, backend, target)) if target == backend.target => "url".into(),
        Ok((.., TunnelTarget::Tcp(address) | TunnelTarget::Udp(address))) => address.to_string(),
        Ok((.., TunnelTarget::Ws(url))) => {
            assert_eq!(url.basic_auth, None);
            format!("{}{}", url.endpoint, url.path)
        }
    }
}

#[test]
fn a_hint_is_dialled_only_under_a_pattern_for_addresses() {
    for (patterns, hint, expected) in [
        ("", "h:2", "url"),
        ("'h:2'", "", "url"),
        ("'*'", "tcp://H:2", "h:2"),
        ("'*'", "label", "url"),
        ("'*'", "h:99999", "refused"),
        ("'*'", ":22", "refused"),
        ("'127*'", "127.0.0.1:2", "url"),
        ("'h*', 'h:*'", "h:2", "url"),
        ("'db:primary'", "db:primary", "url"),
        ("'h:*'", "h:2", "h:2"),
        ("'h:*'", "h", "url"),
        ("'h:*'", "h:2@other:3", "refused"),
        ("'h:*'", "udp://h:2", "refused"),
        ("'prod-*:5432'", "prod-a:5432", "prod-a:5432"),
        ("'prod-*:5432'", "prod-a:1:5432", "refused"),
        ("'prod-*:5432'", "prod-a:54320", "refused"),
        ("'h:8*'", "h:080", "h:80"),
        ("'h:0*'", "h:022", "refused"),
        ("'10.0.0.*:22'", "10.0.0.7:22", "10.0.0.7:22"),
        ("'10.0.0.*:22'", "10.0.0.example.com:22", "refused"),
        ("'[::1]:*'", "[::1]:22", "[::1]:22"),
        ("'[::1]:*'", "1:22", "refused"),
    ] {
        assert_eq!(dialled(Protocol::Tcp, patterns, hint), expected, "{patterns} on {hint}");
    }
}

#[test]
fn a_websocket_hint_is_matched_on_its_parsed_parts() {
    const CHAT: &str = "'ws://*.example/chat/*'";
    for (patterns, hint, expected) in [
        (CHAT, "ws://a.example/chat/1?x=y", "a.example:80/chat/1?x=y"),
        (CHAT, "ws://other?.example/chat/1", "refused"),
        (CHAT, "ws://other#.example/chat/1", "refused"),
        (CHAT, "ws://a.example@other/chat/1", "refused"),
        (CHAT, "ws://u:p@a.example/chat/1", "refused"),
        (CHAT, "ws://a.example:81/chat/1", "refused"),
        (CHAT, "wss://a.example/chat/1", "refused"),
        (CHAT, "ws://a.example/chat/%2e%2e/admin", "refused"),
        ("'wss://h'", "wss://h", "h:443/"),
        ("'wss://h'", "wss://h/x", "refused"),
        ("'ws://h:*'", "ws://h:2/x/y", "h:2/x/y"),
        ("'h:2'", "h:2", "h:2/"),
        ("'ws://*/*'", "ws://h:2/x", "h:2/x"),
        ("'*'", "http://h/", "refused"),
        ("'chat-*'", "chat-1", "url"),
    ] {
        assert_eq!(dialled(Protocol::Ws, patterns, hint), expected, "{patterns} on {hint}");
    }
}

#[test]
fn the_first_route_that_matches_wins() {
    let routes = "[{host: '*.a', path: /v2/*, topic: 'sv::both'}, {path: /*, topic: 'sv::path'}, {host: '*.a', topic: 'sv::host'}]";
    let initiator = config(&format!("initiator: {{enabled: true, routes: {routes}}}")).initiator.unwrap();
    let topic = |host, target: Option<&str>| {
        let path = target.map(|target| CleanPath::parse(target).unwrap());
        choose_route("initiator", &initiator.routes, host, path.as_ref())
            .ok()
            .map(|routed| routed.route.destination.topic.as_str())
    };
    assert_eq!(topic("x.a", Some("/v2/x")), Some("sv::both"));
    assert_eq!(topic("x.a", Some("/v1")), Some("sv::path"));
    assert_eq!(topic("x.a:22", None), Some("sv::host"));
    assert_eq!(topic("x.b:22", None), None);
}

#[test]
fn a_hint_that_names_a_backend_is_left_to_it() {
    let backends = backends(
        "{name: picky, kind: tcp, url: 'a:1', allow_remote_hints: [claimed]}, {name: redis, kind: tcp, url: 'a:2'},
         {name: pg, kind: tcp, url: 'a:3'}, {name: claimed, kind: tcp, url: 'a:4'}, {name: dns, kind: udp, url: 'a:5'}",
    );
    let select = |name, hint| backends.select_tunnel(name, Protocol::Tcp, hint).unwrap().0.name.as_str();
    for (hint, expected) in
        [("pg", "pg"), ("picky", "picky"), ("PG", "redis"), ("other", "redis"), ("dns", "redis"), ("claimed", "picky")]
    {
        assert_eq!(select("", hint), expected, "{hint}");
    }
    assert_eq!(select("redis", "pg"), "redis");
}

#[test]
fn a_refusal_names_only_the_first_of_many_backends() {
    let list: String = (0..100).map(|number| format!("{{url: 'http://a', allow_paths: [/{number}]}},")).collect();
    let failure = backends(&list).select_http("", "GET", &CleanPath::parse("/none").unwrap()).unwrap_err();
    assert!(failure.reason.ends_with("\"backend-7\": the path is not in its allow_paths; and 92 more)"), "{failure}");
}

proptest! {
    #![proptest_config(super::seeded(200))]

    #[test]
    fn the_index_chooses_as_a_scan_would_and_never_chooses_a_hidden_backend(
        rules in prop::collection::vec((r"(/(a|b|%2f|a\*|\*|)){1,3}|/a/a/a/a/a/a/a/a/a/\*", "GET|PUT|'\\*'"), 1..8),
        paths in prop::collection::vec("(/(a|b|ab|%2F|%2f|)){1,4}|(/a){8,11}", 20),
    ) {
        let entry = |(path, method): &(String, String)| format!("{{url: 'http://a', allow_paths: ['{path}'], allow_methods: [{method}]}},");
        let backends = backends(&rules.iter().map(entry).collect::<String>());
        let hidden = hidden_backends(&backends);
        for path in &paths {
            let path = CleanPath::parse(path).unwrap();
            let scanned = backends.iter().position(|backend| judge_http(backend, "", "GET", &path).is_ok());
            let chosen = backends.select_http("", "GET", &path).ok().map(|(backend, _)| &backend.name);
            prop_assert_eq!(chosen, scanned.map(|place| &backends[place].name));
            prop_assert!(hidden.iter().all(|(place, _)| Some(*place) != scanned));
        }
    }
}
