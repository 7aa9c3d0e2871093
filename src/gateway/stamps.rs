//! What the gateway vouches for: the caller, and the grant that it acts under.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use crate::config::Grant;
use crate::failure::{Failure, FailureKind};
use crate::policy::headers::{Stamp, is_plain_name};
use crate::wire::authority::{ON_BEHALF_OF, on_behalf};
use crate::wire::field::{map_entry, proxy_http_request};
use crate::wire::{ext, pb, put_bytes, topic};

/// As a grant's `principal_id`, it lets the delegate name any subject of the grant's type.
const ANYONE: &str = "*";

/// A grant, and the subject for whom it is used.
pub struct Granted {
    pub grant: Arc<Grant>,
    pub subject: pb::PrincipalRef,
}

/// The grant that `caller` may act under, or `None` for a direct call.
pub fn check_grant(
    grants: &[Arc<Grant>],
    caller: &str,
    context: Option<&pb::AuthorizationContext>,
) -> Result<Option<Granted>, Failure> {
    let Some(context) = on_behalf(context)? else { return Ok(None) };
    let refuse = |why: &str| FailureKind::AclDenied.because(format!("authority grant {why}"));
    let grant = grants.iter().find(|grant| grant.id == context.grant_id.trim()).ok_or_else(|| refuse("not found"))?;
    if !grant.delegate.matches(caller) {
        return Err(refuse("delegate does not match actor"));
    }
    let asked = context.subject.as_ref().filter(|subject| covers(grant, subject));
    let asked = asked.ok_or_else(|| refuse("subject does not match requested subject"))?;
    if grant.expires_at.is_some_and(|at| at <= SystemTime::now()) {
        return Err(refuse("expired"));
    }
    let subject = pb::PrincipalRef {
        principal_type: grant.subject.principal_type.clone(),
        principal_id: asked.principal_id.clone(),
    };
    Ok(Some(Granted { grant: grant.clone(), subject }))
}

/// An id that the delegate chooses goes into headers, so it must be one that they carry unchanged.
fn covers(grant: &Grant, subject: &pb::PrincipalRef) -> bool {
    let id = &subject.principal_id;
    subject.principal_type.eq_ignore_ascii_case(&grant.subject.principal_type)
        && (*id == grant.subject.principal_id || (grant.subject.principal_id == ANYONE && is_plain_name(id)))
}

fn put_header(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    let field_length = |content: &[u8]| 1 + prost::length_delimiter_len(content.len()) + content.len();
    crate::wire::put_prefix(out, proxy_http_request::HEADERS, field_length(name) + field_length(value));
    put_bytes(out, map_entry::KEY, name);
    put_bytes(out, map_entry::VALUE, value);
}

pub fn put_stamp(out: &mut Vec<u8>, stamp: Stamp, value: &str) {
    put_header(out, stamp.spelling().as_bytes(), value.as_bytes());
}

fn put_actor(out: &mut Vec<u8>, caller: &str) {
    put_stamp(out, Stamp::ActorTopic, caller);
    put_stamp(out, Stamp::CallerTopic, caller);
    put_stamp(out, Stamp::ActorId, topic::principal_id(caller));
    put_stamp(out, Stamp::ActorType, topic::principal_type(caller));
}

/// The encoded headers of a direct request. This gateway has no access levels, so it vouches for none.
pub fn direct(caller: &str) -> Bytes {
    let mut out = Vec::new();
    put_actor(&mut out, caller);
    put_stamp(&mut out, Stamp::UserId, topic::principal_id(caller));
    put_stamp(&mut out, Stamp::PrincipalType, topic::principal_type(caller));
    put_stamp(&mut out, Stamp::AuthorityMode, "direct");
    put_stamp(&mut out, Stamp::WorkspaceAccess, "0");
    out.into()
}

pub fn put_on_behalf(out: &mut Vec<u8>, caller: &str, Granted { grant, subject }: &Granted) {
    let subject_type = subject.principal_type.to_lowercase();
    let level = grant.max_access_level.to_string();
    put_actor(out, caller);
    for (stamp, value) in [
        (Stamp::UserId, subject.principal_id.as_str()),
        (Stamp::PrincipalType, &subject_type),
        (Stamp::AuthorityMode, ON_BEHALF_OF),
        (Stamp::WorkspaceAccess, &level),
        (Stamp::GrantId, &grant.id),
        (Stamp::SubjectType, &subject_type),
        (Stamp::SubjectId, &subject.principal_id),
        (Stamp::AudienceType, &topic::principal_type(caller).to_lowercase()),
        (Stamp::AudienceId, caller),
        (Stamp::MaxAccessLevel, &level),
        (Stamp::WorkspaceScope, &grant.workspace_scope.join(",")),
    ] {
        if !value.is_empty() {
            put_stamp(out, stamp, value);
        }
    }
}

/// The authorization context to forward in place of the caller's own.
pub fn context(caller: &str, Granted { grant, subject }: &Granted) -> pb::AuthorizationContext {
    let expiry = grant.expires_at.and_then(|at| at.duration_since(UNIX_EPOCH).ok());
    let resolved = pb::ResolvedAuthorityInfo {
        root_subject: Some(subject.clone()),
        audience_type: topic::principal_type(caller).to_lowercase(),
        audience_id: caller.into(),
        max_access_level: grant.max_access_level,
        workspace_scope: grant.workspace_scope.clone(),
        expires_at_ms: expiry.map_or(0, |since| i64::try_from(since.as_millis()).unwrap_or(i64::MAX)),
    };
    pb::AuthorizationContext {
        authority_mode: ON_BEHALF_OF.into(),
        subject: Some(subject.clone()),
        grant_id: grant.id.clone(),
        resolved: Some(resolved),
    }
}

pub fn extension(caller: &str, grant: Option<&Grant>) -> ext::Stamp {
    let grant = grant.map(|grant| {
        let left = grant.expires_at.map(|at| at.duration_since(SystemTime::now()).unwrap_or_default());
        ext::StampedGrant {
            expires_in_ms: left.map_or(0, |left| u64::try_from(left.as_millis()).unwrap_or(u64::MAX).max(1)),
            proxy_path: grant.proxy_path.patterns().to_vec(),
            tunnel_target: grant.tunnel_target.patterns().to_vec(),
        }
    });
    ext::Stamp { caller: caller.into(), grant }
}
