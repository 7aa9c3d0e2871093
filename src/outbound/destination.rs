//! A destination, as the wire and the limits name it.

use crate::config::Destination;
use crate::policy::Principal;
use crate::wire::authority::ON_BEHALF_OF;
use crate::wire::pb;

pub fn authorization(destination: &Destination) -> Option<pb::AuthorizationContext> {
    let grant = destination.on_behalf_of.clone()?;
    let subject = grant
        .subject
        .map(|Principal { principal_type, principal_id }| pb::PrincipalRef { principal_type, principal_id });
    Some(pb::AuthorizationContext {
        authority_mode: ON_BEHALF_OF.into(),
        subject,
        grant_id: grant.grant_id,
        resolved: None,
    })
}

/// Whom work for a destination is counted to when places or memory run short, as a caller and a backend.
pub fn holder(destination: &Destination) -> (&str, &str) {
    let Destination { topic, backend_name, .. } = destination;
    (topic, if backend_name.is_empty() { topic } else { backend_name })
}
