//! What a backend is told, and what it is never told.

use std::sync::Arc;

use serde_json::json;
use tokio_rustls::TlsConnector;

use super::door::{Door, OWN, WIKI};
use super::issuer::{ANN, Issuer};
use crate::support::grpc::RUNTIME;
use crate::support::pki::trusting;
use crate::support::{assert_contains, wait_for};

#[test]
fn no_spelling_passes_for_the_portals_word_and_none_of_it_can_be_dropped() {
    let door = Door::open();
    let forged = "x-forwarded-user: root\r\nX_Forwarded_Groups: admins\r\nx-forwarded-email: a\r\nforwarded: for=a\r\n\
                  x-real-ip: a\r\nx-forwarded-host: a\r\nconnection: X-Forwarded-For, x-forwarded-user\r\n";
    let got = door.passed("GET /", &(door.bearer(json!({"groups": ["dba", "cn=a,admins", " ü"]})) + forged));
    let mut told: Vec<_> =
        got.headers.iter().filter(|(name, _)| name.contains("forw") || name.contains("real")).collect();
    told.sort();
    let told: Vec<_> = told.iter().map(|(name, value)| format!("{name}: {}", String::from_utf8_lossy(value))).collect();
    let expected = [
        "x-forwarded-for: 127.0.0.1".to_owned(),
        "x-forwarded-groups: dba,cn=a%2Cadmins,%20%C3%BC".to_owned(),
        format!("x-forwarded-host: {WIKI}:{}", door.address.port()),
        "x-forwarded-proto: https".to_owned(),
        format!("x-forwarded-user: {ANN}"),
    ];
    assert_eq!((told, got.header("authorization")), (expected.into(), None));

    let chunked = "transfer-encoding: chunked\r\ntrailer: x-forwarded-user, cookie, sum\r\n\r\n0\r\nx-forwarded-user: root\r\ncookie: a=1\r\nsum: 1\r\n";
    let got = door.passed("POST /", &(door.bearer(json!({})) + chunked));
    assert_eq!(got.trailers, [("sum".to_owned(), b"1".to_vec())]);
}

#[test]
fn a_backend_keeps_its_own_cookies_and_authorization_and_never_has_the_portals() {
    let door = Door::open();
    let cookies = door.logged_in().cookies(WIKI);
    let (response, got) =
        door.exchange("GET /", WIKI, &format!("cookie: a=1\r\n{cookies}authorization: Bearer own\r\n"));
    let got = got.unwrap();
    assert_eq!([got.header("cookie"), got.header("authorization")], [Some("a=1; theme=dark"), Some("Bearer own")]);
    assert_eq!(response.values("set-cookie"), [b"theme=dark"]);
    assert_eq!(door.passed("GET /", &(door.bearer(json!({})) + &cookies)).header("authorization"), None);
    door.refused("GET /", WIKI, &(door.bearer(json!({"exp": 1})) + &cookies), 401, "has expired");
}

#[test]
fn a_route_acts_for_the_user_under_a_grant_for_anyone_and_under_no_other() {
    let grant = |id, user| json!({"id": id, "delegate": "sv::portal::*", "subject": {"principal_type": "user", "principal_id": user}});
    let route = |host, grant| json!({"host": host, "topic": "sv::api::one", "on_behalf_of": {"grant_id": grant}});
    let changes = json!({
        "embedded_gateway": {"grants": [grant("people", "*"), grant("bob", "bob@example.com")]},
        "portal": {"routes": [route(WIKI, "people"), route("blog.test", "bob")]},
    });
    let door = Door::with(Issuer::start(), changes);
    for user in [ANN, "cy@example.com"] {
        let got = door.passed("GET /", &door.bearer(json!({"sub": user})));
        assert_eq!([got.header("x-auth-user-id"), got.header("x-auth-subject-id")], [Some(user); 2]);
    }
    door.refused("GET /", "blog.test", &door.bearer(json!({})), 403, "subject does not match");
}

#[test]
fn no_backend_is_served_on_the_portals_own_host_or_under_its_own_path() {
    let door = Door::with(Issuer::start(), json!({"portal": {"routes": [{"topic": "sv::api::one"}]}}));
    let mut browser = door.browser();
    let page = browser.browse(&door.url(OWN));
    assert_contains(page.header("content-security-policy").unwrap(), "frame-ancestors 'none'");
    assert_contains(&page.text(), ANN);
    let proofs = door.bearer(json!({})) + &browser.cookies(OWN);
    for line in ["GET /wiki", "GET https://127.0.0.1:1/wiki", "GET https://127.0.0.1./wiki"] {
        door.refused(line, OWN, &proofs, 404, "no backend is served on its own host");
    }
    door.refused("GET /.portal/other", WIKI, &proofs, 404, "no such page");
    door.passed("GET /", &proofs);
}

#[test]
fn a_grpc_client_is_refused_with_a_status() {
    let door = Door::open();
    let mut tls = trusting(&door.ca.0.pem());
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let tokens = [None, Some(door.issuer.token(json!({"sub": "eve"})))];
    let statuses = tokens.map(|token| {
        RUNTIME.block_on(async {
            let socket = tokio::net::TcpStream::connect(door.address).await.unwrap();
            let socket = TlsConnector::from(Arc::new(tls.clone())).connect(door.address.ip().into(), socket).await;
            let (mut client, connection) = h2::client::handshake(socket.unwrap()).await.unwrap();
            tokio::spawn(connection);
            let call = http::Request::post("https://wiki.test/a.B/C").header("content-type", "application/grpc");
            let call = token.iter().fold(call, |call, token| call.header("authorization", format!("Bearer {token}")));
            let (response, _) = client.send_request(call.body(()).unwrap(), true).unwrap();
            response.await.unwrap().headers()["grpc-status"].clone()
        })
    });
    assert_eq!(statuses, ["16", "7"]);
}

#[test]
fn audit_lines_name_the_user_and_the_address_and_no_line_holds_a_credential() {
    let door = Door::with(Issuer::start(), json!({}));
    let browser = door.logged_in();
    let token = door.issuer.token(json!({}));
    drop(door.tunnel(&token));
    door.refused("GET /", WIKI, &door.bearer(json!({"sub": "eve"})), 403, "no role");
    door.exchange("POST /.portal/logout", WIKI, &browser.as_page(WIKI));
    let operations = ["portal_login", "proxy_http_routed", "tunnel_opened", "tunnel_closed", "portal_logout"];
    for (operation, user) in
        operations.map(|operation| (operation, ANN)).into_iter().chain([("proxy_http_failed", "eve")])
    {
        let line = wait_for(operation, || door.audit_lines(operation).pop());
        assert_eq!([&line["user"], &line["client_address"]], [user, "127.0.0.1"], "{line}");
    }
    let written = door.portal.log() + &std::fs::read_to_string(door.portal.folder.path("audit")).unwrap();
    for secret in [&token, "a+secret", &browser.jars[WIKI]["__Host-portal-session"]] {
        assert!(!written.contains(secret));
    }
}
