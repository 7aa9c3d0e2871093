//! `${env:NAME}`.

use super::*;

const VARIABLES: [(&str, &str); 5] =
    [("POD", "7f"), ("EMPTY", ""), ("YES", "true"), ("SLY", "a', b: [${env:POD}] #"), ("PORT", "81")];

fn expanded(text: &str) -> Loaded {
    parse(text, &env_of(&VARIABLES), Purpose::Run)
}

fn with_tenant(value: &str) -> String {
    format!("{}tenant_id: {value}", with_backend("url: 'http://a'"))
}

#[test]
fn variables_are_replaced_once_and_after_parsing() {
    for (written, expected) in [
        ("pod-${env:POD}.${env:PORT}", "pod-7f.81"),
        ("${env:POD:-other}", "7f"),
        ("${env:UNSET:-http://a:-1}", "http://a:-1"),
        ("${env:EMPTY:-other}", "other"),
        ("a${env:EMPTY}${env:UNSET:-}", "a"),
        ("${env:SLY}", "a', b: [${env:POD}] #"),
        ("$POD $1 # ${env:UNSET}", "$POD $1"),
    ] {
        let loaded = expanded(&with_tenant(written));
        assert_eq!((loaded.problems, loaded.config.unwrap().tenant_id), (vec![], expected.to_owned()));
    }
}

#[test]
fn a_variable_can_be_a_switch_a_number_or_an_item() {
    let file = |yes, port, none| {
        let backend = with_backend(&format!(
            "url: 'http://a', require_grant: '{yes}', max_body_bytes: '{port}KiB', allow_paths: ['/{port}']"
        ));
        format!("{backend}limits: {{max_requests: '{port}', max_tunnels: {none}}}")
    };
    assert_eq!(
        expanded(&file("${env:YES}", "${env:PORT}", "'${env:EMPTY}'")).config,
        Some(good(&file("true", "81", "~")))
    );
}

#[test]
fn an_unset_or_malformed_one_is_one_error_with_its_line() {
    assert_error(&with_tenant("${env:POD}"), "line 4: tenant_id: the variable POD is not set");
    assert_error(&with_backend("url: '${env:URL}'"), "the variable URL is not set");
    for malformed in ["${env:POD", "${env:}", "${env:A B}", "${env:A:b}", "${env:A:-${env:B}}"] {
        assert_error(&with_tenant(malformed), "write ${env:NAME}");
    }
}

#[test]
fn other_forms_stay_text_and_are_pointed_out() {
    assert_warning(&with_tenant("${POD}"), "write ${env:POD}");
    for written in ["${POD}", "a${hunter2}", "${ENV:POD}"] {
        assert!(!only(Severity::Warning, &with_tenant(written)).contains("hunter2"));
        assert_eq!(expanded(&with_tenant(written)).config.unwrap().tenant_id, written);
    }
}

#[test]
fn those_that_hold_credentials_are_known() {
    let text = "gateway: {address: 'gw:${env:PORT}', api_key: '${env:SLY}'}\nservice: {implementation: a, specifier: '${env:POD}'}\n\
        terminator: {enabled: true, backends: [{url: 'http://u:${env:YES}@a'}]}";
    assert_eq!(expanded(text).config.unwrap().secret_variables, ["SLY", "YES"]);
}

#[test]
fn the_spiffe_socket_can_come_from_its_standard_variable() {
    let text =
        "gateway: {address: gw, tls: {spiffe_socket: env}}\ninitiator: {enabled: true, target: {topic: 'sv::a'}}";
    assert_error(text, "line 1: gateway.tls.spiffe_socket: the variable SPIFFE_ENDPOINT_SOCKET is not set");
    let found = parse(text, &env_of(&[("SPIFFE_ENDPOINT_SOCKET", "unix:///run/agent.sock")]), Purpose::Run);
    assert_eq!(found.config, Some(good(&text.replace("env", "'unix:///run/agent.sock'"))));
}

#[test]
fn an_empty_one_switches_no_guard_off() {
    let backend = |key| with_backend(&format!("url: 'https://a', {key}: '${{env:EMPTY}}'"));
    let gateway = |key| surface("embedded_gateway", &format!("listen: 'localhost:1', {key}: '${{env:UNSET:-}}'"));
    let backends = ["allow_callers", "allow_paths", "require_grant", "tls"].map(|key| (key, backend(key)));
    for (key, file) in backends.into_iter().chain(["api_keys", "tls"].map(|key| (key, gateway(key)))) {
        let Loaded { config, problems, .. } = expanded(&file);
        assert!(config.is_none() && problems[0].key.ends_with(key), "{key}: {problems:?}");
    }
}
