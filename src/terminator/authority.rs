//! Who is calling and on whose behalf, and whether a backend takes that.

use std::sync::{Arc, Once};
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep, sleep_until};

use super::grant_lookup::{GrantLookup, Urgency};
use super::pool::Pool;
use super::settings::Settings;
use super::terms::Terms;
use crate::config::Backend;
use crate::failure::{Failure, FailureKind};
use crate::limits::Budget;
use crate::policy::headers::Stamps;
use crate::wire::{authority, ext, pb, unix_ms};

/// How often the grant of running work is looked up again, to notice a revocation.
const RECHECK: Duration = Duration::from_secs(3);
/// How long running work goes on while its grant cannot be looked up.
const UNCONFIRMED_LIMIT: Duration = Duration::from_secs(60);

/// What the gateway vouched for.
pub struct Claim<'a> {
    /// Empty if it did not say.
    caller: &'a str,
    /// Empty for a direct call.
    grant_id: &'a str,
    stamped: Option<&'a ext::StampedGrant>,
    expires_at_ms: i64,
}

impl<'a> Claim<'a> {
    pub fn of_request(head: &'a pb::ProxyHttpRequest, stamps: &'a Stamps) -> Result<Self, Failure> {
        let context = authority::on_behalf(head.authorization.as_ref())?;
        if context.is_some() != stamps.is_on_behalf() {
            return Err(
                FailureKind::AclDenied.because("the request's authority is not the one that the gateway stamped")
            );
        }
        let expires_at_ms =
            context.and_then(|context| context.resolved.as_ref()).map_or(0, |resolved| resolved.expires_at_ms);
        Ok(Self { caller: stamps.caller(), expires_at_ms, ..Self::new(context, head.stamp.as_ref()) })
    }

    /// Any gateway checks the grant of an open, but Aether's leaves `resolved` as the caller wrote it.
    pub fn of_tunnel(open: &'a pb::TunnelOpen) -> Result<Self, Failure> {
        Ok(Self::new(authority::on_behalf(open.authorization.as_ref())?, open.stamp.as_ref()))
    }

    /// Whom the work is counted for. Where the gateway names no caller, a grant tells callers apart.
    pub fn holder(&self) -> &str {
        if self.caller.is_empty() { self.grant_id } else { self.caller }
    }

    /// Whether the backend refuses it whatever its grant may turn out to allow.
    pub fn is_shut_out(&self, backend: &Backend) -> bool {
        let is_unlisted = backend.allow_callers.as_ref().is_some_and(|allowed| !allowed.matches(self.caller));
        (is_unlisted && !self.caller.is_empty()) || (backend.require_grant && self.grant_id.is_empty())
    }

    fn new(context: Option<&'a pb::AuthorizationContext>, stamp: Option<&'a ext::Stamp>) -> Self {
        Self {
            caller: stamp.map_or("", |stamp| &stamp.caller),
            grant_id: context.map_or("", |context| context.grant_id.trim()),
            stamped: stamp.and_then(|stamp| stamp.grant.as_ref()),
            expires_at_ms: 0,
        }
    }
}

pub struct Authority {
    lookup: Arc<GrantLookup>,
    budget: Arc<Budget>,
    unenforced: Once,
}

impl Authority {
    pub fn new(pool: &Arc<Pool>, budget: &Arc<Budget>) -> Self {
        Self { lookup: GrantLookup::new(pool, budget), budget: budget.clone(), unenforced: Once::new() }
    }

    /// Applies the backend's rules on callers. Returns the terms of the grant, if there is one.
    pub async fn admit(
        &self,
        claim: &Claim<'_>,
        backend: &Backend,
        settings: &Settings,
    ) -> Result<Option<Arc<Terms>>, Failure> {
        let refuse = |why: &str| Err(FailureKind::AclDenied.because(format!("backend {} {why}", backend.name)));
        let terms = match claim.grant_id {
            "" if backend.require_grant => return refuse("takes on-behalf-of calls only (require_grant)"),
            "" => None,
            _ => Some(Box::pin(self.terms(claim, settings)).await?),
        };
        let delegate = terms.as_ref().map_or("", |terms| &terms.delegate);
        match (&backend.allow_callers, if claim.caller.is_empty() { delegate } else { claim.caller }) {
            (Some(_), "") => refuse(
                "has allow_callers, and this gateway does not say who is calling. Aether's gateway names no caller on \
                 a tunnel: open it under a grant, with terminator.grant_lookup set, or use the embedded gateway",
            ),
            (Some(allowed), caller) if !allowed.matches(caller) => {
                refuse(&format!("does not list {caller} in allow_callers"))
            }
            _ => Ok(terms),
        }
    }

    async fn terms(&self, claim: &Claim<'_>, settings: &Settings) -> Result<Arc<Terms>, Failure> {
        if let Some(grant) = claim.stamped {
            let lifetime = (grant.expires_in_ms > 0).then(|| Duration::from_millis(grant.expires_in_ms));
            return Terms::new(&grant.proxy_path, &grant.tunnel_target, lifetime, &self.budget).map(Arc::new);
        }
        if let Some(source) = &settings.config.grant_lookup {
            return self.lookup.terms(settings, source, claim.grant_id, Urgency::Waiting).await;
        }
        self.unenforced.call_once(|| {
            tracing::warn!(
                "grant scopes are not enforced: this gateway does not send them, and terminator.grant_lookup is not set"
            );
        });
        let left = claim.expires_at_ms.saturating_sub(unix_ms(SystemTime::now())).max(0);
        let lifetime = (claim.expires_at_ms > 0).then(|| Duration::from_millis(left.unsigned_abs()));
        Terms::new(&[], &[], lifetime, &self.budget).map(Arc::new)
    }

    /// Waits until the grant expires or is revoked. Our gateway ends such work itself when a reload removes a grant.
    pub async fn ended(&self, claim: &Claim<'_>, terms: Option<&Terms>, settings: &Settings) -> Failure {
        match terms {
            Some(terms) => Box::pin(self.watch(claim, terms, settings)).await,
            None => std::future::pending().await,
        }
    }

    async fn watch(&self, claim: &Claim<'_>, terms: &Terms, settings: &Settings) -> Failure {
        let expired = || FailureKind::AclDenied.because(format!("authority grant {} expired", claim.grant_id));
        let Some(source) = settings.config.grant_lookup.as_ref().filter(|_| claim.stamped.is_none()) else {
            match terms.expires {
                Some(at) => sleep_until(at).await,
                None => std::future::pending().await,
            }
            return expired();
        };
        let mut expires = terms.expires;
        let mut confirmed = Instant::now();
        loop {
            let left = expires.map_or(RECHECK, |at| at.saturating_duration_since(Instant::now()));
            sleep(left.min(RECHECK)).await;
            // A grant can be renewed, so even an expiry is asked about first.
            match self.lookup.terms(settings, source, claim.grant_id, Urgency::Background).await {
                Ok(terms) => {
                    expires = terms.expires;
                    confirmed = Instant::now();
                }
                Err(failure) if failure.kind == FailureKind::AclDenied || confirmed.elapsed() > UNCONFIRMED_LIMIT => {
                    return failure;
                }
                Err(_) => {}
            }
            if expires.is_some_and(|at| at <= Instant::now()) {
                return expired();
            }
        }
    }
}
