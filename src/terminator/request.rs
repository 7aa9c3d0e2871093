//! One HTTP request: admitted, judged, timed and reported.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use tokio::time::{Instant, sleep};

use super::admission::{check_arrival, check_room};
use super::authority::Claim;
use super::call::Call;
use super::outgoing::Outgoing;
use super::response;
use super::settings::Settings;
use super::shared::Shared;
use super::tab::{Tab, cost_of};
use crate::config::Backend;
use crate::context::Work;
use crate::failure::{Failure, FailureKind};
use crate::limits::Party;
use crate::link::{Opening, idled};
use crate::observe::{HttpEvent, Parties, Surface};
use crate::opening::{self, Decoded, millis};
use crate::policy::CleanPath;

/// A request's task, and what every request allocates beside it.
const TASK_COST: usize = 4 << 10;

/// What the audit line needs to know, filled in along the way.
#[derive(Default)]
struct Progress {
    backend: Option<Arc<Backend>>,
    status: Option<u16>,
    streamed: bool,
    traceparent: Option<HeaderValue>,
}

pub fn accept(shared: &Arc<Shared>, work: &Work, opening: &Opening, settings: Arc<Settings>) -> Result<(), Failure> {
    let context = &shared.context;
    let (Decoded { message: head, cost }, stamps) = opening::request(opening, &shared.known_stamps)?;
    let admitted = check_arrival(context, opening);
    let stream = Arc::new(context.link.accept_request(opening, &head, settings.config.backends.largest_body()));
    let call = Box::new(Call {
        tab: Tab::of_exchange(&context.link.budget, &stream),
        body: if head.body_chunked { Bytes::new() } else { Bytes::copy_from_slice(&opening.frame.data) },
        shared: shared.clone(),
        stream,
        settings,
        head,
        stamps,
    });
    let admitted = admitted.and_then(|()| check_room(&context.link.budget, &call.stream, || identify(&call)));
    if let Err(failure) = admitted {
        finish(&call, &Progress::default(), Err(failure), Duration::ZERO);
        return Ok(());
    }
    let held = call.tab.item(TASK_COST + cost + call.body.len());
    let counted = work.requests.take(usize::MAX);
    let depth = context.depths.serve(call.head.proxy_chain_depth);
    tokio::spawn(async move {
        let _until_the_end = (held, counted, depth);
        let started = Instant::now();
        let mut progress = Progress::default();
        let outcome = tokio::select! {
            biased;
            outcome = serve(&call, &mut progress) => outcome,
            failure = call.stream.failed() => Err(failure),
        };
        finish(&call, &progress, outcome, started.elapsed());
    });
    Ok(())
}

fn identify(call: &Call) -> Option<(Claim<'_>, &Backend)> {
    let head = &call.head;
    let path = CleanPath::parse(&head.path).ok()?;
    let (backend, _) = call.settings.config.backends.select_http(&head.backend_name, &head.method, &path).ok()?;
    Some((Claim::of_request(head, &call.stamps).ok()?, backend))
}

fn finish(call: &Call, progress: &Progress, outcome: Result<(), Failure>, elapsed: Duration) {
    let outcome = call.stream.end(outcome);
    let (response_bytes, streamed_in) = call.stream.totals();
    call.shared.context.observer.http(&HttpEvent {
        parties: Parties {
            surface: Surface::Terminator,
            caller: call.stamps.caller(),
            target: &call.head.target_topic,
            backend: progress.backend.as_ref().map_or("", |backend| &backend.name),
            grant_id: call.head.authorization.as_ref().map_or("", |authority| &authority.grant_id),
            person: None,
        },
        method: &call.head.method,
        path: &call.head.path,
        traceparent: progress.traceparent.as_ref().map_or(&[], HeaderValue::as_bytes),
        status: progress.status,
        request_bytes: call.body.len() as u64 + streamed_in,
        response_bytes,
        elapsed,
        streamed: progress.streamed,
        failure: outcome.as_ref().err().map(Failure::cause),
    });
}

async fn serve(call: &Call, progress: &mut Progress) -> Result<(), Failure> {
    let Call { shared, settings, head, stream, .. } = call;
    let caller_headers = opening::callers_headers(head)?;
    let mut held = call.tab.item(0);
    held.try_set(cost_of(&caller_headers) + head.path.len())?;
    progress.traceparent = caller_headers.get("traceparent").cloned();
    let path = CleanPath::parse(&head.path)?;
    let (backend, http) = settings.config.backends.select_http(&head.backend_name, &head.method, &path)?;
    progress.backend = Some(backend.clone());
    let claim = Claim::of_request(head, &call.stamps)?;
    stream.attribute(claim.holder(), &backend.name);
    let terms = shared.authority.admit(&claim, backend, settings).await?;
    if let Some(terms) = &terms {
        terms.check_http(&backend.name, &head.method, &path)?;
    }
    let outgoing = Outgoing::new(call, backend, http, &caller_headers, terms.as_deref())?;
    let limit = shared.context.config.load().limits.max_requests;
    let _place = shared.admission.request(Party::new(claim.holder(), &backend.name), limit, stream)?;
    tokio::select! {
        biased;
        outcome = exchange(&outgoing, &path, progress) => outcome,
        failure = shared.authority.ended(&claim, terms.as_deref(), settings) => Err(failure),
    }
}

async fn exchange(outgoing: &Outgoing<'_>, path: &CleanPath<'_>, progress: &mut Progress) -> Result<(), Failure> {
    let call = outgoing.call;
    let streams = call.head.stream_response_indefinitely;
    let idle = outgoing.backend.idle_timeout;
    let unasked = if streams { idle.max(call.stream_idle()) } else { idle };
    let mut overdue = std::pin::pin!(overdue(call, millis(call.head.timeout_ms).unwrap_or(unasked)));
    let (answer, connection) = tokio::select! {
        biased;
        answer = outgoing.fetch(path) => answer?,
        failure = &mut overdue => return Err(failure),
    };
    progress.status = Some(answer.status().as_u16());
    outgoing.advise(answer.status());
    tokio::select! {
        biased;
        outcome = response::relay(outgoing, answer, connection, &mut progress.streamed) => outcome,
        failure = overdue, if !streams => Err(failure),
    }
}

/// The timeout runs from the end of the upload. Until then, the upload only has to keep moving.
async fn overdue(call: &Call, timeout: Duration) -> Failure {
    if call.head.body_chunked {
        let quiet = if call.is_from_ours() { call.stream_idle() } else { timeout };
        tokio::select! {
            _ = call.stream.received_all() => {}
            failure = Box::pin(idled(&call.stream, Some(quiet))) => return failure,
        }
    }
    sleep(timeout).await;
    FailureKind::Timeout.because(format!("the backend took longer than {}", humantime::format_duration(timeout)))
}
