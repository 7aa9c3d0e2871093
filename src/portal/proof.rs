//! Who is asking: by a provider's token, the token of a command line's login, or a browser's cookie.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, StatusCode, header};

use super::cookies;
use super::denial::Denial;
use super::oidc::Rejection;
use super::seal::Purpose;
use super::sessions::Session;
use super::visit::Visit;
use crate::limits::lock;
use crate::outbound::head;
use crate::policy::{Origin, User};

/// It starts the tokens that the portal itself gives out.
pub const OWN_TOKEN: &str = "portal-";

pub struct Proven {
    pub user: Arc<User>,
    /// `None` for a provider's token.
    pub session: Option<u64>,
}

impl From<Session> for Proven {
    fn from(session: Session) -> Self {
        Self { user: session.user, session: Some(session.number) }
    }
}

/// For a `CONNECT`.
pub async fn of_proxy_client(visit: &mut Visit<'_>) -> Result<Proven, Denial> {
    let missing = "it needs a token in Proxy-Authorization, as Bearer or as the password of Basic";
    let token = proxy_token(&visit.request.headers)?.ok_or_else(|| Denial::new(StatusCode::UNAUTHORIZED, missing))?;
    let proven = by_token(visit, &token).await?;
    visit.user = Some(proven.user.clone());
    Ok(proven)
}

/// For a request to a routed host. `None` if it has no proof. A token that is the portal's is taken out of it.
///
/// Beside another proof, an `Authorization` that is not meant for the portal is the backend's own, and stays.
pub async fn of_request(visit: &mut Visit<'_>, origin: &Origin) -> Result<Option<Proven>, Denial> {
    let bearer = credentials(&visit.request.headers, &header::AUTHORIZATION, "bearer")?;
    let is_ours = |token: &str| token.starts_with(OWN_TOKEN) || visit.settings.provider.is_meant_for_us(token);
    let session = session(visit, origin);
    let (proven, is_bearer_ours) = if visit.is_sent_to_a_proxy() {
        let is_bearer_ours = bearer.is_some_and(is_ours);
        (of_proxy_client(visit).await?, is_bearer_ours)
    } else if let Some(token) = bearer.filter(|token| session.is_none() || is_ours(token)) {
        (by_token(visit, token).await?, true)
    } else if let Some(session) = session {
        (by_cookie(visit, origin, session)?.into(), false)
    } else {
        return Ok(None);
    };
    if is_bearer_ours {
        visit.request.headers.remove(header::AUTHORIZATION);
    }
    visit.user = Some(proven.user.clone());
    Ok(Some(proven))
}

/// The session of the browser's cookie for this host, if that has not ended.
pub fn session(visit: &Visit, origin: &Origin) -> Option<Session> {
    let (_, value) = cookies::named(&visit.request.headers, cookies::SESSION).next()?;
    open_session(visit, Purpose::Cookie(origin.name()), value)
}

fn open_session(visit: &Visit, purpose: Purpose, sealed: &str) -> Option<Session> {
    let number = visit.shared.seal.open(purpose, sealed)?;
    lock(&visit.shared.sessions).get(number, visit.settings.config.session_ttl).cloned()
}

/// A browser sends its cookie with what other pages ask for too. Those may only look.
pub fn by_cookie(visit: &mut Visit, origin: &Origin, session: Session) -> Result<Session, Denial> {
    visit.user = Some(session.user.clone());
    let Parts { method, headers, .. } = &visit.request;
    let only_looks = matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS);
    if (only_looks && !headers.contains_key(header::UPGRADE)) || comes_from(headers, origin) {
        visit.welcome();
        return Ok(session);
    }
    Err(Denial::forbidden(format_args!(
        "a WebSocket or a changing request that rests on the cookie must have the Origin {origin}"
    )))
}

pub fn comes_from(headers: &HeaderMap, origin: &Origin) -> bool {
    match only(headers, &header::ORIGIN) {
        // A page with `Referrer-Policy: no-referrer` posts its own forms so. No script can write `Sec-Fetch-Site`.
        Ok(Some("null")) => headers.get("sec-fetch-site").is_some_and(|site| site == "same-origin"),
        Ok(Some(text)) => Origin::parse(text).is_ok_and(|sender| sender == *origin),
        _ => false,
    }
}

/// The answer to a request with no proof, unless it is sent to log in.
pub fn missing(visit: &Visit, wanted: &str) -> Denial {
    if cookies::named(&visit.request.headers, cookies::SESSION).next().is_some() {
        let reason = "the session has ended, or the cookie is not one for this host; log in again";
        return Denial::failed_try(StatusCode::UNAUTHORIZED, reason);
    }
    Denial::new(StatusCode::UNAUTHORIZED, format_args!("it needs {wanted}"))
}

async fn by_token(visit: &Visit<'_>, token: &str) -> Result<Proven, Denial> {
    if let Some(sealed) = token.strip_prefix(OWN_TOKEN) {
        let ended =
            format_args!("the token's session has ended; run `proxy-sidecar login {}`", visit.settings.config.origin);
        let session = open_session(visit, Purpose::Token, sealed);
        return session.map(Proven::from).ok_or_else(|| Denial::failed_try(StatusCode::UNAUTHORIZED, ended));
    }
    // The request may have to wait for keys.
    let _head = visit.client.account.hold(head::weight(&visit.request) + token.len());
    let user = visit.settings.provider.bearer(token).await?;
    visit.check_provider_stands()?;
    Ok(Proven { user, session: None })
}

impl From<Rejection> for Denial {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Flawed(reason) => Self::failed_try(StatusCode::UNAUTHORIZED, reason),
            Rejection::NoProvider(reason) => Self::new(StatusCode::SERVICE_UNAVAILABLE, reason),
        }
    }
}

pub fn proxy_token(headers: &HeaderMap) -> Result<Option<String>, Denial> {
    if let Some(token) = credentials(headers, &header::PROXY_AUTHORIZATION, "bearer")? {
        return Ok(Some(token.to_owned()));
    }
    let Some(basic) = credentials(headers, &header::PROXY_AUTHORIZATION, "basic")? else { return Ok(None) };
    let pair = BASE64_STANDARD.decode(basic).ok().and_then(|pair| String::from_utf8(pair).ok());
    let password = pair.as_deref().and_then(|pair| pair.split_once(':')).map(|(_, password)| password.to_owned());
    let garbled =
        || Denial::failed_try(StatusCode::UNAUTHORIZED, "Basic needs the base64 of a name, a colon and the token");
    password.map(Some).ok_or_else(garbled)
}

/// What follows the scheme in the header, if it has that scheme.
fn credentials<'h>(headers: &'h HeaderMap, name: &HeaderName, scheme: &str) -> Result<Option<&'h str>, Denial> {
    let parts = only(headers, name)?.and_then(|value| value.split_once([' ', '\t']));
    Ok(parts.filter(|(given, _)| given.eq_ignore_ascii_case(scheme)).map(|(_, rest)| rest.trim()))
}

/// Of two values, the portal would judge one and a backend might read the other.
fn only<'h>(headers: &'h HeaderMap, name: &HeaderName) -> Result<Option<&'h str>, Denial> {
    let mut values = headers.get_all(name).into_iter();
    match (values.next(), values.next()) {
        (first, None) => Ok(first.and_then(|value| str::from_utf8(value.as_bytes()).ok())),
        _ => Err(Denial::malformed(format_args!("the request has more than one {name} header"))),
    }
}
