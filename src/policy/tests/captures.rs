//! `$1` in routes and SPIFFE rules, and the guard against DNS rebinding.

use std::time::Duration;

use crate::policy::{
    Destination, HostPattern, LocalNames, Route, SpiffeRule, TopicRules, check_captures, choose_route,
    spiffe_identities,
};

fn routed(pattern: &str, topic: &str, host: &str) -> Option<String> {
    let pattern = HostPattern::new(pattern).unwrap();
    check_captures(Some(&pattern), topic).unwrap();
    let destination = Destination { topic: topic.into(), ..Destination::default() };
    let routes = [Route { host: Some(pattern), path: None, destination, timeout: Duration::ZERO, sticky: false }];
    choose_route("initiator", &routes, host, None).ok().map(|routed| routed.destination.topic.clone())
}

#[test]
fn a_route_inserts_what_each_star_matched() {
    for (pattern, topic, host, expected) in [
        ("*.db", "sv::db::$1", "EU-1.DB.:8888", "sv::db::eu-1"),
        ("*.db:*", "sv::db::$1", "a.b.db:1", "sv::db::a.b"),
        ("*.*.svc", "sv::$2::$1", "one.shop.svc", "sv::shop::one"),
        ("db-*", "sv::$1::pod-$1$", "db-x", "sv::x::pod-x$"),
        ("*.*.svc", "sv::$2::$1", "$2.shop.svc", "sv::shop::$2"),
    ] {
        assert_eq!(routed(pattern, topic, host).as_deref(), Some(expected));
    }
}

#[test]
fn what_is_inserted_is_one_part_of_an_identity() {
    for name in ["", "a::b", "a:", ":a", "*", "a>", "a b", "a\u{a0}", "a\n", "é", "[a]", &"a".repeat(125)] {
        assert_eq!(routed("*.db", "sv::db::pod-$1", &format!("{name}.db:80")), None, "{name:?}");
    }
    assert!(routed("*.db", "sv::db::pod-$1", &format!("{}.db", "a".repeat(124))).is_some());
}

#[test]
fn a_number_needs_its_star() {
    for (pattern, topic) in [("a.db", "$1"), ("*.db", "$2"), ("*.db", "$0"), ("?*.db", "$1"), ("db:*", "$1")] {
        assert!(check_captures(Some(&HostPattern::new(pattern).unwrap()), topic).is_err(), "{pattern} {topic}");
    }
}

#[test]
fn a_spiffe_id_claims_what_its_rules_make_of_it() {
    let rules = [
        SpiffeRule::new("spiffe://example.org/ns/shop/sa/*", &["sv::$1::*"]).unwrap(),
        SpiffeRule::new("spiffe://example.org/ns/*/sa/agent", &["ag.$1.planner.one"]).unwrap(),
    ];
    let may_claim = |uri: &str, identity| spiffe_identities(&rules, &format!("spiffe://{uri}")).matches(identity);
    assert!(may_claim("example.org/ns/shop/sa/web", "sv::web::1"));
    assert!(may_claim("example.org/ns/shop/sa/agent", "sv::agent::1"));
    assert!(may_claim("example.org/ns/shop/sa/agent", "ag::shop::planner::one"));
    for (uri, identity) in [
        ("example.org/ns/shop/sa/web", "sv::db::1"),
        ("example.org/ns/shop/sa/web", "sv::Web::1"),
        ("example.org/ns/shop/sa/web/more", "sv::web::1"),
        ("example.org/ns/shop/sa/*", "sv::db::1"),
        ("example.org/ns/shop/sa/d?", "sv::db::1"),
        ("example.org/ns/shop/sa/db::admin", "sv::db::admin::1"),
        ("example.org.evil/ns/shop/sa/web", "sv::web::1"),
        ("example.org/ns/a.b/sa/agent", "ag::a::b::planner.one"),
    ] {
        assert!(!may_claim(uri, identity), "{uri} as {identity}");
    }
}

#[test]
fn identities_are_matched_exactly() {
    let rules = TopicRules::new(&["sv::app::one"]).unwrap();
    for lookalike in ["sv::app::one\u{a0}", "\u{2003}sv::app::one", "sv::app::one ", "sv::app::One"] {
        assert!(!rules.matches(lookalike), "{lookalike:?}");
    }
    assert!(!TopicRules::new(&["sv::app::one\u{a0}"]).unwrap().matches("sv::app::one"));
}

#[test]
fn only_a_strange_name_with_the_listeners_own_port_is_rebound() {
    let hosts = "127.0.0.1 localhost\n10.0.0.5\tWiki.lan wiki # old.lan\n#10.0.0.6 gone.lan\r\n";
    let patterns = |pattern| vec![HostPattern::new(pattern).unwrap()];
    let names = LocalNames::new("laptop", hosts, patterns("*.known.test"), patterns("api.internal"));
    for name in [
        "127.0.0.1",
        "[::1]",
        "10.1.2.3",
        "LOCALHOST.",
        "a.localhost",
        "Laptop",
        "wiki.lan",
        "wiki",
        "a.known.test",
        "api.internal",
    ] {
        assert!(!names.is_rebound(&format!("{name}:8888"), 8888), "{name}");
    }
    for name in [
        "evil.example",
        "localhost.evil.example",
        "notlocalhost",
        "127.0.0.1.evil.example",
        "old.lan",
        "gone.lan",
        "known.test",
    ] {
        assert!(names.is_rebound(&format!("{name}:8888"), 8888), "{name}");
        assert!(!names.is_rebound(name, 8888) && !names.is_rebound(&format!("{name}:80"), 8888), "{name}");
    }
}
