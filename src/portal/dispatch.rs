//! Which part of the portal a request is for.

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Response, StatusCode};

use super::denial::Denial;
use super::visit::{Peer, Visit};
use super::{command_line, home, login, page, proof, proxy, upgrades};
use crate::config::Portal;
use crate::failure::FailureKind;
use crate::outbound::{Client, Refusal, Reply, RequestBody, grpc, head};
use crate::policy::Origin;

pub async fn answer(peer: &Peer, client: &Client, request: Parts, body: RequestBody) -> Response<Reply> {
    let shared = &peer.shared;
    let Some(settings) = shared.settings.load_full() else {
        let refusal = Refusal::from(FailureKind::Unavailable.because("the portal has been turned off"));
        return refusal.to_response(grpc::is_call(&request)).map(|text| Reply::whole(text, &client.account));
    };
    let mut visit =
        Visit { peer, shared, settings: &settings, client, request, user: None, wanted: Default::default() };
    match serve(&mut visit, body).await {
        Ok(response) => response,
        Err(denial) => denial.answer(&visit),
    }
}

async fn serve(visit: &mut Visit<'_>, body: RequestBody) -> Result<Response<Reply>, Denial> {
    head::check(&visit.request)?;
    if visit.request.method == Method::CONNECT {
        return Box::pin(proxy::connect(visit)).await;
    }
    let origin = Origin::of_host(head::host(&visit.request));
    let origin = origin.map_err(|why| Denial::malformed(format_args!("the request's host is not valid: {why}")))?;
    if !visit.settings.config.serves_itself(&origin, visit.request.uri.path()) {
        return proxy::request(visit, &origin, body).await;
    }
    let _head = visit.client.account.hold(head::weight(&visit.request));
    let response = Box::pin(serve_ourselves(visit, &origin, body)).await?;
    Ok(visit.reply(response))
}

async fn serve_ourselves(visit: &mut Visit<'_>, origin: &Origin, body: RequestBody) -> Result<Response<Bytes>, Denial> {
    let (method, uri) = (visit.request.method.clone(), visit.request.uri.clone());
    match (method, uri.path()) {
        (Method::GET, Portal::LINK) => upgrades::link(visit),
        (Method::GET, page::STYLE) => Ok(page::style(&visit.request.headers)),
        (Method::GET, login::HAND_OFF) => login::take_hand_off(visit, origin),
        (Method::GET, login::LOGOUT) => Ok(page::offer_logout()),
        (Method::POST, login::LOGOUT) => login::log_out(visit, origin).await,
        _ if !visit.settings.config.is_own(origin) => {
            Err(Denial::new(StatusCode::NOT_FOUND, "the portal has no such page"))
        }
        (Method::GET, login::LOGIN) => login::begin(visit).await,
        (Method::GET, login::CALLBACK) => login::finish(visit).await,
        (Method::POST, command_line::TOKEN) => command_line::trade(visit, body).await,
        _ => match proof::session(visit, origin) {
            Some(session) => {
                let session = proof::by_cookie(visit, origin, session)?;
                home::serve(visit, session).await
            }
            None if visit.can_log_in() => login::send_to_portal(visit, origin),
            None => Err(proof::missing(visit, "a login in a browser: the portal's own pages take no token")),
        },
    }
}
