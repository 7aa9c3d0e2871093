//! The authorization context of a request, an open or a message.

use super::pb::AuthorizationContext;
use crate::failure::{Failure, FailureKind};

pub const ON_BEHALF_OF: &str = "on_behalf_of";

/// The context if the call is on somebody's behalf, and `None` if it is direct.
pub fn on_behalf(context: Option<&AuthorizationContext>) -> Result<Option<&AuthorizationContext>, Failure> {
    let Some(context) = context else { return Ok(None) };
    let (has_subject, has_grant) = (context.subject.is_some(), !context.grant_id.trim().is_empty());
    let refuse = |why: &str| Err(FailureKind::AclDenied.because(why));
    match context.authority_mode.trim() {
        "" | "direct" if has_subject || has_grant => refuse("a direct call may have no subject and no grant_id"),
        "" | "direct" => Ok(None),
        ON_BEHALF_OF if has_subject && has_grant => Ok(Some(context)),
        ON_BEHALF_OF => refuse("an on_behalf_of call needs a subject and a grant_id"),
        other => refuse(&format!("unsupported authority mode {other:?}")),
    }
}
