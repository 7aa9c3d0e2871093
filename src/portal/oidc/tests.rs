use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde_json::{Value, json};
use tokio::time::advance;

use super::*;
use crate::portal::witness::oidc;

fn key(seed: u8) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap()
}

fn token(seed: u8) -> String {
    let claims = json!({"iss": oidc().issuer, "aud": "portal", "exp": 99_999_999_999_u64, "email": "ann@example.com"});
    let signed =
        [json!({"alg": "EdDSA"}), claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(key(seed).sign(signed.as_bytes())))
}

fn described(more: Value) -> Result<Endpoints, String> {
    let mut document = json!({
        "issuer": oidc().issuer, "jwks_uri": "https://keys.example/jwks/?p=1",
        "authorization_endpoint": "https://login.example/in", "token_endpoint": "https://login.example/token",
    });
    document.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    Endpoints::parse(document.to_string().as_bytes(), &oidc())
}

fn learnt(seed: u8) -> Result<(Endpoints, Keys), String> {
    let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": BASE64_URL_SAFE_NO_PAD.encode(key(seed).public_key())});
    let set =
        json!({"keys": ["no key", {"kty": "oct", "k": "c2VjcmV0"}, {"kty": "OKP", "crv": "Ed448", "x": "AA"}, jwk]});
    Ok((described(json!({}))?, Keys::parse(set.to_string().as_bytes())?))
}

#[tokio::test(start_paused = true)]
async fn keys_outlast_an_outage_by_an_hour_and_no_longer() {
    let provider = Provider::new(oidc());
    provider.settle(learnt(1));
    advance(Duration::from_secs(5 * 60)).await;
    provider.settle(Err("it is down".into()));
    advance(Duration::from_secs(3599)).await;
    assert_eq!(provider.bearer(&token(1)).await.unwrap().name, "ann@example.com");
    advance(Duration::from_secs(2)).await;
    let rejection = provider.bearer(&token(1)).await;
    assert!(
        matches!(&rejection, Err(Rejection::NoProvider(reason)) if reason.ends_with("it is down")),
        "{rejection:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_token_that_has_held_does_not_outlast_its_key() {
    let provider = Provider::new(oidc());
    provider.settle(learnt(1));
    assert!(provider.bearer(&token(1)).await.is_ok());
    provider.settle(learnt(2));
    assert!(matches!(provider.bearer(&token(1)).await, Err(Rejection::Flawed(_))));
    assert!(provider.bearer(&token(2)).await.is_ok());
}

#[test]
fn a_description_must_be_of_this_issuer_and_lead_only_to_https() {
    let endpoints = described(json!({"scopes_supported": ["openid", "groups", "phone"]})).unwrap();
    assert_eq!((&*endpoints.keys.path, &*endpoints.login.unwrap().scope), ("/jwks/?p=1", "openid groups"));
    for (change, cause) in [
        (json!({"issuer": "https://login.example/"}), "must be exactly that"),
        (json!({"jwks_uri": "http://127.0.0.1/keys"}), "its jwks_uri is not valid"),
        (json!({"token_endpoint": "http://login.example/token"}), "its token_endpoint is not valid"),
        (json!({"authorization_endpoint": "javascript:alert(1)"}), "its authorization_endpoint is not valid"),
    ] {
        assert!(described(change).err().unwrap().contains(cause), "{cause}");
    }
}

#[test]
fn a_name_is_taken_only_if_a_header_keeps_it_and_it_is_not_marked_unverified() {
    let user = |claims: Value| user_in(claims.as_object().unwrap(), &oidc());
    assert_eq!(user(json!({"email": "a", "email_verified": "true", "groups": "dba"})).unwrap().groups, ["dba"]);
    assert_eq!(user(json!({"email": "a", "groups": ["x", 1, "", "y"]})).unwrap().groups, ["x", "y"]);
    for name in [json!(""), json!(" root"), json!("a\r\nb"), json!(7), json!("a".repeat(257))] {
        assert!(user(json!({"email": name})).is_err(), "{name}");
    }
    for mark in [json!(false), json!("false"), json!(0)] {
        assert!(user(json!({"email": "a", "email_verified": mark})).is_err(), "{mark}");
    }
}
