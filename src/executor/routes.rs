//! Takes a request from the link, hands it to its route, and reports a refusal.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::json;

use super::admission::{Checked, check_order};
use super::call::{Call, Halt};
use super::job::Job;
use super::reply::{self, Wanted};
use super::shared::{Settings, Shared};
use super::start::start;
use super::{control, follow_ups};
use crate::background::briefly;
use crate::context::{buffers_full, limit_reached, made_way};
use crate::failure::{Cause, Failure};
use crate::limits::Party;
use crate::link::Opening;
use crate::observe::{OrderNote, OrderStage};
use crate::opening::{self, Decoded};
use crate::orders::{Control, Ground, MAX_ORDER_BYTES, Refusal, Task};

/// A request's task, and what every request allocates beside it.
const TASK_COST: usize = 8 << 10;
/// An SDK cannot be slowed, so this much of its upload may have to be held.
const STOCK_UPLOAD: u64 = 10 << 20;
const BACKEND: &str = crate::config::Executor::BACKEND;

pub fn accept(shared: &Arc<Shared>, opening: &Opening, settings: Arc<Settings>) -> Result<(), Failure> {
    let link = &shared.context.link;
    let (Decoded { message: head, cost }, stamps) = opening::request(opening, &shared.known_stamps)?;
    opening.check_fresh()?;
    let headers = opening::callers_headers(&head)?;
    let node = link.up_now()?.topic.clone();
    if !link.make_room_for(stamps.caller(), BACKEND) {
        return Err(buffers_full());
    }
    let inline = if head.body_chunked { Bytes::new() } else { Bytes::copy_from_slice(&opening.frame.data) };
    let call = Arc::new(Call {
        stream: Arc::new(link.accept_request(opening, &head, STOCK_UPLOAD)),
        cost: TASK_COST + 2 * cost + inline.len(),
        caller: stamps.caller().to_owned(),
        shared: shared.clone(),
        settings,
        head,
        headers,
        node,
        inline,
    });
    call.stream.attribute(&call.caller, BACKEND);
    call.stream.carry(call.cost);
    let drain_slot = shared.work.take(usize::MAX);
    tokio::spawn(async move {
        let _until_the_end = drain_slot;
        let outcome = tokio::select! {
            biased;
            outcome = serve(&call) => outcome,
            failure = call.stream.failed() => Err(failure),
        };
        let _ = call.stream.end(outcome);
    });
    Ok(())
}

async fn serve(call: &Arc<Call>) -> Result<(), Failure> {
    let limit = call.shared.context.config.load().limits.max_requests;
    let taken = call.shared.requests.take(Party::new(&call.caller, BACKEND), limit, Arc::downgrade(&call.stream));
    let (_place, displaced) = taken.ok_or_else(|| limit_reached(limit, "requests"))?;
    if let Some(stream) = displaced.and_then(|stream| stream.upgrade()) {
        stream.evict(made_way(limit, "requests"));
    }
    let mut note = OrderNote { caller: call.caller.clone(), ..OrderNote::default() };
    let refusal = match route(call, &mut note).await {
        Ok(()) => return Ok(()),
        Err(Halt::Broken(failure)) => return Err(failure),
        Err(Halt::Refused(refusal)) => refusal,
    };
    // Input that a job is slow to read, or does not want, is no trouble for the operator.
    let is_input = call.head.path == "/jobs" && note.tool == "job.input";
    let is_routine = is_input && matches!(refusal.code, Ground::Busy | Ground::Conflict);
    if !is_routine {
        let cause = Cause { kind: refusal.code.failure_kind().name(), reason: &refusal.error };
        call.shared.report(&note, OrderStage::Refused { status: refusal.code.status(), cause });
    }
    call.answer_json(refusal.code.status(), &refusal).await
}

async fn route(call: &Arc<Call>, note: &mut OrderNote) -> Result<(), Halt> {
    let (path, query) = call.head.path.split_once('?').unwrap_or((&call.head.path, ""));
    match (call.head.method.as_str(), path) {
        ("GET", "/") => Ok(call.answer_json(200, &json!({"node": call.node})).await?),
        ("POST", "/orders") => order(call, wanted(query)?, note).await,
        ("POST", "/jobs") => follow_ups::serve(call, note).await,
        (_, "/orders" | "/jobs") => Err(Ground::WrongMethod.because(format_args!("{path} takes only POST")).into()),
        _ => Err(Ground::NotFound.because("the executor has only GET /, POST /orders and POST /jobs").into()),
    }
}

fn wanted(query: &str) -> Result<Wanted, Refusal> {
    let mut wanted = Wanted::default();
    for term in query.split('&').filter(|term| !term.is_empty()) {
        match term.strip_prefix("from=").map(str::parse) {
            Some(Ok(from)) => wanted.from = Some(from),
            None if term == "detach" => wanted.detach = true,
            _ => return Err(Ground::Malformed.because("the query may have only from=NUMBER and detach")),
        }
    }
    Ok(wanted)
}

/// What is left to do for an order that has been admitted.
enum Next {
    Follow(Arc<Job>),
    List,
    Control(Control, String),
}

async fn order(call: &Arc<Call>, wanted: Wanted, note: &mut OrderNote) -> Result<(), Halt> {
    let body = call.body("the order", MAX_ORDER_BYTES).await?;
    let turn = call.shared.checking.clone().acquire_owned().await;
    // This runs to its end even if the caller leaves, so a job that has been recorded is also started.
    let admitting = {
        let (call, body, mut note) = (call.clone(), body.clone(), note.clone());
        briefly(move || {
            let _until_the_end = turn;
            (admit(&call, &body, wanted, &mut note), note)
        })
    };
    let (admitted, learned) = admitting.await;
    *note = learned;
    let (checked, next) = admitted?;
    match next {
        Next::Follow(job) => reply::follow(call, &job, wanted, checked.order.key.as_deref()).await,
        Next::List => control::list(call, &checked, wanted, note).await,
        Next::Control(control, id) => control::control(call, &checked, (control, &id), &body, wanted, note).await,
    }
}

fn admit(call: &Call, body: &[u8], wanted: Wanted, note: &mut OrderNote) -> Result<(Checked, Next), Refusal> {
    let checked = check_order(call, body, note)?;
    let next = match &checked.task {
        Task::Start(work) => Next::Follow(start(call, &checked, work, wanted, note)?),
        Task::List => Next::List,
        Task::Control(control, id) => Next::Control(*control, id.clone()),
    };
    Ok((checked, next))
}
