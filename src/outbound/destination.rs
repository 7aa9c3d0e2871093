//! A destination, as the wire, the limits and the observer name it.

use crate::config::Destination;
use crate::link::Session;
use crate::observe::{Parties, Person, Surface};
use crate::wire::authority::ON_BEHALF_OF;
use crate::wire::pb;

pub fn authorization(destination: &Destination) -> Option<pb::AuthorizationContext> {
    let grant = destination.on_behalf_of.clone()?;
    let subject =
        pb::PrincipalRef { principal_type: grant.subject.principal_type, principal_id: grant.subject.principal_id };
    Some(pb::AuthorizationContext {
        authority_mode: ON_BEHALF_OF.into(),
        subject: Some(subject),
        grant_id: grant.grant_id,
        resolved: None,
    })
}

/// Whom work for a destination is counted to when places or memory run short, as a caller and a backend.
pub fn holder(destination: &Destination) -> (&str, &str) {
    let Destination { topic, backend_name, .. } = destination;
    (topic, if backend_name.is_empty() { topic } else { backend_name })
}

pub fn parties<'a>(
    surface: Surface,
    session: Option<&'a Session>,
    destination: &'a Destination,
    person: Option<Person<'a>>,
) -> Parties<'a> {
    Parties {
        surface,
        person,
        caller: session.map_or("", |session| &session.topic),
        target: &destination.topic,
        backend: &destination.backend_name,
        grant_id: destination.on_behalf_of.as_ref().map_or("", |grant| &grant.grant_id),
    }
}
