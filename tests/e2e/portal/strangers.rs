//! What someone with no proof can cost.

use std::io::Write;
use std::sync::Arc;

use serde_json::json;
use tokio_rustls::TlsConnector;

use super::door::{Door, HTML, OWN, UPGRADE, WIKI, bearing};
use super::issuer::{Issuer, Key};
use crate::support::grpc::RUNTIME;
use crate::support::http::{self, Connection};
use crate::support::pki::trusting;
use crate::support::{assert_contains, dial, read_to_end, wait_for};

#[test]
fn failed_tries_are_limited_and_hold_up_no_good_proof_from_the_same_address() {
    let door = Door::open();
    let mut browser = door.browser();
    let callback = browser.until(&door.url(WIKI), "/callback");
    let mut guesser = Connection::new(door.dial());
    let guess = format!("GET / HTTP/1.1\r\nhost: {WIKI}\r\n{}\r\n", bearing("a.b.c"));
    for _ in 0..130 {
        assert_eq!(guesser.send(format!("GET / HTTP/1.1\r\nhost: {WIKI}\r\n\r\n")).receive().status(), 401);
    }
    let statuses: Vec<_> = (0..121).map(|_| guesser.send(&guess).receive().status()).collect();
    assert_eq!(statuses, [[401; 120].as_slice(), &[429]].concat());
    guesser.wait_closed();

    door.passed("GET /", &door.bearer(json!({})));
    assert_eq!(browser.browse(&callback).status(), 200);
    wait_for("the audit file", || door.audit_lines("portal_login").pop());
    assert_eq!(door.audit_lines("proxy_http_failed").len(), 2 * 120);
}

#[test]
fn a_head_has_a_limit_and_a_stranger_its_time_however_it_keeps_talking() {
    let door = Door::open();
    let padding = |length| format!("x-padding: {}\r\n", "a".repeat(length));
    assert_eq!(door.send("GET /", WIKI, &padding(33 << 10)).receive().status(), 431);
    door.passed("GET /", &(door.bearer(json!({})) + &padding(30 << 10)));
    assert_contains(&http::get(door.address, "/").text(), "speaks only HTTPS");

    let (mut user, backend) = door.tunnel(&door.issuer.token(json!({})));
    let (silent, mut half_way, mut slow) = (dial(door.address), dial(door.address), Connection::new(door.dial()));
    half_way.write_all(&[0x16, 3, 1, 2, 0, 1]).unwrap();
    slow.send("GET / HTTP/1.1\r\nhost: ");
    let mut refused = door.send("GET /", WIKI, "");
    assert_eq!(refused.receive().status(), 401);
    for socket in [silent, half_way] {
        let _ = read_to_end(socket);
    }
    slow.wait_closed();
    refused.wait_closed();
    user.send("ping");
    assert_eq!(Connection::new(backend).exactly(4).unwrap(), b"ping");
}

#[test]
fn a_crowd_of_half_sent_heads_stays_under_the_ceiling_and_a_user_is_served() {
    let door = Door::with(Issuer::start(), json!({"limits": {"buffer_bytes": "8MiB"}}));
    let (mut browser, before) = (door.browser(), door.portal.peak_memory());
    let callback = browser.until(&door.url(WIKI), "/callback");
    let own_page = format!("GET /other HTTP/1.1\r\nhost: {OWN}\r\n{}\r\n", door.logged_in().cookies(OWN));
    let mut kept_alive = Connection::new(door.dial());
    assert_eq!(kept_alive.send(&own_page).receive().status(), 404);
    let half_sent =
        format!("GET / HTTP/1.1\r\nhost: {WIKI}\r\n{HTML}\r\nGET / HTTP/1.1\r\nx: {}", "a".repeat(30 << 10));
    let join = |_| {
        let mut stranger = door.dial();
        // It may have made way already.
        let _ = stranger.write_all(half_sent.as_bytes());
        stranger
    };
    let _crowd: Vec<_> = (0..600).map(join).collect();
    assert_eq!(browser.browse(&callback).status(), 200);
    assert_eq!(kept_alive.send(&own_page).receive().status(), 404);
    assert!(door.portal.peak_memory() - before < 12 << 20, "{} more bytes", door.portal.peak_memory() - before);
}

#[test]
fn a_gateway_that_asks_for_no_credential_is_not_behind_the_port() {
    let door = Door::open();
    door.refused("GET /.portal/link", OWN, UPGRADE, 404, "no embedded gateway with enrollment");
    let tls = json!({"cert_file": "portal.crt", "key_file": "portal.key"});
    door.reload(json!({"embedded_gateway": {"tls": tls}}));
    door.refused("GET /.portal/link", OWN, UPGRADE, 404, "no embedded gateway with enrollment");
    door.reload(json!({"embedded_gateway": {"tls": tls, "api_keys": [{"key": "a key of the test's own", "identities": ["*"]}]}}));
    door.refused("GET /.portal/link", OWN, &format!("{UPGRADE}origin: {}\r\n", door.url(OWN)), 403, "a web page");
    assert_eq!(door.send("GET /.portal/link", OWN, UPGRADE).head().status(), 101);
}

#[test]
fn heads_that_wait_for_the_providers_keys_are_counted() {
    let door = Door::with(Issuer::start(), json!({"limits": {"buffer_bytes": "8MiB"}}));
    door.passed("GET /", &door.bearer(json!({})));
    let token = Key::ed25519(1).sign(json!({"alg": "EdDSA", "kid": "unknown"}), &json!({}));
    let crumb = format!("a={}", "b".repeat(2000));
    let mut tls = trusting(&door.ca.0.pem());
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let (connector, before) = (TlsConnector::from(Arc::new(tls)), door.portal.peak_memory());
    door.issuer.state().is_stalled = true;
    RUNTIME.block_on(async {
        let mut answers = Vec::new();
        for _ in 0..12 {
            let socket = tokio::net::TcpStream::connect(door.address).await.unwrap();
            let socket = connector.connect(door.address.ip().into(), socket).await.unwrap();
            let (mut client, connection) = h2::client::handshake(socket).await.unwrap();
            tokio::spawn(connection);
            for _ in 0..100 {
                let get = ::http::Request::get("https://wiki.test/").header("authorization", format!("Bearer {token}"));
                // Each but the first takes one byte on the wire.
                let get = (0..14).fold(get, |get, _| get.header("cookie", &crumb));
                answers.extend(client.send_request(get.body(()).unwrap(), true).map(|(answer, _)| answer));
            }
        }
        for answer in answers {
            assert!(!answer.await.is_ok_and(|answer| answer.status().is_success()));
        }
    });
    assert!(door.portal.peak_memory() - before < 16 << 20, "{} more bytes", door.portal.peak_memory() - before);
}
