//! One HTTP request: admitted, judged, timed and reported.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use tokio::time::{Instant, sleep};

use super::authority::Claim;
use super::outgoing::Outgoing;
use super::{Terminator, byte_limit, millis, response};
use crate::config::{self, Backend, BackendKind};
use crate::failure::{Failure, FailureKind};
use crate::limits::{Charge, MAX_HEAD_BYTES, Slot};
use crate::link::{Opening, Stream, idled};
use crate::observe::{HttpEvent, Parties, Surface};
use crate::policy::headers::Stamps;
use crate::policy::{CleanPath, Scopes, select_http};
use crate::wire::{headers, pb};

const STREAM_IDLE: Duration = Duration::from_secs(30);

pub struct Call {
    pub terminator: Arc<Terminator>,
    pub stream: Arc<Stream>,
    pub head: pb::ProxyHttpRequest,
    settings: Arc<config::Terminator>,
    pub stamps: Stamps,
    /// Empty if it comes in chunks.
    pub body: Bytes,
    _held: Charge,
    _depth: Option<Slot>,
}

/// What the audit line needs to know, filled in along the way.
#[derive(Default)]
pub struct Progress {
    pub backend: Option<Arc<Backend>>,
    pub status: Option<u16>,
    pub streamed: bool,
    traceparent: Option<HeaderValue>,
}

pub fn accept(
    terminator: &Arc<Terminator>,
    opening: &Opening,
    settings: Arc<config::Terminator>,
) -> Result<(), Failure> {
    let mut head: pb::ProxyHttpRequest = opening.frame.decode()?;
    head.stamp.take_if(|_| !opening.is_stamped());
    let link = &terminator.context.link;
    let admitted = (terminator.check_in_service())
        .and_then(|()| opening.check_fresh(head.offer.as_ref()))
        .and_then(|()| check_head_size(opening))
        .and_then(|()| terminator.work.admit_request(&terminator.context));
    let call = Box::new(Call {
        stream: Arc::new(link.accept_request(opening, &head, largest_body(&settings))),
        stamps: Stamps::new(std::mem::take(&mut head.headers)),
        body: if head.body_chunked { Bytes::new() } else { opening.frame.data.clone() },
        _held: link.budget.charge(opening.frame.weight()),
        _depth: terminator.context.depths.serve(head.proxy_chain_depth),
        terminator: terminator.clone(),
        settings,
        head,
    });
    match admitted {
        Ok(slot) => drop(tokio::spawn(call.run(slot))),
        Err(failure) => call.finish(&Progress::default(), Err(failure), Duration::ZERO),
    }
    Ok(())
}

/// One of our initiators sends the headers twice, and a byte that is not UTF-8 takes two in the map.
fn check_head_size(opening: &Opening) -> Result<(), Failure> {
    if opening.frame.fields.len() > 4 * MAX_HEAD_BYTES {
        return Err(FailureKind::TooLarge.because(format!("the request's headers are over {MAX_HEAD_BYTES} bytes")));
    }
    Ok(())
}

fn largest_body(settings: &config::Terminator) -> u64 {
    let limits = settings.backends.iter().map(|backend| match &backend.kind {
        BackendKind::Http(http) => http.max_body_bytes,
        BackendKind::Tunnel(_) => 0,
    });
    limits.max().unwrap_or(0)
}

impl Call {
    async fn run(self: Box<Self>, _slot: Slot) {
        let (started, mut progress) = (Instant::now(), Progress::default());
        let outcome = tokio::select! {
            biased;
            outcome = self.serve(&mut progress) => outcome,
            failure = self.stream.failed() => Err(failure),
        };
        self.finish(&progress, outcome, started.elapsed());
    }

    fn finish(&self, progress: &Progress, outcome: Result<(), Failure>, elapsed: Duration) {
        let outcome = self.stream.end(outcome);
        let (response_bytes, streamed_in) = self.stream.totals();
        self.terminator.context.observer.http(&HttpEvent {
            parties: Parties {
                surface: Surface::Terminator,
                caller: self.stamps.caller(),
                target: &self.head.target_topic,
                backend: progress.backend.as_ref().map_or("", |backend| &backend.name),
                grant_id: self.head.authorization.as_ref().map_or("", |authority| &authority.grant_id),
            },
            method: &self.head.method,
            path: &self.head.path,
            traceparent: progress.traceparent.as_ref().map_or(&[], HeaderValue::as_bytes),
            status: progress.status,
            request_bytes: self.body.len() as u64 + streamed_in,
            response_bytes,
            elapsed,
            streamed: progress.streamed,
            failure: outcome.as_ref().err().map(Failure::cause),
        });
    }

    pub fn is_from_ours(&self) -> bool {
        self.head.offer.is_some()
    }

    pub fn stream_idle(&self) -> Duration {
        millis(self.head.stream_idle_timeout_ms).unwrap_or(STREAM_IDLE)
    }

    pub fn max_response_bytes(&self) -> u64 {
        byte_limit(self.head.max_response_body_bytes)
    }

    async fn serve(&self, progress: &mut Progress) -> Result<(), Failure> {
        let caller_headers = match &self.head.offer {
            Some(offer) => headers::from_block(&offer.headers),
            None => headers::from_map(self.stamps.callers_own()),
        }?;
        progress.traceparent = caller_headers.get("traceparent").cloned();
        let path = CleanPath::parse(&self.head.path)?;
        let (backend, http) = select_http(&self.settings.backends, &self.head.backend_name, &self.head.method, &path)?;
        progress.backend = Some(backend.clone());
        let claim = Claim::of_request(&self.head, &self.stamps)?;
        let authority = &self.terminator.authority;
        let terms = authority.admit(&claim, backend, &self.settings).await?;
        let scopes = terms.as_ref().map(|terms| &terms.proxy_path);
        check_scope(scopes, backend, &self.head.method, &path)?;
        let streams = self.head.stream_response_indefinitely;
        let unasked = if streams { backend.idle_timeout.max(self.stream_idle()) } else { backend.idle_timeout };
        let timeout = millis(self.head.timeout_ms).unwrap_or(unasked);
        let exchange = async {
            let mut overdue = std::pin::pin!(self.overdue(timeout));
            let outgoing = Outgoing { call: self, backend, http, caller_headers: &caller_headers, scopes };
            let (answer, connection) = tokio::select! {
                biased;
                answer = outgoing.fetch(&path) => answer?,
                failure = &mut overdue => return Err(failure),
            };
            progress.status = Some(answer.status().as_u16());
            let upgrade = outgoing.upgrade();
            tokio::select! {
                biased;
                outcome = response::relay(self, http, answer, connection, upgrade, progress) => outcome,
                failure = overdue, if !streams => Err(failure),
            }
        };
        match &terms {
            None => exchange.await,
            Some(terms) => tokio::select! {
                outcome = exchange => outcome,
                failure = Box::pin(authority.ended(&claim, terms, &self.settings)) => Err(failure),
            },
        }
    }

    /// The timeout runs from the end of the upload. Until then, the upload only has to keep moving.
    async fn overdue(&self, timeout: Duration) -> Failure {
        if self.head.body_chunked {
            let quiet = if self.is_from_ours() { self.stream_idle() } else { timeout };
            tokio::select! {
                _ = self.stream.received_all() => {}
                failure = Box::pin(idled(&self.stream, Some(quiet))) => return failure,
            }
        }
        sleep(timeout).await;
        FailureKind::Timeout.because(format!("the backend took longer than {}", humantime::format_duration(timeout)))
    }
}

pub fn check_scope(scopes: Option<&Scopes>, backend: &Backend, method: &str, path: &CleanPath) -> Result<(), Failure> {
    if scopes.is_none_or(|scopes| scopes.admits_http(&backend.name, method, path)) {
        return Ok(());
    }
    let wanted = format!("{}::{method} {}", backend.name, path.path());
    Err(FailureKind::AclDenied.because(format!("proxy_path_scope_denied: the grant does not cover {wanted}")))
}
