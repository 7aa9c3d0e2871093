//! The verbs `http` and `connect`. Nothing reaches the link before a proof and a role have both held.

use std::borrow::Cow;

use http::{HeaderValue, Response};

use super::denial::{self, Denial};
use super::passes::Grounds;
use super::proof::{self, Proven};
use super::visit::Visit;
use super::{cookies, forwarded, login};
use crate::config::Destination;
use crate::outbound::{Course, Patience, Record, Reply, RequestBody, head};
use crate::policy::{Origin, Principal, User, Verb, choose_route};

pub async fn request(visit: &mut Visit<'_>, origin: &Origin, mut body: RequestBody) -> Result<Response<Reply>, Denial> {
    let Some(proven) = proof::of_request(visit, origin).await? else {
        if visit.can_log_in() {
            return Ok(visit.reply(login::send_to_portal(visit, origin)?));
        }
        return Err(proof::missing(visit, "a token in `Authorization: Bearer`, or a login in a browser"));
    };
    let config = &visit.settings.config;
    let uri = visit.request.uri.clone();
    let mut course = Course::find("portal", &config.routes, &origin.0.to_string(), &uri)?;
    let grounds = authorise(visit, proven, Verb::Http, &mut course.routed.destination)?;

    let host = HeaderValue::from_str(head::host(&visit.request)).map_err(Denial::malformed)?;
    forwarded::write(&mut visit.request.headers, &grounds.user, visit.peer.ip(), host);
    body.drop_trailers(|name| name == "cookie" || forwarded::is_a_proxys_word(name));
    let Visit { shared, client, request, .. } = &*visit;
    let mut record = Record::begin(shared.outbound.clone(), request, &client.account);
    record.visitor = Some(Box::new(shared.passes.issue(grounds, visit.peer.ip(), client.account.clone())));
    let patience = Patience::new(request, &record, config.stream_idle_timeout, config.grpc_idle_timeout);
    let carried = shared.outbound.carry(client, request, body, &course, patience, record).await;
    let mut response = carried.unwrap_or_else(|refusal| visit.reply(denial::render(visit, &refusal, None)));
    cookies::remove_from_response(response.headers_mut());
    Ok(response)
}

pub async fn connect(visit: &mut Visit<'_>) -> Result<Response<Reply>, Denial> {
    let proven = proof::of_proxy_client(visit).await?;
    let mut routed = choose_route("portal", &visit.settings.config.routes, head::place(&visit.request)?, None)?;
    let grounds = authorise(visit, proven, Verb::Connect, &mut routed.destination)?;
    let Visit { shared, client, request, .. } = &*visit;
    let pass = shared.passes.issue(grounds, visit.peer.ip(), client.account.clone());
    let connected = shared.outbound.connect(client, request, &routed, Some(Box::new(pass))).await;
    Ok(connected.unwrap_or_else(|refusal| visit.reply(denial::render(visit, &refusal, None))))
}

/// Finds a role for the user's wish. A grant that has no subject gets the user as that.
pub fn authorise(
    visit: &mut Visit,
    Proven { user, session }: Proven,
    verb: Verb,
    destination: &mut Cow<Destination>,
) -> Result<Grounds, Denial> {
    if !visit.settings.config.roles.allow(&user, verb, &destination.topic) {
        visit.wanted = Destination::clone(destination);
        return Err(Denial::forbidden(format_args!(
            "no role gives {} the verb {} on {} (portal.roles)",
            user.name,
            verb.name(),
            destination.topic
        )));
    }
    visit.welcome();
    act_for(&user, destination);
    Ok(Grounds { user, session, verb, topic: destination.topic.clone() })
}

fn act_for(user: &User, destination: &mut Cow<Destination>) {
    if destination.on_behalf_of.as_ref().is_some_and(|grant| grant.subject.is_none())
        && let Some(grant) = &mut destination.to_mut().on_behalf_of
    {
        grant.subject = Some(Principal { principal_type: "user".into(), principal_id: user.name.clone() });
    }
}
