//! Who a provider says that someone is.

use serde_json::{Map, Value};

use crate::config::Oidc;
use crate::policy::User;
use crate::policy::headers::{MAX_NAME, is_plain_name};

pub type Claims = Map<String, Value>;

/// The groups go to backends in a header.
const MAX_GROUP_BYTES: usize = 24 << 10;

/// A name must reach a backend as it is, so one that a header would change or trim is refused.
pub fn user_in(claims: &Claims, oidc: &Oidc) -> Result<User, String> {
    let claim = &oidc.user_claim;
    let name = claims.get(claim).and_then(Value::as_str);
    let name =
        name.ok_or_else(|| format!("the token has no claim {claim} with the user's name (portal.oidc.user_claim)"))?;
    if !is_plain_name(name) {
        return Err(format!("the claim {claim} must have 1 to {MAX_NAME} bytes, no controls, and no blank at an end"));
    }
    if claim == "email" && is_unverified(claims) {
        return Err("the provider says that the email address is not verified".into());
    }
    let groups = match claims.get(&oidc.groups_claim) {
        Some(Value::Array(items)) => items.as_slice(),
        other => other.map(std::slice::from_ref).unwrap_or_default(),
    };
    let groups = groups.iter().filter_map(Value::as_str).filter(|group| !group.is_empty());
    if groups.clone().map(|group| group.len() + 1).sum::<usize>() > MAX_GROUP_BYTES {
        return Err(format!("the user's groups take over {} KiB; have the provider send fewer", MAX_GROUP_BYTES >> 10));
    }
    Ok(User { name: name.to_owned(), groups: groups.map(str::to_owned).collect() })
}

/// Some providers write the mark as text.
fn is_unverified(claims: &Claims) -> bool {
    match claims.get("email_verified") {
        None | Some(Value::Null | Value::Bool(true)) => false,
        Some(mark) => !mark.as_str().is_some_and(|text| text.eq_ignore_ascii_case("true")),
    }
}

pub fn has_audience(claims: &Claims, audience: &str) -> bool {
    match claims.get("aud") {
        Some(Value::Array(audiences)) => audiences.iter().any(|one| one == audience),
        other => other.is_some_and(|one| one == audience),
    }
}
