//! Signs the orders and follow-ups of one run.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::{Map, Value, json};
use tokio::sync::Mutex;

use super::answer::Request;
use super::follow_up::{Action, FollowUp, REQUEST_HEADER};
use super::keys::SigningKey;
use super::order::{MAX_ORDER_BYTES, Order};
use super::signature::{FOLLOW_UP_NAMESPACE, ORDER_NAMESPACE, SIGNATURE_HEADER};
use crate::background;
use crate::link::Link;

/// Half the window, so that a node's clock may be as far behind as ahead.
const LIFETIME: Duration = Duration::from_secs(300);
/// An order with less time left is signed anew.
const LEAST_LEFT: Duration = Duration::from_secs(120);

/// What all the orders of a run have in common.
pub struct Terms {
    pub id: String,
    pub tool: String,
    pub args: Map<String, Value>,
    pub fleet: Option<String>,
    pub user: Option<String>,
    pub timeout_ms: Option<u64>,
}

pub struct Courier {
    pub(super) link: Arc<Link>,
    terms: Terms,
    /// A node that does not know one is tried with the next.
    keys: Vec<Arc<SigningKey>>,
    /// It signs the follow-ups, and lasts only as long as the run.
    run_key: SigningKey,
    /// By the key's place, and the first of the nodes. A failure is kept too, so that nobody is asked twice.
    signed: Mutex<HashMap<(usize, String), Result<Signed, String>>>,
}

#[derive(Clone)]
struct Signed {
    body: Bytes,
    signature: String,
    caller: Option<String>,
    expires: SystemTime,
}

impl Courier {
    pub fn new(link: Arc<Link>, terms: Terms, keys: Vec<SigningKey>) -> Self {
        let keys = keys.into_iter().map(Arc::new).collect();
        Self { link, terms, keys, run_key: SigningKey::generate(), signed: Mutex::default() }
    }

    /// The job that the run is about: the one that it starts, or the one that it attaches to.
    pub fn job(&self) -> &str {
        let named = self.terms.args.get("job").and_then(Value::as_str);
        named.filter(|_| self.terms.tool.starts_with("job.")).unwrap_or(&self.terms.id)
    }

    /// Signs for `nodes` now, with the first key that can, so that whatever that asks of the user comes first.
    pub async fn prepare(&self, nodes: &[String]) -> Result<(), String> {
        let mut first_failure = None;
        for key in 0..self.keys.len() {
            match self.signed(key, nodes).await {
                Ok(_) => return Ok(()),
                Err(reason) => first_failure = first_failure.or(Some(reason)),
            }
        }
        Err(first_failure.unwrap_or_else(|| "there is no key to sign with".into()))
    }

    pub(super) fn key_count(&self) -> usize {
        self.keys.len()
    }

    /// The order for `nodes`, signed by the key at that place.
    pub(super) async fn order(&self, key: usize, nodes: &[String], query: &str) -> Result<Request, String> {
        let Signed { body, signature, .. } = self.signed(key, nodes).await?;
        let headers = header_map([(SIGNATURE_HEADER, signature)])?;
        Ok(Request { method: Method::POST, path: format!("/orders{query}"), headers, body: Some(body) })
    }

    pub(super) async fn follow_up(&self, node: &str, action: Action, body: Option<Bytes>) -> Result<Request, String> {
        let follow_up = FollowUp { node: node.into(), job: self.job().into(), caller: self.caller().await?, action };
        let json = json!(follow_up).to_string();
        let signature = self.run_key.sign(FOLLOW_UP_NAMESPACE, json.as_bytes())?;
        let headers = header_map([(REQUEST_HEADER, json), (SIGNATURE_HEADER, signature)])?;
        Ok(Request { method: Method::POST, path: "/jobs".into(), headers, body })
    }

    /// `None` on a gateway that is not known to name callers.
    async fn caller(&self) -> Result<Option<String>, String> {
        let session = self.link.up().await.map_err(|failure| failure.reason)?;
        Ok((session.stamps || session.is_aether).then(|| session.topic.clone()))
    }

    async fn signed(&self, key: usize, nodes: &[String]) -> Result<Signed, String> {
        let caller = self.caller().await?;
        let place = (key, nodes.first().cloned().unwrap_or_default());
        let mut all = self.signed.lock().await;
        match all.get(&place) {
            Some(Ok(old)) if old.caller != caller || old.expires < SystemTime::now() + LEAST_LEFT => {}
            Some(outcome) => return outcome.clone(),
            None => {}
        }
        let outcome = self.sign(self.keys[key].clone(), nodes, caller).await;
        all.insert(place, outcome.clone());
        outcome
    }

    async fn sign(&self, key: Arc<SigningKey>, nodes: &[String], caller: Option<String>) -> Result<Signed, String> {
        let expires = SystemTime::now() + LIFETIME;
        let order = Order {
            id: self.terms.id.clone(),
            nodes: nodes.to_vec(),
            expires: humantime::format_rfc3339_seconds(expires).to_string(),
            tool: self.terms.tool.clone(),
            args: self.terms.args.clone(),
            caller: caller.clone(),
            fleet: self.terms.fleet.clone(),
            user: self.terms.user.clone(),
            timeout_ms: self.terms.timeout_ms,
            key: self.run_key.fingerprint(),
        };
        let body = Bytes::from(json!(order).to_string());
        if body.len() > MAX_ORDER_BYTES {
            return Err(format!("the order takes {} bytes, and a node reads up to {MAX_ORDER_BYTES}", body.len()));
        }
        let message = body.clone();
        let signature = background::spawn("signing", move || key.sign(ORDER_NAMESPACE, &message)).await??;
        Ok(Signed { body, signature, caller, expires })
    }
}

fn header_map<const N: usize>(fields: [(HeaderName, String); N]) -> Result<HeaderMap, String> {
    let field = |(name, value): (HeaderName, String)| match HeaderValue::from_bytes(value.as_bytes()) {
        Ok(value) => Ok((name, value)),
        Err(_) => Err(format!("{name} cannot hold {value:?}")),
    };
    fields.into_iter().map(field).collect()
}
