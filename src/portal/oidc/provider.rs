//! Keeps a provider's keys fresh, and judges tokens by them.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout, timeout_at};

use super::claims::{Claims, has_audience, user_in};
use super::discovery::Endpoints;
use super::keys::{ALLOWANCE, Flaw, Keys};
use crate::config::Oidc;
use crate::limits::lock;
use crate::policy::{HttpUrl, User};
use crate::portal::fetch;

const REFRESH_INTERVAL: Duration = Duration::from_secs(5 * 60);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// How long keys are used after the first refresh that was due has failed.
const LONGEST_OUTAGE: Duration = Duration::from_secs(3600);
/// Anybody can name an unknown key, so that has the provider asked only this often.
const DEMAND_INTERVAL: Duration = Duration::from_secs(5);
/// How long a request waits for a refresh.
const PATIENCE: Duration = Duration::from_secs(3);
/// Anybody can bring a made-up code too, so only this many are at the provider at once.
const MOST_TRADES: usize = 32;
/// For the tokens whose signature need not be checked again.
const REMEMBERED_BYTES: usize = 2 << 20;
const ENTRY_BYTES: usize = 192;

#[derive(Debug)]
pub enum Rejection {
    Flawed(String),
    /// Nothing can be judged, since the provider cannot be reached.
    NoProvider(String),
}

pub struct Provider {
    pub(super) config: Oidc,
    known: ArcSwapOption<Known>,
    refreshes: watch::Sender<Refreshes>,
    pub(super) trades: Semaphore,
}

/// What one refresh has brought. The tokens that are remembered go with it, so none outlasts its key.
pub(super) struct Known {
    pub endpoints: Endpoints,
    keys: Keys,
    fetched: Instant,
    remembered: Mutex<Remembered>,
}

#[derive(Default)]
struct Remembered {
    /// By the token's digest. With the user are the seconds, since 1970, in which it is valid.
    users: HashMap<blake3::Hash, (Arc<User>, RangeInclusive<u64>)>,
    bytes: usize,
}

struct Refreshes {
    /// One has been asked for, or is running.
    is_pending: bool,
    due: Instant,
    last_demand: Option<Instant>,
    /// Why the last one failed.
    trouble: Option<String>,
}

impl Provider {
    pub fn new(config: Oidc) -> Self {
        let refreshes = Refreshes { is_pending: true, due: Instant::now(), last_demand: None, trouble: None };
        Self {
            config,
            known: ArcSwapOption::empty(),
            refreshes: watch::Sender::new(refreshes),
            trades: Semaphore::new(MOST_TRADES),
        }
    }

    /// For a changed configuration. If that judges tokens as before, the keys serve on, also in an outage.
    pub fn successor(&self, config: Oidc) -> Self {
        let known = self.known.load_full().filter(|_| self.config.names_people_as(&config));
        Self { known: known.into(), ..Self::new(config) }
    }

    /// Runs the refreshes, and never returns.
    pub async fn maintain(&self) {
        let mut refreshes = self.refreshes.subscribe();
        loop {
            let due = refreshes.borrow().due;
            // Either way, it is time.
            let _ = timeout_at(due, refreshes.wait_for(|refreshes| refreshes.is_pending)).await;
            self.refreshes.send_modify(|refreshes| refreshes.is_pending = true);
            let learnt = self.learn().await;
            self.settle(learnt);
        }
    }

    async fn learn(&self) -> Result<(Endpoints, Keys), String> {
        let described = self.read(&self.config.discovery, |json| Endpoints::parse(json, &self.config)).await;
        let endpoints =
            described.or_else(|reason| self.current().map(|known| known.endpoints.clone()).ok_or(reason))?;
        let keys = self.read(&endpoints.keys, Keys::parse).await?;
        Ok((endpoints, keys))
    }

    async fn read<T>(&self, url: &HttpUrl, parse: impl FnOnce(&[u8]) -> Result<T, String>) -> Result<T, String> {
        let body = self.ask(url, fetch::get()).await?;
        parse(&body).map_err(|cause| at_fault(url, &cause))
    }

    pub(super) async fn ask(&self, url: &HttpUrl, request: fetch::Outgoing) -> Result<Bytes, String> {
        match fetch::ask(url, &self.config.proxy, request).await {
            Ok((status, body)) if status.is_success() => Ok(body),
            Ok((status, _)) => Err(at_fault(url, &format!("it answered {status}"))),
            Err(cause) => Err(at_fault(url, &cause)),
        }
    }

    pub(super) fn settle(&self, learnt: Result<(Endpoints, Keys), String>) {
        let trouble = learnt.as_ref().err().cloned();
        let is_news = self.refreshes.borrow().trouble != trouble;
        match learnt {
            Ok((endpoints, keys)) => {
                let count = keys.len();
                let known = Known { endpoints, keys, fetched: Instant::now(), remembered: Mutex::default() };
                let is_first = self.known.swap(Some(Arc::new(known))).is_none();
                if count == 0 {
                    tracing::warn!("the provider lists no key for RS256, PS256, ES256 or EdDSA, so no token holds");
                } else if is_first || is_news {
                    tracing::info!(issuer = self.config.issuer, keys = count, "the portal has its provider's keys");
                }
            }
            Err(reason) if is_news => tracing::warn!(reason, "the portal cannot get its provider's keys"),
            Err(_) => {}
        }
        self.refreshes.send_modify(|refreshes| {
            refreshes.is_pending = false;
            refreshes.due = Instant::now() + if trouble.is_some() { RETRY_INTERVAL } else { REFRESH_INTERVAL };
            refreshes.trouble = trouble;
        });
    }

    /// Has the keys refreshed unless that was demanded lately, and waits a little for a refresh that is running.
    async fn demand(&self) {
        self.refreshes.send_if_modified(|refreshes| {
            let starts =
                !refreshes.is_pending && refreshes.last_demand.is_none_or(|at| at.elapsed() >= DEMAND_INTERVAL);
            if starts {
                refreshes.is_pending = true;
                refreshes.last_demand = Some(Instant::now());
            }
            starts
        });
        let mut refreshes = self.refreshes.subscribe();
        // If it takes longer, the old keys decide.
        let _ = timeout(PATIENCE, refreshes.wait_for(|refreshes| !refreshes.is_pending)).await;
    }

    fn current(&self) -> Option<Arc<Known>> {
        self.known.load_full().filter(|known| known.fetched.elapsed() < REFRESH_INTERVAL + LONGEST_OUTAGE)
    }

    pub(super) async fn known(&self) -> Result<Arc<Known>, Rejection> {
        if let Some(known) = self.current() {
            return Ok(known);
        }
        self.demand().await;
        self.current().ok_or_else(|| {
            let trouble = self.refreshes.borrow().trouble.clone().unwrap_or_else(|| "it has not answered yet".into());
            Rejection::NoProvider(format!("the portal has no keys of its provider: {trouble}"))
        })
    }

    /// The token's claims, and the keys by which they hold.
    pub(super) async fn verify(&self, token: &str, audience: &str) -> Result<(Claims, Arc<Known>), Rejection> {
        let by = |known: Arc<Known>| Ok((known.keys.verify(token, &self.config.issuer, audience)?, known));
        let mut verified = by(self.known().await?);
        if matches!(verified, Err(Flaw::UnknownKey)) {
            self.demand().await;
            verified = by(self.known().await?);
        }
        verified.map_err(|flaw: Flaw| Rejection::Flawed(flaw.reason().to_owned()))
    }

    pub async fn bearer(&self, token: &str) -> Result<Arc<User>, Rejection> {
        let digest = blake3::hash(token.as_bytes());
        if let Some(user) = self.current().and_then(|known| lock(&known.remembered).get(&digest)) {
            return Ok(user);
        }
        let (claims, known) = Box::pin(self.verify(token, &self.config.audience)).await?;
        let user = Arc::new(user_in(&claims, &self.config).map_err(Rejection::Flawed)?);
        let time = |name| claims.get(name).and_then(serde_json::Value::as_f64).unwrap_or(0.0) as u64;
        let valid = time("nbf").saturating_sub(ALLOWANCE)..=time("exp").saturating_add(ALLOWANCE);
        lock(&known.remembered).insert(digest, user.clone(), valid);
        Ok(user)
    }

    /// Whether the token says that it is our provider's and for us. Nothing is checked.
    pub fn is_meant_for_us(&self, token: &str) -> bool {
        jsonwebtoken::dangerous::insecure_decode_claims::<Claims>(token).is_ok_and(|claims| {
            claims.get("iss").is_some_and(|issuer| *issuer == *self.config.issuer)
                && has_audience(&claims, &self.config.audience)
        })
    }
}

impl Remembered {
    fn get(&self, digest: &blake3::Hash) -> Option<Arc<User>> {
        let (user, valid) = self.users.get(digest)?;
        valid.contains(&SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs()).then(|| user.clone())
    }

    fn insert(&mut self, digest: blake3::Hash, user: Arc<User>, valid: RangeInclusive<u64>) {
        if self.bytes > REMEMBERED_BYTES {
            *self = Self::default();
        }
        self.bytes += ENTRY_BYTES + user.weight();
        self.users.insert(digest, (user, valid));
    }
}

/// It leaves out the query, which could hold a key.
pub(super) fn at_fault(url: &HttpUrl, cause: &str) -> String {
    let path = url.path.split('?').next().unwrap_or_default();
    format!("{}{path}: {cause:.512}", url.host.to_str().unwrap_or_default())
}
