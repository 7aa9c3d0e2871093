//! Who may call, and on whose behalf.

mod grants;
mod lookup;

use crate::support::grpc::pb;

fn on_behalf(grant_id: &str, user: &str) -> Option<pb::AuthorizationContext> {
    let subject = Some(pb::PrincipalRef { principal_type: "user".into(), principal_id: user.into() });
    Some(pb::AuthorizationContext {
        authority_mode: "on_behalf_of".into(),
        subject,
        grant_id: grant_id.into(),
        resolved: None,
    })
}

/// An RFC 3339 time.
fn in_seconds(seconds: u64) -> String {
    humantime::format_rfc3339_millis(std::time::SystemTime::now() + std::time::Duration::from_secs(seconds)).to_string()
}
