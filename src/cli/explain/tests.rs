use super::*;
use crate::config::{self, Purpose};

const TERMINATOR: &str = "
service: {implementation: a, specifier: b}
terminator:
  enabled: true
  backends:
    - {name: ssh, kind: tcp, url: 'localhost:22', allow_remote_hints: ['*.office:22']}
    - {name: reads, url: 'http://a', allow_paths: [/v1/*], allow_methods: [GET]}
    - name: writes
      url: 'https://u:hunter2@b/base/'
      allow_paths: [/x, /v1/*]
      require_grant: true
      preserve_host: true
      keep_headers: [Authorization]
      max_body_bytes: unlimited
      tls: {ca_file: ca.pem}
      health_check: {path: /healthz, interval_ms: 2s}
    - {name: redis, kind: tcp, url: 'redis:6379'}
    - {name: pg, kind: tcp, url: 'pg:5432', max_bytes: 1KiB, idle_timeout_ms: unlimited}
";

const INITIATOR: &str = "
initiator:
  enabled: true
  connect: {enabled: true}
  allow_hosts: [known.test]
  target: {topic: 'sv::mcp', sticky: true, timeout_ms: 10m}
  routes:
    - {path: /v2/*, topic: 'sv::new', backend_name: api}
    - {host: '*.db.internal', topic: 'sv::db::$1'}
  forwards: [{listen: 'localhost:5432', remote_hint: pg}]
";

fn explained(sections: &str, question: &str) -> Verdict {
    let text = format!("gateway: {{address: gw}}{sections}");
    let config = config::parse(&text, &|_| None, Purpose::Run).config.unwrap();
    let mut words = question.split(' ').chain([""; 2]);
    explain(&config, words.next().unwrap(), words.next().unwrap(), words.next().unwrap())
}

#[track_caller]
fn assert_taken(sections: &str, question: &str, lines: &[&str]) {
    let verdict = explained(sections, question);
    assert_eq!(verdict.lines, lines);
    assert!(verdict.taken);
}

#[test]
fn a_request_shows_its_backend_its_keys_and_those_passed_over() {
    let lines = [
        r#"backend "writes" serves PUT /v1/a?q"#,
        r#"  the path matches "/v1/*" in allow_paths"#,
        r#"  the method is in allow_methods ["GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS"]"#,
        "  it is sent to b:443 as /base/v1/a?q",
        "  its Host is the caller's, because of preserve_host",
        r#"  the caller's keep_headers ["authorization"] pass"#,
        "  max_body_bytes is unlimited",
        "  its certificate is checked against tls.ca_file ca.pem",
        "  its health_check asks for /healthz every 2s",
        "  but only under a grant, because of require_grant",
        r#"passed over "ssh": it serves tunnels, not HTTP"#,
        r#"passed over "reads": the method is not in its allow_methods ["GET"]"#,
    ];
    assert_taken(TERMINATOR, "PUT /v1/a?q", &lines);
}

#[test]
fn a_tunnel_shows_why_its_hint_is_taken_and_what_is_dialled() {
    let lines = [
        r#"backend "pg" serves the tcp tunnel"#,
        "  the hint is its name",
        "  it dials pg:5432, from its url",
        "  max_bytes is 1024 bytes, and idle_timeout_ms unlimited",
        r#"passed over "ssh": the hint is not in its allow_remote_hints ["*.office:22"]"#,
        r#"passed over "reads": its kind is not tcp"#,
        r#"passed over "writes": its kind is not tcp"#,
        r#"passed over "redis": the hint is the name of another backend"#,
    ];
    assert_taken(TERMINATOR, "tcp pg", &lines);
    assert_eq!(explained(TERMINATOR, "tcp a.office:22").lines[2], "  it dials a.office:22, from the hint");
}

#[test]
fn routes_and_forwards_show_their_topic() {
    let passed = r#"passed over routes[0]: the path does not match "/v2/*""#;
    let matched = r#"  the host matches "*.db.internal""#;
    let to_eu = "routes[1] sends it to sv::db::eu";
    assert_taken(INITIATOR, "GET http://eu.db.internal/a", &[to_eu, matched, "  timeout_ms is 30s", passed]);
    let sticky = "  it keeps to one instance, because of sticky";
    let target = explained(INITIATOR, "GET http://known.test:8888").lines;
    assert_eq!(target[..3], ["the target sends it to sv::mcp", "  timeout_ms is 10m", sticky]);
    assert_eq!(explained(INITIATOR, "GET /v2/a").lines[0], "routes[0] sends it to sv::new");
    let tunnel = explained(INITIATOR, "CONNECT eu.db.internal:22").lines;
    assert_eq!(tunnel[..3], [to_eu, matched, r#"  it is a tcp tunnel with the hint "eu.db.internal:22""#]);
    let forward = ["forwards[0] leads from localhost:5432 to sv::mcp", r#"  its hint is "pg""#, sticky];
    assert_taken(INITIATOR, "tcp 5432", &forward);
}

#[test]
fn a_refusal_says_why() {
    for (sections, question, why) in [
        (TERMINATOR, "GET /v3", "allow_paths"),
        (TERMINATOR, "PUT /v1/a reads", "allow_methods"),
        (TERMINATOR, "GET /v1/a nobody", "no http backend is named"),
        (TERMINATOR, "GET /v1/../a", ".. segment"),
        (TERMINATOR, "udp", "no udp backend"),
        (TERMINATOR, "tcp other ssh", "allow_remote_hints"),
        (TERMINATOR, "GET http://a/", "initiator.enabled"),
        (INITIATOR, "GET http://rebound.example:8888/", "allow_hosts"),
        (INITIATOR, "GET http://a::b.db.internal:80/", "one valid part of an identity"),
        (INITIATOR, "udp", "initiator.forwards"),
    ] {
        let Verdict { taken, lines } = explained(sections, question);
        assert!(!taken && lines[0].starts_with("refused: ") && lines[0].contains(why), "{question}: {lines:?}");
    }
}

#[test]
fn a_path_without_a_method_is_a_get() {
    for (sections, object) in [(TERMINATOR, "/v1/a"), (INITIATOR, "http://localhost/v2/a")] {
        let verdict = explained(sections, object);
        assert!(verdict.taken);
        assert_eq!(verdict.lines, explained(sections, &format!("GET {object}")).lines);
    }
    assert_eq!(explained(TERMINATOR, "/v1/a POST").lines, explained(TERMINATOR, "POST /v1/a").lines);
}

#[test]
fn a_portal_names_the_roles_that_open_a_route() {
    let portal = "
portal:
  enabled: true
  listen: ':443'
  public_url: https://portal.example
  tls: {cert_file: c, key_file: k}
  oidc: {issuer: 'https://login.example', client_id: a}
  routes: [{host: '*.example', topic: 'sv::$1'}]
  roles: [{users: [a], topics: ['sv::db'], verbs: [connect]}, {groups: [b], topics: ['sv::*'], verbs: [http]}]
";
    let wiki = explained(portal, "GET https://wiki.example/a").lines;
    assert_eq!(wiki[..2], ["routes[0] sends it to sv::wiki", "  it is open to the people of roles[1]"]);
    assert_eq!(
        explained(portal, "CONNECT wiki.example:22").lines,
        ["refused: no role has the verb connect on sv::wiki"]
    );
    assert!(!explained(portal, "GET https://portal.example/a").taken);
}
