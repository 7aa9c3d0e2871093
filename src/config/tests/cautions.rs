//! Files that are valid, and most likely not what was meant.

use super::*;

#[test]
fn a_misspelt_method_is_pointed_out_and_a_rare_one_is_not() {
    let file = |method: &str| with_backend(&format!("url: 'http://a', allow_methods: [GET, {method}]"));
    for (typo, meant) in [("PSOT", "POST"), ("delet", "DELETE"), ("OPTION", "OPTIONS"), ("GTE", "GET"), ("ALL", "*")] {
        assert_warning(
            &file(typo),
            &format!("allow_methods[1]: {typo:?} is not a known method; did you mean {meant}?"),
        );
    }
    good(&file("post, PROPFIND, MOVE, PURGE, LIST, FROBNICATE, '*'"));
}

#[test]
fn a_backend_that_earlier_ones_hide_is_pointed_out() {
    let file = |kind: &str, first: &str, second: &str| {
        surface("terminator", &format!("backends: [{{name: one, {kind}, {first}}}, {{name: two, {kind}, {second}}}]"))
    };
    let (http, tcp) = ("url: 'http://a'", "kind: tcp, url: 'a:1'");
    for (kind, first, second) in [
        (http, "", ""),
        (http, "", "allow_paths: [/admin/*], allow_callers: ['sv::ops::*']"),
        (http, "allow_paths: [/v1/*, /v2/*]", "allow_paths: [/v1/a/*, '/v2/*/b'], allow_methods: [GET]"),
        (http, "allow_paths: ['/u/*/info']", "allow_paths: [/u/me/info]"),
        (tcp, "", "allow_remote_hints: [db-*]"),
        (tcp, "allow_remote_hints: ['*']", ""),
        (tcp, "allow_remote_hints: [a, b]", "allow_remote_hints: [b]"),
    ] {
        assert_warning(&file(kind, first, second), r#"terminator.backends[1]: "two" is hidden by "one""#);
    }
    for (kind, first, second) in [
        (http, "allow_paths: [/v1/*]", ""),
        (http, "allow_paths: [/v1/*]", "allow_paths: [/v1/a, /v10]"),
        (http, "allow_paths: [/v1]", "allow_paths: [/v1/*]"),
        (http, "allow_methods: [GET]", ""),
        (http, "", "allow_methods: ['*']"),
        (tcp, "", ""),
        (tcp, "", "allow_remote_hints: [two]"),
        (tcp, "allow_remote_hints: [a]", "allow_remote_hints: [a, b]"),
    ] {
        good(&file(kind, first, second));
    }
}

#[test]
fn an_initiator_on_every_interface_is_pointed_out() {
    for address in [":81", "0.0.0.0:81", "[::]:81"] {
        for keys in [format!("listen: {{bind: '{address}'}}"), format!("forwards: [{{listen: '{address}'}}]")] {
            assert_warning(&surface("initiator", &format!("target: {{topic: 'sv::a'}}, {keys}")), "every interface");
        }
    }
}

#[test]
fn a_blank_that_cannot_be_seen_stays_in_an_identity_and_is_pointed_out() {
    let file = with_backend("url: 'http://a'").replace("specifier: b", "specifier: b\u{a0}");
    assert_warning(&file, "service.specifier: the blank U+00A0");
    assert_eq!(loaded(&file).config.unwrap().service.unwrap().topic(), "sv::a::b\u{a0}");
    assert_warning(&with_backend("url: 'http://a', allow_callers: ['sv::a::b\u{2003}']"), "the blank U+2003");
    assert_warning(&surface("initiator", "target: {topic: '\u{200b}sv::a'}"), "the blank U+200B");
}

#[test]
fn a_section_that_lacks_its_switch_is_pointed_out() {
    let file = |keys: &str| {
        surface("initiator", "target: {topic: 'sv::a'}")
            + &format!("terminator: {{backends: [{{url: 'http://a'}}], {keys}}}")
    };
    assert_warning(&file(""), "line 4: terminator.enabled: this is missing");
    good(&file("enabled: false"));
    good(&(with_backend("url: 'http://a'") + "initiator: {allow_hosts: [admin.test]}"));
}

#[test]
fn habits_from_other_proxies_are_pointed_out() {
    assert_warning(&with_backend("url: 'http://a', allow_paths: ['/v1/**']"), "allow_paths[0]: ** matches within one");
    assert_warning(&with_backend("url: 'http://a', keep_headers: [Host]"), "set preserve_host: true");
    assert_error(&with_backend("url: 'grpc://a:1'"), "write http://");
    assert_error(&with_backend("url: 'a:1'"), "needs a kind");
    assert!(!HttpUrl::parse("a:1").unwrap_err().contains("kind"));
}

#[test]
fn a_misplaced_value_or_key_is_told_where_it_belongs() {
    let initiator = |keys: &str| surface("initiator", &format!("target: {{topic: 'sv::a'}}, {keys}"));
    assert_error(&initiator("listen: 'localhost:1'"), "(its keys: bind)");
    assert_error(&with_backend("url: 'http://a', health_check: true"), "path");
    assert_warning(&initiator("sticky: true"), "target");
}

#[test]
fn a_near_miss_that_the_first_version_ignored_still_loads() {
    assert_warning(&with_backend("url: 'http://a', healthcheck: {}"), "did you mean health_check?");
    for keys in ["target: {topic: 'sv::a', timeout: 5}", "routes: [{topic: 'sv::a', timeout: 5}]"] {
        assert_warning(&surface("initiator", keys), "did you mean timeout_ms?");
    }
    assert_error(&surface("initiator", "target: {topic: 'sv::a'}, timeout: 5"), "did you mean timeout_ms?");
}
