//! Scopes behind Aether's gateway, which sends none. The test plays that gateway and its admin API.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use serde_json::json;

use super::{in_seconds, on_behalf};
use crate::support::chain::{client_yaml, http_backend, tcp_backend};
use crate::support::grpc::pb::{self, proxy_error::Kind};
use crate::support::grpc::{Peer, ScriptedGateway};
use crate::support::stock::{delivered, headers, open, request};
use crate::support::{Folder, Port, Sidecar, assert_contains, assert_reset, http};

/// Also returns the TCP backend.
fn start(api: Option<SocketAddr>) -> (Sidecar, Peer, Port) {
    let (gateway, db) = (ScriptedGateway::open(), Port::open());
    let backends = [http_backend(http::backend(|_| http::ok("")), ""), tcp_backend(db.address, "")].join(",");
    let lookup =
        api.map(|api| format!("grant_lookup: {{url: 'http://{api}', api_key: admin-key}}")).unwrap_or_default();
    let yaml = client_yaml(gateway.address, "api")
        + &format!("terminator: {{enabled: true, backends: [{backends}], {lookup}}}");
    (Sidecar::spawn(&Folder::new(), &yaml, |_| {}), gateway.admit(), db)
}

fn under(grant_id: &str, path: &str) -> pb::ProxyHttpRequest {
    let stamps = headers(&[("X-Auth-Authority-Mode", "on_behalf_of"), ("x-aether-actor-topic", "sv::web::one")]);
    let id = format!("_aether/wire/{}", fastrand::u64(..));
    pb::ProxyHttpRequest { authorization: on_behalf(grant_id, "u1"), headers: stamps, ..request(&id, "GET", path) }
}

fn grant(revoked: bool) -> Vec<u8> {
    let scopes = json!([{"resource_type": "proxy_path", "patterns": ["api::GET /v1/*"]}]);
    http::ok(json!({"revoked": revoked, "expires_at": in_seconds(600), "resource_scope": scopes}).to_string())
}

/// The API's answer to any error of its store.
fn not_found(cause: &str) -> Vec<u8> {
    http::with_body(
        "HTTP/1.1 404 Not Found",
        json!({"error": format!("failed to get authority grant: {cause}")}).to_string(),
    )
}

#[test]
fn one_look_up_serves_all_who_wait_for_it() {
    let api = Port::open();
    let (_terminator, mut link, _) = start(Some(api.address));
    for _ in 0..20 {
        link.send(&under("g1", "/v1/a/b"));
    }
    let (mut server, asked) = api.request();
    assert_eq!(asked.line, "GET /api/v1/acl/authority-grants/g1 HTTP/1.1");
    assert_eq!(asked.header("authorization"), Some("Bearer admin-key"));
    server.send(grant(false));
    assert!((0..20).all(|_| link.response().unwrap().status_code == 200));
    assert_contains(&link.call(&under("g1", "/v2")).unwrap_err().message, "proxy_path_scope_denied");
}

#[test]
fn look_ups_stay_under_ten_a_second() {
    let (ask, asked) = mpsc::channel();
    let (_terminator, mut link, _) = start(Some(http::backend(move |_| ask.send(()).map(|()| grant(false)).unwrap())));
    let started = Instant::now();
    for number in 0..11 {
        link.send(&under(&format!("g{number}"), "/v1/a"));
    }
    assert!((0..11).all(|_| link.response().is_ok()) && asked.try_iter().count() == 11);
    assert!(started.elapsed() >= Duration::from_secs(1));
}

#[test]
fn a_grant_whose_scopes_cannot_be_had_is_refused() {
    let api = http::backend(|request| match request.line.split(['/', ' ']).nth(6).unwrap() {
        "revoked" => grant(true),
        "expired" => http::ok(r#"{"revoked": false, "expires_at": "2001-01-01T00:00:00Z"}"#),
        "unknown" => not_found("authority grant not found"),
        "store-down" => not_found("dial tcp: connection refused"),
        "wrong-url" => http::with_body("HTTP/1.1 404 Not Found", "404 page not found"),
        "throttled" => http::with_body("HTTP/1.1 429 Too Many Requests", ""),
        "other-json" => http::ok("{}"),
        "no-http" => b"nonsense\r\n\r\n".into(),
        _ => grant(false),
    });
    let (_terminator, mut link, _) = start(Some(api));
    for id in ["revoked", "expired", "unknown", "g1/../../tokens", "g1?x"] {
        assert_eq!(link.call(&under(id, "/v1/a")).unwrap_err().kind(), Kind::AclDenied, "{id}");
    }
    for id in ["store-down", "wrong-url", "throttled", "other-json", "no-http"] {
        assert_contains(&link.call(&under(id, "/v1/a")).unwrap_err().message, "terminator.grant_lookup");
    }
    assert!(link.call(&request("_aether/wire/direct", "GET", "/")).is_ok());
}

#[test]
fn a_tunnel_ends_when_its_grant_is_revoked() {
    let revoked = Arc::new(AtomicBool::new(false));
    let state = revoked.clone();
    let (_terminator, mut link, db) = start(Some(http::backend(move |_| grant(state.load(Relaxed)))));
    let authorization = on_behalf("g1", "u1");
    link.send(&delivered(&pb::TunnelOpen { authorization, ..open("_aether/wire/1", Default::default()) }));
    let server = db.accept();
    revoked.store(true, Relaxed);
    assert_contains(&link.next::<pb::TunnelClose>().detail, "revoked");
    assert_reset(server);
}

#[test]
fn a_tunnel_outlives_a_fault_of_the_apis_store() {
    let api = Port::open();
    let (_terminator, mut link, db) = start(Some(api.address));
    let authorization = on_behalf("g1", "u1");
    link.send(&delivered(&pb::TunnelOpen { authorization, ..open("_aether/wire/1", Default::default()) }));
    let (mut store, _) = api.request();
    store.send(grant(false));
    let server = db.accept();
    // Only running work is looked up again.
    for cause in ["database is locked", "authority grant not found"] {
        store.receive();
        store.send(not_found(cause));
    }
    assert_contains(&link.next::<pb::TunnelClose>().detail, "g1 not found");
    assert_reset(server);
}

#[test]
fn with_no_source_of_scopes_the_log_says_so_once() {
    let (terminator, mut link, _) = start(None);
    for id in ["g1", "g2"] {
        assert!(link.call(&under(id, "/anything")).is_ok());
    }
    assert_eq!(terminator.logged("scopes are not enforced").len(), 1);
}
