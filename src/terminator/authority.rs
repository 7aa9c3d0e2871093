//! Who is calling and on whose behalf, and whether a backend takes that.

use std::sync::{Arc, Once};
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep, sleep_until};

use super::grant_lookup::{GrantLookup, Urgency};
use super::pool::Pool;
use crate::config::{self, Backend};
use crate::failure::{Failure, FailureKind};
use crate::policy::Scopes;
use crate::policy::headers::Stamps;
use crate::wire::{authority, ext, pb};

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

    fn new(context: Option<&'a pb::AuthorizationContext>, stamp: Option<&'a ext::Stamp>) -> Self {
        Self {
            caller: stamp.map_or("", |stamp| &stamp.caller),
            grant_id: context.map_or("", |context| context.grant_id.trim()),
            stamped: stamp.and_then(|stamp| stamp.grant.as_ref()),
            expires_at_ms: 0,
        }
    }
}

/// What a grant allows.
#[derive(Debug)]
pub struct Terms {
    pub proxy_path: Scopes,
    pub tunnel_target: Scopes,
    /// The only principal that a gateway lets use the grant; empty if unknown.
    pub delegate: String,
    pub expires: Option<Instant>,
}

impl Terms {
    pub fn new(proxy_path: &[String], tunnel_target: &[String], lifetime: Option<Duration>) -> Self {
        let (proxy_path, tunnel_target) = (Scopes::lenient(proxy_path), Scopes::lenient(tunnel_target));
        let expires = lifetime.map(|lifetime| Instant::now() + lifetime.min(Duration::from_secs(365 * 86_400)));
        Self { proxy_path, tunnel_target, delegate: String::new(), expires }
    }
}

pub struct Authority {
    lookup: GrantLookup,
    unenforced: Once,
}

impl Authority {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self { lookup: GrantLookup::new(pool), unenforced: Once::new() }
    }

    /// Applies the backend's rules on callers. Returns the terms of the grant, if there is one.
    pub async fn admit(
        &self,
        claim: &Claim<'_>,
        backend: &Backend,
        settings: &config::Terminator,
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

    async fn terms(&self, claim: &Claim<'_>, settings: &config::Terminator) -> Result<Arc<Terms>, Failure> {
        if let Some(grant) = claim.stamped {
            let lifetime = (grant.expires_in_ms > 0).then(|| Duration::from_millis(grant.expires_in_ms));
            return Ok(Arc::new(Terms::new(&grant.proxy_path, &grant.tunnel_target, lifetime)));
        }
        if let Some(source) = &settings.grant_lookup {
            return self.lookup.terms(source, claim.grant_id, Urgency::Waiting).await;
        }
        self.unenforced.call_once(|| {
            tracing::warn!(
                "grant scopes are not enforced: this gateway does not send them, and terminator.grant_lookup is not set"
            );
        });
        let expiry = super::millis_since_epoch(claim.expires_at_ms);
        Ok(Arc::new(Terms::new(&[], &[], expiry.map(|at| at.duration_since(SystemTime::now()).unwrap_or_default()))))
    }

    /// Waits until the grant expires or is revoked. Our gateway ends such work itself when a reload removes a grant.
    pub async fn ended(&self, claim: &Claim<'_>, terms: &Terms, settings: &config::Terminator) -> Failure {
        let expired = || FailureKind::AclDenied.because(format!("authority grant {} expired", claim.grant_id));
        let Some(source) = settings.grant_lookup.as_ref().filter(|_| claim.stamped.is_none()) else {
            match terms.expires {
                Some(at) => sleep_until(at).await,
                None => std::future::pending().await,
            }
            return expired();
        };
        let (mut expires, mut confirmed) = (terms.expires, Instant::now());
        loop {
            let left = expires.map_or(RECHECK, |at| at.saturating_duration_since(Instant::now()));
            sleep(left.min(RECHECK)).await;
            // A grant can be renewed, so even an expiry is asked about first.
            match self.lookup.terms(source, claim.grant_id, Urgency::Background).await {
                Ok(terms) => (expires, confirmed) = (terms.expires, Instant::now()),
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
