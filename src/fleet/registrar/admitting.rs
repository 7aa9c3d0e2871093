//! Which nodes get and keep a session. All of it is decided in memory.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};
use tonic::Status;

use super::pass::Pass;
use super::record::Standing;
use super::refusal::Refusal;
use super::{Registrar, Terms};
use crate::fleet::directory::NodeState;
use crate::fleet::time::between;
use crate::limits::lock;
use crate::policy::Tags;

/// How long a session waits for a renewal beside it, which is how version 0.1.0 of the node renews.
const RENEWAL_PATIENCE: Duration = Duration::from_secs(3);
/// Deadlines that are this close together are told of at once.
const BATCH: Duration = Duration::from_millis(100);
/// A certificate's expiry is rounded up to a second.
const ROUNDING: Duration = Duration::from_secs(1);

/// How a connection stands with the gateway.
pub(super) struct Verdict {
    pub standing: Standing,
    /// Its certificate has expired, so it can do nothing but renew.
    pub must_renew: bool,
}

impl Registrar {
    /// Refuses a connection that may not even renew.
    pub(super) fn judge(&self, pass: &Pass, terms: Terms) -> Result<Verdict, Status> {
        let certified = pass.certified();
        let now = self.now();
        self.change(&pass.identity, |member| {
            let standing = member.standing(&certified.key, now)?;
            // The store may have missed a renewal, but the CA's signature proves it.
            member.record.expires = member.record.expires.max(certified.expires);
            member.check_grace(terms.grace, now)?;
            Ok(Verdict { standing, must_renew: certified.expires <= now })
        })
    }

    /// Lets the node's sessions run for as long as this connection's certificate has left.
    pub(super) fn extend_lease(&self, pass: &Pass, terms: Terms) -> Result<(), Status> {
        // If the clock has been set back, the certificate seems to have more left than it ever had.
        let left = between(self.now(), pass.certified().expires).min(terms.ttl.saturating_add(ROUNDING));
        self.change(&pass.identity, |member| {
            if left > member.lease_left() {
                member.lease_ends = Some(Instant::now() + left);
            }
            Ok(())
        })
    }

    pub async fn await_renewal(&self, pass: &Pass, terms: Terms) {
        if self.judge(pass, terms).is_ok_and(|verdict| verdict.must_renew) {
            // `admit` refuses whoever has not renewed by then.
            let _ = timeout(RENEWAL_PATIENCE, pass.lasts_beyond(self.now())).await;
        }
    }

    /// Whether the connection may start a session.
    pub fn admit(&self, pass: &Pass, terms: Terms) -> Result<(), Status> {
        if self.judge(pass, terms)?.must_renew {
            return Err(Refusal::Expired.of(&pass.identity));
        }
        self.extend_lease(pass, terms)
    }

    /// Whether a session that `admit` has let in may go on.
    pub fn still_admits(&self, pass: &Pass) -> Result<(), Status> {
        let roster = lock(&self.roster);
        let verdict = roster.get(&pass.identity).and_then(|member| {
            member.standing(&pass.certified().key, self.now())?;
            if member.lease_left().is_zero() { Err(Refusal::Expired) } else { Ok(()) }
        });
        verdict.map_err(|refusal| refusal.of(&pass.identity))
    }

    /// Resolves when `still_admits` or `tags` may have a new answer. No join, leave, heartbeat or renewal causes that.
    pub async fn changed(&self) {
        while !lock(&self.roster).take_news() {
            let deadline = lock(&self.roster).first_deadline();
            match deadline {
                Some(deadline) => timeout_at(deadline + BATCH, self.changes.notified()).await.unwrap_or_default(),
                None => self.changes.notified().await,
            }
        }
    }

    /// `None` for an identity that is not enrolled.
    pub fn tags(&self, identity: &str) -> Option<Arc<Tags>> {
        lock(&self.roster).get(identity).ok().map(|member| member.tags.clone())
    }

    pub fn is_healthy(&self, identity: &str) -> bool {
        lock(&self.roster).get(identity).ok().is_none_or(|member| member.state() == NodeState::Online)
    }

    pub fn session_changed(&self, identity: &str, connected: bool) {
        // A client that is not enrolled has no presence.
        let _ = lock(&self.roster).change(identity, |member| member.presence.session_changed(connected));
    }
}
