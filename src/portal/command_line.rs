//! The portal's side of `proxy-sidecar login`: a browser that has a session lends it to the command line.
//!
//! The command waits on a port of the user's own host (RFC 8252). It is sent a code that works once, and only with
//! the verifier that the command has kept. Someone else could make such a link too, so the user is asked first.

use std::num::NonZeroU16;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode};
use serde::{Deserialize, Serialize};

use super::denial::Denial;
use super::fetch::field;
use super::page;
use super::proof::OWN_TOKEN;
use super::seal::{Purpose, challenge};
use super::sessions::Session;
use super::visit::Visit;
use crate::limits::lock;
use crate::observe::SessionStage;
use crate::outbound::RequestBody;

pub const LEND: &str = "/.portal/command-line";
pub const TOKEN: &str = "/.portal/token";

/// Long enough to paste the code into a command that runs on another host.
const CODE_TIME: Duration = Duration::from_secs(120);
const CHALLENGE_LENGTH: usize = 43;
const MAX_FORM: u64 = 1 << 10;
const FORM_TIME: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
struct Code {
    session: u64,
    number: u64,
    challenge: String,
    expires: Duration,
}

/// What the command gets for its code.
#[derive(Serialize, Deserialize)]
pub struct Lent {
    pub token: String,
    pub user: String,
    pub seconds_left: u64,
}

pub fn lend(visit: &Visit, session: &Session) -> Result<Response<Bytes>, Denial> {
    let port = visit.query("port").and_then(|port| port.parse::<NonZeroU16>().ok());
    let challenge = visit.query("challenge").filter(|challenge| challenge.len() == CHALLENGE_LENGTH);
    let (Some(port), Some(challenge)) = (port, challenge) else {
        return Err(Denial::malformed("the link is not whole; copy all that `proxy-sidecar login` has printed"));
    };
    // Every current browser sends this header. A client without it is a script, which no page can send here.
    if visit.request.method == Method::GET && visit.request.headers.contains_key("sec-fetch-site") {
        return Ok(page::offer_to_lend(&session.user));
    }
    let code = Code {
        session: session.number,
        number: lock(&visit.shared.sessions).hand_off(session.number),
        challenge,
        expires: visit.shared.uptime() + CODE_TIME,
    };
    let code = visit.shared.seal.close(Purpose::Code, &code);
    Ok(page::redirect(&format!("http://127.0.0.1:{port}/?code={code}"), HeaderMap::new()))
}

pub async fn trade(visit: &mut Visit<'_>, body: RequestBody) -> Result<Response<Bytes>, Denial> {
    if body.length().is_none_or(|length| length > MAX_FORM) {
        return Err(Denial::malformed(format_args!("the form needs a Content-Length of up to {MAX_FORM}")));
    }
    let form = body.collect(FORM_TIME).await?;
    let (shared, ttl) = (visit.shared, visit.settings.config.session_ttl);
    let redeem = || {
        let code: Code = shared.seal.open(Purpose::Code, field(&form, "code")?)?;
        let holds = shared.uptime() < code.expires && challenge(&field(&form, "verifier")?) == code.challenge;
        holds.then(|| lock(&shared.sessions).redeem(code.session, code.number, ttl))?
    };
    let useless = "the code is too old, has been used, or is for another run of `proxy-sidecar login`";
    let session = redeem().ok_or_else(|| Denial::failed_try(StatusCode::FORBIDDEN, useless))?;
    visit.user = Some(session.user.clone());
    shared.outbound.context.observer.session(SessionStage::TokenIssued, visit.person());
    Ok(page::json(&Lent {
        token: format!("{OWN_TOKEN}{}", shared.seal.close(Purpose::Token, &session.number)),
        user: session.user.name.clone(),
        seconds_left: session.time_left(ttl).as_secs(),
    }))
}
