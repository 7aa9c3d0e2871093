//! An OpenID provider at which one user is always logged in.

use std::collections::HashMap;
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::SystemTime;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ring::rand::SystemRandom;
use ring::rsa::PublicKeyComponents;
use ring::signature::{self as algorithms, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};

use crate::support::http::{self, Message, with_body};

pub const ANN: &str = "ann@example.com";

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// A null takes its key out.
pub fn changed(mut object: Value, changes: &Value) -> Value {
    let entries = object.as_object_mut().unwrap();
    entries.extend(changes.as_object().cloned().unwrap_or_default());
    entries.retain(|_, value| !value.is_null());
    object
}

pub enum Key {
    Ed25519(Ed25519KeyPair),
    P256(EcdsaKeyPair),
    Rsa(RsaKeyPair),
}

impl Key {
    pub fn ed25519(seed: u8) -> Self {
        Self::Ed25519(Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap())
    }

    pub fn p256() -> Self {
        let (kind, random) = (&algorithms::ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
        let made = EcdsaKeyPair::generate_pkcs8(kind, &random).unwrap();
        Self::P256(EcdsaKeyPair::from_pkcs8(kind, made.as_ref(), &random).unwrap())
    }

    pub fn rsa() -> Self {
        let pem = Command::new("openssl").args(["genpkey", "-algorithm", "RSA"]).output().unwrap().stdout;
        Self::Rsa(RsaKeyPair::from_pkcs8(PrivateKeyDer::from_pem_slice(&pem).unwrap().secret_der()).unwrap())
    }

    pub fn jwk(&self, more: Value) -> Value {
        let jwk = match self {
            Self::Ed25519(key) => json!({"kty": "OKP", "crv": "Ed25519", "x": base64(key.public_key())}),
            Self::P256(key) => {
                let (x, y) = key.public_key().as_ref()[1..].split_at(32);
                json!({"kty": "EC", "crv": "P-256", "x": base64(x), "y": base64(y)})
            }
            Self::Rsa(key) => {
                let PublicKeyComponents::<Vec<u8>> { n, e } = key.public().into();
                // With the sign byte that some providers write.
                json!({"kty": "RSA", "n": base64([&[0], &n[..]].concat()), "e": base64(e)})
            }
        };
        changed(jwk, &more)
    }

    pub fn sign(&self, header: Value, claims: &Value) -> String {
        let signed = format!("{}.{}", base64(header.to_string()), base64(claims.to_string()));
        let signature = match self {
            Self::Ed25519(key) => base64(key.sign(signed.as_bytes())),
            Self::P256(key) => base64(key.sign(&SystemRandom::new(), signed.as_bytes()).unwrap()),
            Self::Rsa(key) => {
                let padding: &dyn algorithms::RsaEncoding =
                    if header["alg"] == "PS256" { &algorithms::RSA_PSS_SHA256 } else { &algorithms::RSA_PKCS1_SHA256 };
                let mut signature = vec![0; key.public().modulus_len()];
                key.sign(padding, &SystemRandom::new(), signed.as_bytes(), &mut signature).unwrap();
                base64(signature)
            }
        };
        format!("{signed}.{signature}")
    }
}

#[derive(Default)]
pub struct State {
    url: String,
    pub keys: Vec<Value>,
    pub key_fetches: usize,
    pub trades: usize,
    /// Keys and trades are not answered meanwhile.
    pub is_stalled: bool,
    /// What every request gets instead of its answer.
    pub breakdown: Option<Vec<u8>>,
    /// Changes to the ID token of a login.
    pub id_token: Value,
    pub user_info: Value,
    pub logins: Vec<HashMap<String, String>>,
}

#[derive(Clone)]
pub struct Issuer(Arc<Mutex<State>>);

impl Issuer {
    pub fn start() -> Self {
        let keys = vec![Key::ed25519(0).jwk(json!({"kid": "first"}))];
        let issuer = Self(Arc::new(Mutex::new(State { keys, ..State::default() })));
        let served = issuer.clone();
        issuer.state().url = format!("http://{}", http::backend(move |request| served.answer(&request)));
        issuer
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn url(&self) -> String {
        self.state().url.clone()
    }

    pub fn claims(&self, changes: Value) -> Value {
        changed(
            json!({"iss": self.url(), "aud": "portal", "sub": ANN, "groups": ["dba"], "exp": now() + 600}),
            &changes,
        )
    }

    pub fn token(&self, changes: Value) -> String {
        Key::ed25519(0).sign(json!({"alg": "EdDSA", "kid": "first"}), &self.claims(changes))
    }

    fn answer(&self, request: &Message) -> Vec<u8> {
        let target = request.line.split(' ').nth(1).unwrap();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        self.state().trades += usize::from(path == "/token");
        if matches!(path, "/keys" | "/token") {
            crate::support::wait_until("the end of the stall", || !self.state().is_stalled);
        }
        let (url, mut state) = (self.url(), self.state());
        if let Some(breakdown) = &state.breakdown {
            return breakdown.clone();
        }
        let content = match path {
            "/authorize" => {
                let login = fields(query.as_bytes());
                let back = format!("{}?code={}&state={}", login["redirect_uri"], state.logins.len(), login["state"]);
                state.logins.push(login);
                return with_body(&format!("HTTP/1.1 302 Found\r\nlocation: {back}"), "");
            }
            "/token" => {
                drop(state);
                return self.trade(request);
            }
            "/keys" => {
                state.key_fetches += 1;
                json!({"keys": state.keys})
            }
            "/user" => state.user_info.clone(),
            _ => json!({
                "issuer": url, "jwks_uri": format!("{url}/keys"), "authorization_endpoint": format!("{url}/authorize"),
                "token_endpoint": format!("{url}/token"), "userinfo_endpoint": format!("{url}/user"),
            }),
        };
        http::ok(content.to_string())
    }

    /// It takes a code any number of times, so that only the portal can keep one from being used twice.
    fn trade(&self, request: &Message) -> Vec<u8> {
        let form = fields(&request.body);
        let login = self.state().logins[form["code"].parse::<usize>().unwrap()].clone();
        let challenge = base64(ring::digest::digest(&ring::digest::SHA256, form["code_verifier"].as_bytes()));
        // portal:a%2Bsecret
        let is_the_portal = request.header("authorization") == Some("Basic cG9ydGFsOmElMkJzZWNyZXQ=");
        if !is_the_portal || challenge != login["code_challenge"] || form["redirect_uri"] != login["redirect_uri"] {
            return with_body("HTTP/1.1 400 Bad Request", r#"{"error": "invalid_grant"}"#);
        }
        let mut changes = json!({"nonce": login["nonce"]});
        changes.as_object_mut().unwrap().extend(self.state().id_token.as_object().cloned().unwrap_or_default());
        http::ok(json!({"id_token": self.token(changes), "access_token": "opaque"}).to_string())
    }
}

fn fields(encoded: &[u8]) -> HashMap<String, String> {
    form_urlencoded::parse(encoded).into_owned().collect()
}
