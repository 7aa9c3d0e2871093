//! What a grant allows.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::UNLIMITED_TIME;
use crate::failure::{Failure, FailureKind};
use crate::limits::{Budget, Charge};
use crate::policy::{CleanPath, Scopes};

/// What a scope takes beside its text, and what one takes whose wildcards need a compiled matcher.
const SCOPE_COST: usize = 512;
const MATCHER_COST: usize = 16 << 10;

#[derive(Debug)]
pub struct Terms {
    proxy_path: Scopes,
    pub tunnel_target: Scopes,
    /// The only principal that a gateway lets use the grant; empty if unknown.
    pub delegate: String,
    pub expires: Option<Instant>,
    _held: Charge,
}

impl Terms {
    /// It fails if the scopes would take more than an eighth of the budget.
    pub fn new(
        proxy_path: &[String],
        tunnel_target: &[String],
        lifetime: Option<Duration>,
        budget: &Arc<Budget>,
    ) -> Result<Self, Failure> {
        let cost = proxy_path.iter().chain(tunnel_target).map(|scope| cost_of(scope)).sum();
        if cost > budget.total() / 8 {
            return Err(FailureKind::Unavailable.because("the grant has too many scopes to hold (limits.buffer_bytes)"));
        }
        Ok(Self {
            proxy_path: Scopes::lenient(proxy_path),
            tunnel_target: Scopes::lenient(tunnel_target),
            delegate: String::new(),
            expires: lifetime.map(|lifetime| Instant::now() + lifetime.min(UNLIMITED_TIME)),
            _held: budget.charge(cost),
        })
    }

    pub fn check_http(&self, backend: &str, method: &str, path: &CleanPath) -> Result<(), Failure> {
        if self.proxy_path.admits_http(backend, method, path) {
            return Ok(());
        }
        let wanted = format!("{backend}::{method} {}", path.path());
        Err(FailureKind::AclDenied.because(format!("proxy_path_scope_denied: the grant does not cover {wanted}")))
    }
}

fn cost_of(scope: &str) -> usize {
    let needs_matcher = |part: &&str| part.trim_end_matches('*').contains(['*', '?', '[', '\\']);
    let matchers = scope.split("::").flat_map(|part| part.split(' ')).filter(needs_matcher).count();
    SCOPE_COST + 2 * scope.len() + matchers * (MATCHER_COST + 64 * scope.len())
}
