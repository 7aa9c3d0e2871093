//! The authorization code flow, with PKCE and a nonce (OpenID Connect Core, section 3.1).

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderValue, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::claims::{Claims, user_in};
use super::discovery::LoginEndpoints;
use super::provider::{Provider, Rejection, at_fault};
use crate::identity::{off_thread, read_secret};
use crate::policy::{HttpUrl, User};
use crate::portal::fetch::{self, encode, field};
use crate::portal::seal::{challenge, secret};

/// What a name or a secret has escaped in `Authorization` (RFC 6749, section 2.3.1).
const ESCAPED_IN_BASIC: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// What the portal must remember while someone is at the provider.
#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub nonce: String,
    verifier: String,
    callback: String,
}

impl Attempt {
    pub fn new(callback: String) -> Self {
        Self { nonce: secret::<16>(), verifier: secret::<32>(), callback }
    }
}

#[derive(Deserialize)]
struct Tokens {
    id_token: String,
    access_token: Option<String>,
}

impl Provider {
    async fn login_endpoints(&self) -> Result<LoginEndpoints, Rejection> {
        let lacking =
            || Rejection::NoProvider("the provider has no authorization_endpoint or no token_endpoint".into());
        self.known().await?.endpoints.login.clone().ok_or_else(lacking)
    }

    /// `is_anew` has the provider ask again who it is, so that another account can be used.
    pub async fn login_url(&self, attempt: &Attempt, state: &str, is_anew: bool) -> Result<String, Rejection> {
        let LoginEndpoints { authorization, scope, .. } = self.login_endpoints().await?;
        let query = encode(&[
            ("response_type", "code"),
            ("client_id", &self.config.client_id),
            ("redirect_uri", &attempt.callback),
            ("scope", &scope),
            ("state", state),
            ("nonce", &attempt.nonce),
            ("code_challenge", &challenge(&attempt.verifier)),
            ("code_challenge_method", "S256"),
        ]);
        let prompt = if is_anew { "&prompt=login" } else { "" };
        Ok(format!("{authorization}{}{query}{prompt}", if authorization.contains('?') { '&' } else { '?' }))
    }

    /// Finds out who has logged in.
    pub async fn redeem(&self, attempt: &Attempt, code: &str) -> Result<User, Rejection> {
        let endpoints = self.login_endpoints().await?;
        let _turn = self.trades.acquire().await;
        let tokens = self.trade(&endpoints, attempt, code).await?;
        let (mut claims, _) = self.verify(&tokens.id_token, &self.config.client_id).await?;
        self.check_is_answer(&claims, attempt).map_err(|reason| Rejection::Flawed(reason.into()))?;
        let is_complete =
            claims.contains_key(&self.config.user_claim) && claims.contains_key(&self.config.groups_claim);
        if !is_complete && let (Some(url), Some(token)) = (&endpoints.user_info, &tokens.access_token) {
            match self.user_info(url, token, &claims).await {
                Ok(more) => complete(&mut claims, more),
                Err(reason) => tracing::warn!(reason, "a login has only the claims of its ID token"),
            }
        }
        user_in(&claims, &self.config).map_err(Rejection::Flawed)
    }

    /// `query` is that of the callback.
    pub fn code_in(&self, query: &str) -> Result<String, String> {
        let query = query.as_bytes();
        if let Some(error) = field(query, "error") {
            let description = field(query, "error_description").unwrap_or_default();
            return Err(format!("the provider has refused the login: {error:.64} {description:.256}"));
        }
        // RFC 9207.
        if field(query, "iss").is_some_and(|issuer| issuer != self.config.issuer) {
            return Err("the callback comes from another issuer".into());
        }
        field(query, "code").ok_or_else(|| "the callback has no code".into())
    }

    async fn trade(&self, endpoints: &LoginEndpoints, attempt: &Attempt, code: &str) -> Result<Tokens, Rejection> {
        let source = self.config.client_secret.clone();
        let secret = off_thread(move || source.as_ref().map(read_secret).transpose()).await;
        let secret =
            secret.map_err(|error| Rejection::NoProvider(format!("portal.oidc.client_secret_path: {error}")))?;
        let client_id = self.config.client_id.as_str();
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &attempt.callback),
            ("code_verifier", &attempt.verifier),
        ];
        let mut authorization = None;
        match secret.as_deref() {
            Some(secret) if endpoints.posts_secret => {
                form.extend([("client_id", client_id), ("client_secret", secret)])
            }
            Some(secret) => authorization = basic(client_id, secret),
            None => form.push(("client_id", client_id)),
        }
        let mut request = fetch::post(&form);
        request.headers_mut().extend(authorization.map(|value| (header::AUTHORIZATION, value)));
        let failed =
            |cause: &str| Rejection::NoProvider(format!("the provider's {}", at_fault(&endpoints.token, cause)));
        let (status, body) =
            fetch::ask(&endpoints.token, &self.config.proxy, request).await.map_err(|cause| failed(&cause))?;
        if status.is_client_error() {
            return Err(Rejection::Flawed(describe_refusal(&body)));
        }
        // The parser's own words could quote a token.
        let tokens = serde_json::from_slice(&body).ok().filter(|_| status.is_success());
        tokens.ok_or_else(|| failed(&format!("it answered {status}, with no id_token")))
    }

    /// OpenID Connect Core, section 3.1.3.7.
    fn check_is_answer(&self, claims: &Claims, attempt: &Attempt) -> Result<(), &'static str> {
        if claims.get("nonce").and_then(Value::as_str) != Some(&attempt.nonce) {
            Err("the ID token's nonce is not that of this login")
        } else if claims.get("azp").is_some_and(|party| *party != *self.config.client_id) {
            Err("the ID token was issued to another client (azp)")
        } else if !claims.get("sub").is_some_and(Value::is_string) {
            Err("the ID token has no sub")
        } else {
            Ok(())
        }
    }

    /// A provider may keep all but `sub` out of the ID token (OpenID Connect Core, section 5.4).
    async fn user_info(&self, url: &HttpUrl, access_token: &str, claims: &Claims) -> Result<Claims, String> {
        let bearer = HeaderValue::try_from(format!("Bearer {access_token}"));
        let mut request = fetch::get();
        request.headers_mut().insert(header::AUTHORIZATION, bearer.map_err(|_| "the access token is not valid")?);
        let more = serde_json::from_slice::<Claims>(&self.ask(url, request).await?).ok();
        more.filter(|more| more.get("sub") == claims.get("sub"))
            .ok_or_else(|| at_fault(url, "it is no JSON with this sub"))
    }
}

/// The ID token's own claims stand. An address and the mark on it are taken from one place.
fn complete(claims: &mut Claims, mut more: Claims) {
    if claims.contains_key("email") && claims.get("email") != more.get("email") {
        more.remove("email_verified");
    } else if !claims.contains_key("email") && more.contains_key("email_verified") {
        claims.remove("email_verified");
    }
    for (name, value) in more {
        claims.entry(name).or_insert(value);
    }
}

fn basic(client_id: &str, secret: &str) -> Option<HeaderValue> {
    let [name, password] = [client_id, secret].map(|text| utf8_percent_encode(text, ESCAPED_IN_BASIC));
    HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(format!("{name}:{password}")))).ok()
}

fn describe_refusal(body: &[u8]) -> String {
    let answer: Value = serde_json::from_slice(body).unwrap_or_default();
    let error = answer["error"].as_str().unwrap_or("it gave no reason");
    let advice = if error == "invalid_client" { "; check portal.oidc.client_id and client_secret" } else { "" };
    format!("the provider has refused the login's code: {error:.64}{advice}")
}
