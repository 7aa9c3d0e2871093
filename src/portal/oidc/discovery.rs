//! What a provider says of itself (OpenID Connect Discovery, section 3).

use serde::Deserialize;

use crate::config::Oidc;
use crate::policy::HttpUrl;

const USUAL_SCOPES: [&str; 3] = ["email", "profile", "groups"];
const MAX_URL: usize = 2 << 10;

#[derive(Clone)]
pub struct Endpoints {
    pub keys: HttpUrl,
    /// `None` at a provider that only issues tokens to programs.
    pub login: Option<LoginEndpoints>,
}

#[derive(Clone)]
pub struct LoginEndpoints {
    pub authorization: String,
    pub token: HttpUrl,
    pub user_info: Option<HttpUrl>,
    /// The secret goes into the form, and not into `Authorization`.
    pub posts_secret: bool,
    pub scope: String,
}

#[derive(Deserialize)]
struct Document {
    issuer: String,
    jwks_uri: String,
    authorization_endpoint: Option<String>,
    token_endpoint: Option<String>,
    userinfo_endpoint: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    scopes_supported: Option<Vec<String>>,
}

impl Endpoints {
    pub fn parse(json: &[u8], oidc: &Oidc) -> Result<Self, String> {
        let document: Document =
            serde_json::from_slice(json).map_err(|error| format!("it is not a provider's description: {error}"))?;
        if document.issuer != oidc.issuer {
            return Err(format!(
                "it names the issuer {:?}, and portal.oidc.issuer must be exactly that",
                document.issuer
            ));
        }
        let url =
            |name: &str, text: &str| endpoint(text, oidc).map_err(|why| format!("its {name} is not valid: {why}"));
        let mut endpoints = Self { keys: url("jwks_uri", &document.jwks_uri)?, login: None };
        if let (Some(authorization), Some(token)) = (&document.authorization_endpoint, &document.token_endpoint) {
            url("authorization_endpoint", authorization)?;
            let methods = document.token_endpoint_auth_methods_supported.as_deref().unwrap_or_default();
            let offers = |method| methods.iter().any(|offered| offered == method);
            endpoints.login = Some(LoginEndpoints {
                authorization: authorization.clone(),
                token: url("token_endpoint", token)?,
                user_info: document
                    .userinfo_endpoint
                    .as_ref()
                    .map(|text| url("userinfo_endpoint", text))
                    .transpose()?,
                posts_secret: offers("client_secret_post") && !offers("client_secret_basic"),
                scope: scope(oidc, document.scopes_supported.as_deref()),
            });
        }
        Ok(endpoints)
    }
}

fn endpoint(text: &str, oidc: &Oidc) -> Result<HttpUrl, &'static str> {
    if text.len() > MAX_URL {
        return Err("it is too long");
    }
    let url = HttpUrl::parse_confidential(text)?;
    // A provider elsewhere must not point the portal at the plain ports of its own host.
    if oidc.discovery.tls && !url.tls {
        return Err("it must start with https://, as the issuer does");
    }
    Ok(url)
}

/// Some providers refuse a scope that they do not know, and `groups` is in no standard.
fn scope(oidc: &Oidc, offered: Option<&[String]>) -> String {
    let is_offered =
        |scope: &&str| offered.map_or(*scope != "groups", |offered| offered.iter().any(|one| one == scope));
    let wanted: Vec<_> = match &oidc.scopes {
        Some(scopes) => scopes.iter().map(String::as_str).filter(|scope| *scope != "openid").collect(),
        None => USUAL_SCOPES.into_iter().filter(is_offered).collect(),
    };
    [&["openid"], &wanted[..]].concat().join(" ")
}
