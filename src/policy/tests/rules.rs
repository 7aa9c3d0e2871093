use crate::policy::{CleanPath, HostPattern, MethodRules, Protocol, Scopes, TopicRules, valid_segment};

#[test]
fn methods_ignore_case_and_padding() {
    let rules = MethodRules::new(&["get", " Post "]).unwrap();
    assert_eq!(rules.patterns(), ["GET", "POST"]);
    assert!(rules.admits("GET") && rules.admits("post") && !rules.admits("PUT") && !rules.admits("*"));
    assert!(MethodRules::new(&["*"]).unwrap().admits("PURGE"));
}

#[test]
fn hosts() {
    for (pattern, matched, others) in [
        ("*.billing", "a.billing A.B.Billing:8888 a.billing.", "billing a.billing.x a.billing:1:2"),
        ("API.", "api api:1", "api2"),
        ("api:8080", "api:8080 API.:8080", "api api:80801"),
        ("api:80", "api api:80", "api:81"),
        ("[::1]", "[::1] [0:0::1]:80", "[::2] 1"),
        ("10.0.0.*", "10.0.0.7:22", "10.0.0.example.com"),
        ("*", "a [::1]:1 10.0.0.1", ""),
    ] {
        let rule = HostPattern::new(pattern).unwrap();
        assert!(matched.split_whitespace().all(|host| rule.matches(host)), "{pattern}");
        assert!(!others.split_whitespace().any(|host| rule.matches(host)), "{pattern}");
    }
    assert!(["", "http://a", "a/b", "a:b", "a:99999", "::1"].iter().all(|pattern| HostPattern::new(pattern).is_err()));
}

#[test]
fn topics() {
    for (pattern, matched, others) in [
        ("*", "sv::a us::a/b::w", ""),
        ("sv::web::*", "sv::web::1 sv::web::a.b", "sv::web sv::web2::1 sv::web::a/b"),
        ("sv::*", "sv::a sv::a::b", "ag::a"),
        ("ag.ws.x.*", "ag.ws.x.1 ag::ws::x::1 ag::ws::x::a/b", "ag::ws::xy::1 ag::ws::x"),
        ("us.*", "us::u::w", "usa::u"),
        ("sv.db.eu.example", "sv::db::eu.example", "sv::db::eu"),
        ("sv.*.one", "sv::a::one", "sv::a::two"),
        ("sv::a.b::c", "sv::a.b::c", "sv::a::b::c"),
    ] {
        let rules = TopicRules::new(&[pattern]).unwrap();
        assert!(matched.split_whitespace().all(|topic| rules.matches(topic)), "{pattern}");
        assert!(!others.split_whitespace().chain(["", " "]).any(|topic| rules.matches(topic)), "{pattern}");
    }
    assert!(TopicRules::default().is_empty() && !TopicRules::default().matches("sv::a"));
    assert!(TopicRules::new(&["sv::["]).is_err() && TopicRules::new(&[" "]).is_err());
}

#[test]
fn segments() {
    assert!(["", "a.b|c@d:é", &"x".repeat(128)].into_iter().all(valid_segment));
    assert!(!["a::b", "*", "a>", "a b", "a\n", "\x7f", &"x".repeat(129)].into_iter().any(valid_segment));
}

#[test]
fn http_scopes() {
    for (pattern, request, expected) in [
        ("*", "web DELETE /a/b", true),
        ("api::*", "api DELETE /a/b", true),
        ("api::*", "web GET /", false),
        ("api::GET /v1/*", "api get /v1/x/y?q=a/b", true),
        ("api::GET /v1/*", "api GET /v1/", true),
        ("api::GET /v1/*", "api GET /v1", false),
        ("api::GET /v1/*", "api GET /v10/x", false),
        ("api::GET /v1/*", "api POST /v1/x", false),
        ("*::GET /healthz", "web GET /healthz?x=1", true),
        ("api-*::* /v[12]/*", "api-b PUT /v2/x/y", true),
        ("api::GET /u/*/info", "api GET /u/a%2Fb/info", false),
        ("api::* *", "api GET /x", false),
    ] {
        let [backend, method, target] = request.split(' ').collect::<Vec<_>>()[..] else { panic!("{request}") };
        let admitted =
            Scopes::new(&[pattern]).unwrap().admits_http(backend, method, &CleanPath::parse(target).unwrap());
        assert_eq!(admitted, expected, "{pattern} on {request}");
    }
}

#[test]
fn tunnel_scopes() {
    use Protocol::{Tcp, Udp, Ws};
    for (pattern, protocol, hint, expected) in [
        ("db::tcp db-*", Tcp, "db-1", true),
        ("db::tcp db-*", Tcp, "", false),
        ("db::tcp db-*", Udp, "db-1", false),
        ("db::tcp *", Tcp, "", true),
        ("*::tcp prod-*:5432", Tcp, "prod-a:5432", true),
        ("*::tcp prod-*:5432", Tcp, "prod-a:6543", false),
        ("db::* h:1", Udp, "h:1", true),
        ("db::tcp [::1]:22", Tcp, "[::1]:22", true),
        ("web::*", Tcp, "", false),
        ("*::ws *", Ws, "ws://h/x", false),
        ("*::ws ws://*/*", Ws, "ws://h/x", true),
        ("*::ws ws://*.example/*", Ws, "ws://other?.example/x", false),
    ] {
        assert_eq!(
            Scopes::new(&[pattern]).unwrap().admits_tunnel("db", protocol, hint),
            expected,
            "{pattern} on {hint}"
        );
    }
}

#[test]
fn a_malformed_scope_is_an_error_in_a_file_and_denies_from_a_gateway() {
    let path = CleanPath::parse("/x").unwrap();
    assert!(Scopes::lenient(&[]).admits_http("api", "GET", &path));
    for entry in ["", "GET /x", "api::GET", "api::GET *", "api::get /x", "api::TCP *", "api::GET /[", "[::*"] {
        assert!(Scopes::new(&[entry]).is_err(), "{entry}");
        let scopes = Scopes::lenient(&[entry.to_owned()]);
        assert!(!scopes.admits_http("api", "GET", &path) && !scopes.admits_tunnel("api", Protocol::Tcp, "x"));
        assert!(Scopes::lenient(&[entry.to_owned(), " * ".to_owned()]).admits_http("api", "GET", &path));
    }
}
