//! Asks Aether's admin API for a grant's scopes, which its gateway never sends.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use foldhash::HashMap;
use http::{HeaderValue, Request, StatusCode, header};
use serde::Deserialize;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::collected::Collected;
use super::dial::Server;
use super::pool::Pool;
use super::settings::Settings;
use super::tab::Tab;
use super::terms::Terms;
use super::upload::Upload;
use crate::config;
use crate::failure::{Failure, FailureKind};
use crate::flow::STOCK_CHUNK;
use crate::identity::{off_thread, read_secret};
use crate::limits::{Budget, lock};

const CACHE_TIME: Duration = Duration::from_secs(2);
/// The API allows 10 requests a second.
const SPACING: Duration = Duration::from_millis(125);
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = STOCK_CHUNK;
const MAX_ID: usize = 256;
/// The API answers 404 for any fault of its store as well. Only these words mean that the grant is gone.
const NOT_FOUND: &str = "authority grant not found";

#[derive(Clone, Copy)]
pub enum Urgency {
    /// A caller is waiting.
    Waiting,
    /// A check on running work, which gives way to those.
    Background,
}

/// An answer, and until when it stands.
type Answer = (Instant, Result<Arc<Terms>, Failure>);
/// Whoever holds the lock is asking on behalf of all who wait for it.
type Entry = Arc<tokio::sync::Mutex<Option<Answer>>>;

pub struct GrantLookup {
    pool: Arc<Pool>,
    budget: Arc<Budget>,
    cache: Mutex<HashMap<String, Entry>>,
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
struct ApiError {
    error: String,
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

fn denied(id: &str, why: &str) -> Failure {
    FailureKind::AclDenied.because(format!("authority grant {id} {why}"))
}

impl GrantLookup {
    pub fn new(pool: &Arc<Pool>, budget: &Arc<Budget>) -> Arc<Self> {
        let next_turn = Mutex::new(Instant::now());
        Arc::new(Self { pool: pool.clone(), budget: budget.clone(), cache: Mutex::default(), next_turn })
    }

    pub async fn terms(
        self: &Arc<Self>,
        settings: &Settings,
        source: &config::GrantLookup,
        id: &str,
        urgency: Urgency,
    ) -> Result<Arc<Terms>, Failure> {
        // The id becomes part of a path on an admin API.
        if id.len() > MAX_ID || !id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_:".contains(&byte)) {
            return Err(denied(&id[..id.floor_char_boundary(MAX_ID)], "has an id that cannot be looked up"));
        }
        let entry = self.entry(id);
        let mut answer = entry.lock().await;
        if let Some((_, known)) = answer.as_ref().filter(|(until, _)| *until > Instant::now()) {
            return known.clone();
        }
        sleep_until(self.take_turn(urgency)?).await;
        let asking = Box::pin(self.ask(settings.server(&source.url, &source.tls), source, id));
        let fresh = timeout(TIMEOUT, asking).await.unwrap_or_else(|_| Err(unavailable("no answer in time")));
        let expiry = fresh.as_ref().ok().and_then(|terms| terms.expires);
        let until = Instant::now() + if fresh.is_ok() { CACHE_TIME } else { CACHE_TIME / 2 };
        *answer = Some((expiry.map_or(until, |expiry| expiry.min(until)), fresh.clone()));
        fresh
    }

    fn entry(self: &Arc<Self>, id: &str) -> Entry {
        let mut cache = lock(&self.cache);
        if cache.is_empty() {
            tokio::spawn(self.clone().sweep());
        }
        cache.entry(id.into()).or_default().clone()
    }

    /// Forgets old answers, for as long as there are any.
    async fn sweep(self: Arc<Self>) {
        let is_fresh = |answer: &Option<Answer>| answer.as_ref().is_some_and(|(until, _)| *until > Instant::now());
        loop {
            sleep(CACHE_TIME / 2).await;
            let mut cache = lock(&self.cache);
            cache.retain(|_, entry| {
                Arc::strong_count(entry) > 1 || entry.try_lock().is_ok_and(|answer| is_fresh(&answer))
            });
            cache.shrink_to_fit();
            if cache.is_empty() {
                return;
            }
        }
    }

    fn take_turn(&self, urgency: Urgency) -> Result<Instant, Failure> {
        let mut next_turn = lock(&self.next_turn);
        let now = Instant::now();
        let patience = if matches!(urgency, Urgency::Waiting) { TIMEOUT } else { TIMEOUT / 5 };
        let turn = (*next_turn).max(now);
        if turn > now + patience {
            return Err(unavailable("more grants are in use than its rate limit allows"));
        }
        *next_turn = turn + SPACING;
        Ok(turn)
    }

    async fn ask(&self, server: Server<'_>, source: &config::GrantLookup, id: &str) -> Result<Arc<Terms>, Failure> {
        let secret = source.api_key.clone();
        let key = off_thread(move || secret.as_ref().map(read_secret)).await.transpose().map_err(unavailable)?;
        let bearer = key.map(|key| HeaderValue::from_str(&format!("Bearer {key}"))).transpose().map_err(unavailable)?;
        let build = || {
            let mut request = Request::new(Upload::Whole(Bytes::new()));
            server.address(&mut request, &source.url.host, &format!("/api/v1/acl/authority-grants/{id}"))?;
            if let Some(credentials) = bearer.as_ref().or(source.url.basic_auth.as_ref()) {
                request.headers_mut().insert(header::AUTHORIZATION, credentials.clone());
            }
            Ok(request)
        };
        let tab = Tab::of_process(&self.budget);
        let (response, connection) =
            self.pool.send(server, &tab, true, build).await.map_err(|failure| unavailable(failure.reason))?;
        let status = response.status();
        if !matches!(status, StatusCode::OK | StatusCode::NOT_FOUND) {
            return Err(unavailable(format!("it answered {status}")));
        }
        let mut body = Collected::new(response.into_body(), tab.item(0));
        body.collect(|length| length <= MAX_ANSWER_BYTES).await.map_err(|failure| unavailable(failure.reason))?;
        if body.length() > MAX_ANSWER_BYTES {
            return Err(unavailable(format!("its answer is over {MAX_ANSWER_BYTES} bytes")));
        }
        self.pool.keep(&source.url.endpoint, connection);
        let body = body.into_bytes();
        if status == StatusCode::OK {
            return self.terms_of(serde_json::from_slice(&body).map_err(unavailable)?, id).map(Arc::new);
        }
        Err(match serde_json::from_slice(&body) {
            Ok(ApiError { error }) if error.ends_with(NOT_FOUND) => denied(id, "not found"),
            _ => unavailable(format!("it answered {status}, but not that the grant is unknown")),
        })
    }

    fn terms_of(&self, grant: Grant, id: &str) -> Result<Terms, Failure> {
        if grant.revoked {
            return Err(denied(id, "revoked"));
        }
        let expiry =
            grant.expires_at.map(|at| OffsetDateTime::parse(&at, &Rfc3339)).transpose().map_err(unavailable)?;
        let lifetime = expiry.map(|at| SystemTime::from(at).duration_since(SystemTime::now()));
        let lifetime = lifetime.transpose().map_err(|_| denied(id, "expired"))?;
        let patterns = |kind: &str| -> Vec<String> {
            let scopes = grant.resource_scope.iter().flatten().filter(|scope| scope.resource_type == kind);
            scopes.flat_map(|scope| scope.patterns.iter().flatten().cloned()).collect()
        };
        let mut terms = Terms::new(&patterns("proxy_path"), &patterns("tunnel_target"), lifetime, &self.budget)?;
        terms.delegate = grant.delegate.map(|delegate| delegate.principal_id).unwrap_or_default();
        Ok(terms)
    }
}
