//! Asks Aether's admin API for a grant's scopes, which its gateway never sends.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use foldhash::HashMap;
use http::{HeaderValue, Request, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use serde::Deserialize;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;
use tokio::time::{Instant, sleep_until, timeout};

use super::authority::Terms;
use super::connection::Upload;
use super::pool::Pool;
use crate::config;
use crate::failure::{Failure, FailureKind};
use crate::limits::lock;

const CACHE_TIME: Duration = Duration::from_secs(2);
/// The API allows 10 requests a second.
const SPACING: Duration = Duration::from_millis(125);
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
pub enum Urgency {
    /// A caller is waiting.
    Waiting,
    /// A check on running work, which gives way to those.
    Background,
}

type Answer = (Instant, Result<Arc<Terms>, Failure>);

pub struct GrantLookup {
    pool: Arc<Pool>,
    /// Whoever holds an entry's lock is asking on behalf of all who wait for it.
    cache: Mutex<HashMap<String, Arc<tokio::sync::Mutex<Option<Answer>>>>>,
    next_turn: Mutex<Instant>,
}

/// `revoked` is required, so that some other JSON is not taken for a grant without limits.
#[derive(Deserialize)]
struct Grant {
    revoked: bool,
    expires_at: Option<String>,
    delegate: Option<Principal>,
    resource_scope: Option<Vec<ResourceScope>>,
}

#[derive(Deserialize)]
struct Principal {
    principal_id: String,
}

#[derive(Deserialize)]
struct ResourceScope {
    resource_type: String,
    patterns: Option<Vec<String>>,
}

fn unavailable(cause: impl std::fmt::Display) -> Failure {
    FailureKind::Unavailable
        .because(format!("the grant's scopes cannot be looked up (terminator.grant_lookup): {cause}"))
}

impl GrantLookup {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self { pool, cache: Mutex::default(), next_turn: Mutex::new(Instant::now()) }
    }

    pub async fn terms(&self, source: &config::GrantLookup, id: &str, urgency: Urgency) -> Result<Arc<Terms>, Failure> {
        let entry = self.entry(id);
        let mut answer = entry.lock().await;
        if let Some((_, known)) = answer.as_ref().filter(|(until, _)| *until > Instant::now()) {
            return known.clone();
        }
        sleep_until(self.take_turn(urgency)?).await;
        let fresh =
            timeout(TIMEOUT, self.ask(source, id)).await.unwrap_or_else(|_| Err(unavailable("no answer in time")));
        let expiry = fresh.as_ref().ok().and_then(|terms| terms.expires);
        let until = Instant::now() + if fresh.is_ok() { CACHE_TIME } else { CACHE_TIME / 2 };
        *answer = Some((expiry.map_or(until, |expiry| expiry.min(until)), fresh.clone()));
        fresh
    }

    fn entry(&self, id: &str) -> Arc<tokio::sync::Mutex<Option<Answer>>> {
        let mut cache = lock(&self.cache);
        if cache.len() == cache.capacity() {
            let is_fresh = |answer: &Option<Answer>| answer.as_ref().is_some_and(|(until, _)| *until > Instant::now());
            cache.retain(|_, entry| {
                Arc::strong_count(entry) > 1 || entry.try_lock().is_ok_and(|answer| is_fresh(&answer))
            });
        }
        cache.entry(id.into()).or_default().clone()
    }

    fn take_turn(&self, urgency: Urgency) -> Result<Instant, Failure> {
        let (mut next_turn, now) = (lock(&self.next_turn), Instant::now());
        let patience = if matches!(urgency, Urgency::Waiting) { TIMEOUT } else { TIMEOUT / 5 };
        let turn = (*next_turn).max(now);
        if turn > now + patience {
            return Err(unavailable("more grants are in use than its rate limit allows"));
        }
        *next_turn = turn + SPACING;
        Ok(turn)
    }

    async fn ask(&self, source: &config::GrantLookup, id: &str) -> Result<Arc<Terms>, Failure> {
        let denied = |why: &str| FailureKind::AclDenied.because(format!("authority grant {id} {why}"));
        // The id becomes part of a path on an admin API.
        if !id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_:".contains(&byte)) {
            return Err(denied("has an id that cannot be looked up"));
        }
        let key = source.api_key.as_ref().map(crate::identity::read_secret).transpose().map_err(unavailable)?;
        let bearer = key.map(|key| HeaderValue::from_str(&format!("Bearer {key}"))).transpose().map_err(unavailable)?;
        let build = || {
            let mut request = Request::get(format!("{}/api/v1/acl/authority-grants/{id}", source.url.path));
            if let Some(credentials) = bearer.as_ref().or(source.url.basic_auth.as_ref()) {
                request = request.header(header::AUTHORIZATION, credentials);
            }
            request.header(header::HOST, &source.url.host).body(Upload::Whole(Bytes::new())).map_err(unavailable)
        };
        let (response, connection) =
            self.pool.send(&source.url, true, build).await.map_err(|failure| unavailable(failure.reason))?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND => return Err(denied("not found")),
            status => return Err(unavailable(format!("it answered {status}"))),
        }
        let body = Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await.map_err(unavailable)?;
        self.pool.keep(&source.url, connection);
        let grant: Grant = serde_json::from_slice(&body.to_bytes()).map_err(unavailable)?;
        let expiry =
            grant.expires_at.map(|at| OffsetDateTime::parse(&at, &Rfc3339)).transpose().map_err(unavailable)?;
        let lifetime = expiry.map(|at| SystemTime::from(at).duration_since(SystemTime::now()));
        if grant.revoked {
            return Err(denied("revoked"));
        }
        let patterns = |kind: &str| -> Vec<String> {
            let scopes = grant.resource_scope.iter().flatten().filter(|scope| scope.resource_type == kind);
            scopes.flat_map(|scope| scope.patterns.iter().flatten().cloned()).collect()
        };
        let lifetime = lifetime.transpose().map_err(|_| denied("expired"))?;
        let terms = Terms::new(&patterns("proxy_path"), &patterns("tunnel_target"), lifetime);
        Ok(Arc::new(Terms {
            delegate: grant.delegate.map(|delegate| delegate.principal_id).unwrap_or_default(),
            ..terms
        }))
    }
}
