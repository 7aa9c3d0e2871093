//! Bearer tokens, and the provider's keys.

use serde_json::json;

use super::door::{Door, OWN, WIKI, bearing};
use super::issuer::{Issuer, Key, base64, now};
use crate::support::{http, wait_until};

#[test]
fn the_key_decides_the_algorithm() {
    let (issuer, rsa, p256) = (Issuer::start(), Key::rsa(), Key::p256());
    let secret = json!({"kid": "oct", "kty": "oct", "k": base64("secret"), "alg": "HS256"});
    issuer.state().keys.extend([
        rsa.jwk(json!({"kid": "bare"})),
        rsa.jwk(json!({"kid": "pss", "alg": "PS256"})),
        rsa.jwk(json!({"kid": "enc", "use": "enc"})),
        p256.jwk(json!({"kid": "ec"})),
        secret,
    ]);
    let door = Door::with(issuer, json!({}));
    let claims = door.issuer.claims(json!({}));
    let signed = |key: &Key, alg: &str, kid: &str| bearing(&key.sign(json!({"alg": alg, "kid": kid}), &claims));
    for token in [signed(&rsa, "RS256", "bare"), signed(&rsa, "PS256", "pss"), signed(&p256, "ES256", "ec")] {
        door.passed("GET /", &token);
    }
    door.passed("GET /", &bearing(&p256.sign(json!({"alg": "ES256", "typ": "at+jwt"}), &claims)));

    let hmac = format!("{}.{}", base64(r#"{"alg": "HS256", "kid": "oct"}"#), base64(claims.to_string()));
    let tag = ring::hmac::sign(&ring::hmac::Key::new(ring::hmac::HMAC_SHA256, b"secret"), hmac.as_bytes());
    let stranger = Key::ed25519(9);
    for (token, cause) in [
        (signed(&rsa, "PS256", "bare"), "not that of its key"),
        (signed(&rsa, "RS256", "pss"), "not that of its key"),
        (signed(&rsa, "RS256", "enc"), "a key that the provider lists"),
        (signed(&stranger, "EdDSA", "first"), "signature does not hold"),
        (bearing(&stranger.sign(json!({"alg": "EdDSA", "jwk": stranger.jwk(json!({}))}), &claims)), "provider lists"),
        (bearing(&format!("{hmac}.{}", base64(tag))), "RS256, PS256, ES256 or EdDSA"),
        (bearing(&format!("{}.{}.", base64(r#"{"alg": "none"}"#), base64(claims.to_string()))), "RS256, PS256"),
        (bearing(&p256.sign(json!({"alg": "ES256", "typ": "logout+jwt"}), &claims)), "typ"),
        (bearing(&p256.sign(json!({"alg": "ES256", "crit": ["x"], "x": 1}), &claims)), "malformed"),
    ] {
        door.refused("GET /", WIKI, &token, 401, cause);
    }
}

#[test]
fn every_claim_is_checked_with_a_minute_of_allowance() {
    let door = Door::open();
    for changes in [json!({"exp": now() - 20}), json!({"nbf": now() + 40}), json!({"aud": ["other", "portal"]})] {
        door.passed("GET /", &door.bearer(changes));
    }
    for (changes, status, cause) in [
        (json!({"exp": now() - 70}), 401, "has expired"),
        (json!({"exp": null}), 401, "claim exp"),
        (json!({"nbf": now() + 100}), 401, "not valid yet"),
        (json!({"nbf": "later"}), 401, "claim nbf"),
        (json!({"aud": []}), 401, r#"is for [], not "portal""#),
        (json!({"iss": door.issuer.url() + "/"}), 401, "(portal.oidc.issuer)"),
        (json!({"iss": [door.issuer.url()]}), 401, "iss is not text"),
        (json!({"events": {"http://schemas.openid.net/event/backchannel-logout": {}}}), 401, "notice of a logout"),
        (json!({"sub": "ann@example.com\r\nx: y"}), 401, "no controls"),
        (json!({"sub": "eve@other.example"}), 403, "no role gives eve@other.example the verb http on sv::api::one"),
    ] {
        door.refused("GET /", WIKI, &door.bearer(changes), status, cause);
    }
    door.refused("GET /", "other.test", &door.bearer(json!({})), 403, "no entry of portal.routes");
    door.refused("GET /", "wiki.test..", &door.bearer(json!({})), 400, "at most one dot");
    door.refused("GET /", OWN, &door.bearer(json!({})), 401, "take no token");
    door.refused("GET /", WIKI, &door.bearer(json!({})).repeat(2), 400, "more than one authorization");
    assert_eq!(door.portal.metric("http_requests_total", &[r#"surface="gateway""#]), 3.0);
}

#[test]
fn a_token_that_has_held_still_expires() {
    let door = Door::open();
    let token = door.bearer(json!({"exp": now() - 56}));
    door.passed("GET /", &token);
    wait_until("the token to expire", || door.exchange("GET /", WIKI, &token).0.status() == 401);
}

#[test]
fn unknown_keys_have_the_provider_asked_once_in_five_seconds_and_a_withdrawn_key_stops() {
    let door = Door::open();
    let (old, new, claims) = (door.bearer(json!({})), Key::ed25519(1), door.issuer.claims(json!({})));
    door.passed("GET /", &old);
    door.issuer.state().keys = vec![new.jwk(json!({"kid": "second"}))];
    let started = std::time::Instant::now();
    door.passed("GET /", &bearing(&new.sign(json!({"alg": "EdDSA", "kid": "second"}), &claims)));
    for _ in 0..30 {
        door.refused("GET /", WIKI, &old, 401, "a key that the provider lists");
    }
    assert!(door.issuer.state().key_fetches as u64 <= 2 + started.elapsed().as_secs() / 5);
}

#[test]
fn a_provider_that_is_broken_at_the_start_is_waited_for_and_its_keys_outlast_a_later_outage() {
    let issuer = Issuer::start();
    issuer.state().breakdown = Some(http::ok(vec![b' '; 1 << 20]));
    let door = Door::with(issuer, json!({}));
    let token = door.bearer(json!({}));
    door.refused("GET /", WIKI, &token, 503, "its answer is over 256 KiB");
    door.issuer.state().breakdown = None;
    wait_until("the keys", || door.exchange("GET /", WIKI, &token).0.status() == 200);

    door.issuer.state().breakdown = Some(http::with_body("HTTP/1.1 500 Broken", ""));
    let unknown = bearing(&Key::ed25519(1).sign(json!({"alg": "EdDSA", "kid": "x"}), &door.issuer.claims(json!({}))));
    wait_until("a refresh to fail", || {
        std::thread::sleep(std::time::Duration::from_millis(300));
        door.refused("GET /", WIKI, &unknown, 401, "a key that the provider lists");
        door.portal.log().contains("it answered 500")
    });
    door.reload(json!({"portal": {"session_ttl_ms": "1h"}}));
    door.passed("GET /", &door.bearer(json!({"jti": "new"})));
}

#[test]
fn connect_takes_only_its_own_header_and_its_own_verb() {
    let door = Door::open();
    let connect = |headers: &str, status, cause| door.refused("CONNECT one.db.test:22", WIKI, headers, status, cause);
    let challenge = connect(&(door.bearer(json!({})) + &door.logged_in().cookies(WIKI)), 407, "Proxy-Authorization");
    assert_eq!(challenge.header("proxy-authenticate"), Some(r#"Basic realm="portal", Bearer realm="portal""#));
    connect("proxy-authorization: Basic !\r\n", 407, "base64");
    connect(&format!("proxy-{}", door.bearer(json!({"exp": 1}))), 407, "has expired");
    connect(&format!("proxy-{}", door.bearer(json!({"groups": []}))), 403, "the verb connect on sv::api::one");
    assert!(door.tcp.try_accept().is_none());
    door.refused("GET /", WIKI, &format!("proxy-{}", door.bearer(json!({}))), 401, "Authorization: Bearer");
    door.refused("GET http://wiki.test/a", WIKI, "proxy-connection: keep-alive\r\n", 407, "Proxy-Authorization");
    door.refused("GET http://wiki.test/a", WIKI, "", 401, "Authorization: Bearer");
    door.passed("GET http://wiki.test/a", &(door.bearer(json!({})) + "proxy-connection: keep-alive\r\n"));
    let got = door.passed("GET http://wiki.test/a", &format!("proxy-{0}{0}", door.bearer(json!({}))));
    assert_eq!([got.header("proxy-authorization"), got.header("authorization")], [None, None]);
}

#[test]
fn a_new_secret_keeps_the_keys_through_an_outage_and_a_new_audience_does_not() {
    let door = Door::open();
    let token = door.bearer(json!({}));
    door.passed("GET /", &token);
    door.issuer.state().breakdown = Some(crate::support::http::with_body("HTTP/1.1 503 Down", ""));
    door.reload(json!({"portal": {"oidc": {"client_secret": "other"}}}));
    door.passed("GET /", &token);
    door.reload(json!({"portal": {"oidc": {"audience": "other"}}}));
    door.refused("GET /", WIKI, &token, 503, "no keys");
}
