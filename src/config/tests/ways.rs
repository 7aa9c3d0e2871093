use super::*;
use crate::policy::{ProxyChoice, Ways, list_of};

fn file(keys: &str) -> String {
    format!("gateway: {{{keys}}}\ninitiator: {{enabled: true, target: {{topic: 'sv::a'}}}}\n")
}

fn ways(keys: &str, variables: &[(&str, &str)]) -> Ways {
    parse(&file(keys), &env_of(variables), Purpose::Run).config.unwrap().gateway.unwrap().ways
}

#[test]
fn a_list_keeps_its_order_and_the_variable_replaces_it_whole() {
    let list = "address: ['quic://gw', 'gw:1', 'wss://in/link']";
    assert_eq!(list_of(&ways(list, &[]).addresses), "quic://gw:443, gw:1, wss://in/link");
    assert_eq!(list_of(&ways(list, &[("AETHER_ADDRESS", "a:1, ws://b")]).addresses), "a:1, ws://b");
    let loaded = parse(&file(list), &env_of(&[("AETHER_ADDRESS", "a:1,b:x")]), Purpose::Run);
    assert!(loaded.problems[0].to_string().ends_with("(set by AETHER_ADDRESS)"), "{:?}", loaded.problems);
}

#[test]
fn a_bad_address_or_proxy_is_named_without_its_password() {
    for (keys, words) in [
        ("address: []", "gateway.address: this is required"),
        ("address: ['gw:1', '']", "gateway.address[1]: this is required"),
        ("address: ['gw:1', 'http://ann:hunter2@gw']", "gateway.address[1]: \"http://***@gw\" is not valid"),
        ("address: 'quic://gw', insecure: true", "quic://gw:443 always has TLS"),
        ("address: 'quic://gw', proxy: 'proxy:1'", "cannot pass an HTTP proxy"),
        ("address: gw, proxy: 'socks5://ann:hunter2@proxy'", "gateway.proxy: this is not a valid proxy"),
        ("address: gw, proxy: 'proxy:3128:ann:hunter2'", "not a valid proxy"),
        ("address: gw, proxy: 'http://ann:hunter2/x@proxy'", "write / as %2F"),
        ("address: gw, proxy: false", "or none"),
    ] {
        let error = only(Severity::Error, &file(keys));
        assert!(error.contains(words) && !error.contains("hunter2"), "{error}");
    }
    assert_error(&file(&format!("address: [{}]", "gw,".repeat(17))), "keep 16 at most");
    assert_warning(&file("address: ['quic://gw', gw], proxy: 'proxy:1'"), "only the other addresses");
    assert_error(&with_backend("kind: udp, url: 'dns:53', proxy: 'proxy:1'"), "carries no UDP");
    assert_error(&with_backend("url: 'unix:///a.sock', proxy: 'proxy:1'"), "unix socket");
    assert_error("embedded_gateway: {enabled: true, listen: 'localhost:1', quic: true}", "QUIC always has TLS");
    for (advertise, words) in [(":443", "needs a host"), ("unix:///run/gw.sock", "from another host")] {
        let enrollment = format!("enrollment: {{state_dir: s, advertise: '{advertise}'}}");
        assert_error(&format!("embedded_gateway: {{enabled: true, listen: ':1', {enrollment}}}"), words);
    }
}

#[test]
fn lower_case_wins_and_an_empty_variable_is_not_set() {
    let proxy = |variables| match ways("address: gw", variables).proxy {
        ProxyChoice::Ambient { proxy, .. } => proxy.address.host,
        other => panic!("{other:?}"),
    };
    assert_eq!(proxy(&[("https_proxy", "lower"), ("HTTPS_PROXY", "upper")]), "lower");
    assert_eq!(proxy(&[("https_proxy", ""), ("HTTPS_PROXY", "upper")]), "upper");
}
