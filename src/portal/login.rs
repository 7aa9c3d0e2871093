//! A browser's login, and its logout.
//!
//! 1. A routed host marks the browser with a cookie, and sends it to `/.portal/login` on the portal.
//! 2. Unless it has a session there, the portal marks it too, and sends it to the provider.
//! 3. The provider sends it to `/.portal/callback`, where the session starts.
//! 4. The portal sends it to `/.portal/hand-off` on the routed host, which gives it that host's cookie.
//!
//! Steps 3 and 4 each work once, and only in a browser that has the mark.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode, header};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::denial::Denial;
use super::oidc::{Attempt, Rejection};
use super::seal::{Purpose, secret};
use super::sessions::Session;
use super::shared::LOGIN_TIME;
use super::trades::MOST_OF_A_LOGIN;
use super::visit::Visit;
use super::{cookies, page, proof};
use crate::limits::lock;
use crate::observe::SessionStage;
use crate::policy::{CleanPath, Origin, User};

pub const LOGIN: &str = "/.portal/login";
pub const CALLBACK: &str = "/.portal/callback";
pub const HAND_OFF: &str = "/.portal/hand-off";
pub const LOGOUT: &str = "/.portal/logout";
/// In the query of a login, it has the provider ask who it is.
const ANEW: &str = "anew";

/// A browser follows at once. One that is refused shows the URL, which must be stale before anyone can be asked for it.
const HAND_OFF_TIME: Duration = Duration::from_secs(15);
/// The way back travels in the provider's URL. From a longer target, a login leads to the host's first page.
const MAX_TARGET: usize = 2 << 10;
/// How long each trade waits for an address that has failed too often.
const TRADE_PAUSE: Duration = Duration::from_millis(250);
const MARK_BYTES: usize = 18;
const MARK_LENGTH: usize = MARK_BYTES / 3 * 4;

#[derive(Serialize, Deserialize)]
struct WayBack {
    /// `None` for a page of the portal's own.
    host: Option<MarkedHost>,
    /// A path and its query.
    target: String,
}

#[derive(Serialize, Deserialize)]
struct MarkedHost {
    name: String,
    mark: String,
}

#[derive(Serialize, Deserialize)]
struct State {
    attempt: Attempt,
    mark: String,
    expires: Duration,
    back: WayBack,
}

#[derive(Serialize, Deserialize)]
struct HandOff {
    session: u64,
    number: u64,
    mark: String,
    expires: Duration,
    target: String,
}

impl WayBack {
    /// The port is always the portal's, whatever the request said.
    fn url(&self, portal: &Origin) -> String {
        let origin = self.host.as_ref().map_or_else(|| portal.clone(), |host| portal.beside(&host.name));
        format!("{origin}{}", self.target)
    }
}

/// Step 1. A page of the portal's own starts here too.
pub fn send_to_portal(visit: &Visit, origin: &Origin) -> Result<Response<Bytes>, Denial> {
    let portal = &visit.settings.config.origin;
    let target = CleanPath::parse(visit.request.uri.path_and_query().map_or("/", |target| target.as_str()))?;
    let target = Some(target.target()).filter(|target| target.len() <= MAX_TARGET).unwrap_or("/");
    let mut back = WayBack { host: None, target: target.to_owned() };
    let mut cookies = HeaderMap::new();
    if !visit.settings.config.is_own(origin) {
        check_is_ours(visit, origin.name())?;
        back.host = Some(MarkedHost { name: origin.name().to_owned(), mark: mark(visit, &mut cookies) });
    }
    Ok(page::redirect(&format!("{portal}{LOGIN}?back={}", visit.shared.seal.close(Purpose::WayBack, &back)), cookies))
}

fn check_is_ours(visit: &Visit, name: &str) -> Result<(), Denial> {
    if visit.settings.vouches_for(&visit.settings.config.origin.beside(name)) {
        return Ok(());
    }
    let reason = format_args!(
        "no login leads to the host {name:?}: it is not that of portal.public_url, and neither an entry of \
         portal.routes nor the certificate says that it is ours"
    );
    Err(Denial::forbidden(reason))
}

/// Step 2.
pub async fn begin(visit: &mut Visit<'_>) -> Result<Response<Bytes>, Denial> {
    let portal = &visit.settings.config.origin;
    let back = match visit.query("back") {
        Some(sealed) => visit.shared.seal.open(Purpose::WayBack, sealed).ok_or_else(|| not_ours("link"))?,
        None => WayBack { host: None, target: "/".into() },
    };
    let mut cookies = HeaderMap::new();
    if let Some(session) = proof::session(visit, portal) {
        return lead_back(visit, &session, back, cookies);
    }
    let expires = visit.shared.uptime() + LOGIN_TIME;
    let state =
        State { attempt: Attempt::new(format!("{portal}{CALLBACK}")), mark: mark(visit, &mut cookies), expires, back };
    let sealed = visit.shared.seal.close(Purpose::State, &state);
    let url = visit.settings.provider.login_url(&state.attempt, &sealed, visit.query(ANEW).is_some()).await?;
    Ok(page::redirect(&url, cookies))
}

/// Step 3.
pub async fn finish(visit: &mut Visit<'_>) -> Result<Response<Bytes>, Denial> {
    let state = visit.query("state").and_then(|sealed| visit.shared.seal.open::<State>(Purpose::State, sealed));
    let state = state.ok_or_else(|| not_ours("login's state"))?;
    let portal = &visit.settings.config.origin;
    let session =
        start_session(visit, &state).await.map_err(|denial| denial.starting_over_at(state.back.url(portal)))?;
    let mut cookies = HeaderMap::new();
    give_cookie(visit, portal, &session, &mut cookies);
    lead_back(visit, &session, state.back, cookies)
}

async fn start_session(visit: &mut Visit<'_>, state: &State) -> Result<Session, Denial> {
    let Visit { shared, settings, .. } = *visit;
    let check_is_unused = || match lock(&shared.finished_logins).is_full(&state.attempt.nonce) {
        true => Err(Denial::failed_try(StatusCode::FORBIDDEN, "this login has been used already")),
        false => Ok(()),
    };
    check_step(visit, &state.mark, state.expires)?;
    check_is_unused()?;
    let user = redeem(visit, &state.attempt).await?;
    check_is_unused()?;
    // At a public provider anybody can log in, and must not take the place of those who have a role.
    if !settings.config.roles.know(&user) {
        let reason = format!("no role is for {} or for a group of theirs (portal.roles)", user.name);
        visit.user = Some(user.into());
        let back = shared.seal.close(Purpose::WayBack, &state.back);
        return Err(Denial::forbidden(reason).starting_over_at(format!("{LOGIN}?{ANEW}&back={back}")));
    }
    lock(&shared.finished_logins).record(&state.attempt.nonce);
    let context = &shared.outbound.context;
    let mut sessions = lock(&shared.sessions);
    visit.check_provider_stands()?;
    // Tabs that log in at once share one session, so that one logout ends it for all.
    let begun = sessions.of_browser(&user, |mark| shows_mark(visit, mark), settings.config.session_ttl);
    let session = begun.unwrap_or_else(|| sessions.start(user, &state.mark, context.link.budget.total() / 8));
    drop(sessions);
    visit.user = Some(session.user.clone());
    visit.welcome();
    context.observer.session(SessionStage::LoggedIn, visit.person());
    Ok(session)
}

async fn redeem(visit: &Visit<'_>, attempt: &Attempt) -> Result<User, Denial> {
    let (provider, address) = (&visit.settings.provider, visit.peer.ip());
    let code = provider.code_in(visit.request.uri.query().unwrap_or_default()).map_err(Rejection::Flawed)?;
    let spent = || format!("this login has been tried {MOST_OF_A_LOGIN} times");
    let turn = visit.shared.trades.enter(&attempt.nonce, address).await;
    let _turn = turn.ok_or_else(|| Denial::failed_try(StatusCode::FORBIDDEN, spent()))?;
    if visit.shared.has_failed_too_often(address) {
        tokio::time::sleep(TRADE_PAUSE).await;
    }
    Ok(provider.redeem(attempt, &code).await?)
}

fn lead_back(visit: &Visit, session: &Session, back: WayBack, cookies: HeaderMap) -> Result<Response<Bytes>, Denial> {
    let portal = &visit.settings.config.origin;
    let Some(MarkedHost { name, mark }) = back.host else { return Ok(page::redirect(&back.url(portal), cookies)) };
    check_is_ours(visit, &name)?;
    let hand_off = HandOff {
        session: session.number,
        number: lock(&visit.shared.sessions).hand_off(session.number),
        mark,
        expires: visit.shared.uptime() + HAND_OFF_TIME,
        target: back.target,
    };
    let code = visit.shared.seal.close(Purpose::HandOff(&name), &hand_off);
    Ok(page::redirect(&format!("{}{HAND_OFF}?code={code}", portal.beside(&name)), cookies))
}

/// Step 4.
pub fn take_hand_off(visit: &mut Visit, origin: &Origin) -> Result<Response<Bytes>, Denial> {
    let config = &visit.settings.config;
    let opened = visit.query("code").and_then(|code| visit.shared.seal.open(Purpose::HandOff(origin.name()), code));
    let HandOff { session, number, mark, expires, target } = opened.ok_or_else(|| not_ours("hand-off"))?;
    let url = format!("{}{target}", config.origin.beside(origin.name()));
    let session = check_step(visit, &mark, expires).and_then(|()| {
        let used =
            || Denial::failed_try(StatusCode::FORBIDDEN, "this hand-off has been used, or its session has ended");
        lock(&visit.shared.sessions).redeem(session, number, config.session_ttl).ok_or_else(used)
    });
    let session = session.map_err(|denial| denial.starting_over_at(url.clone()))?;
    let mut cookies = HeaderMap::new();
    give_cookie(visit, origin, &session, &mut cookies);
    Ok(page::redirect(&url, cookies))
}

/// Ends the session of the cookie or the token, on every host.
pub async fn log_out(visit: &mut Visit<'_>, origin: &Origin) -> Result<Response<Bytes>, Denial> {
    // Another site's form comes with no cookie, and must not be told that a session has ended.
    if visit.request.headers.contains_key(header::ORIGIN) && !proof::comes_from(&visit.request.headers, origin) {
        return Err(Denial::forbidden(format_args!("a logout from a page must have the Origin {origin}")));
    }
    let mut response = page::logged_out(&format!("{}{LOGIN}?{ANEW}", visit.settings.config.origin));
    let Some(proven) = proof::of_request(visit, origin).await? else {
        // The browser may have a session all the same, which it has not yet brought to this host.
        let config = &visit.settings.config;
        return Ok(if config.is_own(origin) {
            response
        } else {
            page::log_out_at(&format!("{}{LOGOUT}", config.origin))
        });
    };
    let session = proven.session.ok_or_else(|| Denial::malformed("a provider's token has no session here to end"))?;
    lock(&visit.shared.sessions).end(session);
    visit.shared.review();
    visit.shared.outbound.context.observer.session(SessionStage::LoggedOut, visit.person());
    cookies::set(response.headers_mut(), cookies::SESSION, "", Duration::ZERO);
    Ok(response)
}

fn give_cookie(visit: &Visit, origin: &Origin, session: &Session, headers: &mut HeaderMap) {
    let value = visit.shared.seal.close(Purpose::Cookie(origin.name()), &session.number);
    cookies::set(headers, cookies::SESSION, &value, session.time_left(visit.settings.config.session_ttl));
}

/// The browser's mark on this host. One that it has already is kept, since another tab may be logging in with it.
fn mark(visit: &Visit, headers: &mut HeaderMap) -> String {
    let is_well_formed = |mark: &&str| mark.len() == MARK_LENGTH && mark.bytes().all(is_url_safe);
    let kept = marks(visit).find(is_well_formed);
    let mark = kept.map_or_else(secret::<MARK_BYTES>, str::to_owned);
    cookies::set(headers, &format!("{}{}", cookies::LOGIN, &mark[..4]), &mark, LOGIN_TIME + HAND_OFF_TIME);
    mark
}

fn is_url_safe(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_".contains(&byte)
}

fn marks<'v>(visit: &'v Visit) -> impl Iterator<Item = &'v str> {
    cookies::named(&visit.request.headers, cookies::LOGIN).map(|(_, value)| value)
}

fn shows_mark(visit: &Visit, mark: &str) -> bool {
    marks(visit).any(|shown| shown.as_bytes().ct_eq(mark.as_bytes()).into())
}

fn check_step(visit: &Visit, mark: &str, expires: Duration) -> Result<(), Denial> {
    let reason = if visit.shared.uptime() >= expires {
        "the login has taken too long"
    } else if !shows_mark(visit, mark) {
        "this login was begun in another browser, or this one keeps no cookies"
    } else {
        return Ok(());
    };
    Err(Denial::failed_try(StatusCode::FORBIDDEN, reason))
}

fn not_ours(what: &str) -> Denial {
    let reason = format_args!("the {what} is missing, or is not one that this portal has made since it started");
    Denial::failed_try(StatusCode::BAD_REQUEST, reason).starting_over_at("/".into())
}
