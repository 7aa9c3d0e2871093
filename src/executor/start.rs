//! Starts the job of an order, or finds it if the order has been here before. It blocks.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde_json::Map;
use tokio::sync::mpsc;

use super::account::Account;
use super::admission::Checked;
use super::call::Call;
use super::job::{Inlet, InletKind, Job};
use super::record::{FORMAT, Start};
use super::reply::Wanted;
use super::run::{Run, tool_call};
use crate::limits::Slot;
use crate::observe::{OrderNote, OrderStage};
use crate::orders::{Ground, NewJob, Refusal};
use crate::policy::choose_context;
use crate::wire::unix_ms;

/// So many pieces of input wait for a job that is slow to read.
const WAITING_PIECES: usize = 2;

pub fn start(
    call: &Call,
    checked: &Checked,
    work: &NewJob,
    wanted: Wanted,
    note: &mut OrderNote,
) -> Result<Arc<Job>, Refusal> {
    let Checked { order, signer, .. } = checked;
    let (config, store) = (&call.settings.config, &call.settings.store);
    note.summary = work.summary();
    let context = choose_context(&config.contexts, &signer.principals, &work.wish());
    let context = context.map_err(|reason| Ground::Forbidden.because(reason))?;
    note.context.clone_from(&context.name);
    note.signer = context.signer(&signer.principals).unwrap_or_default().to_owned();

    let mut locked = store.lock();
    if let Some(job) = store.job(&order.id) {
        rejoin(&job, checked)?;
        call.shared.report(note, OrderStage::Repeated);
        return Ok(job);
    }
    if wanted.from.is_some() {
        return Err(Ground::NotFound.because(format_args!("the node has no job {}", order.id)));
    }
    check_can_run(call, checked, work)?;
    let slot = take_slot(call)?;
    let account = Account::find(context.user.as_deref()).map_err(|reason| Ground::Broken.because(reason))?;
    locked.prune(config, SystemTime::now());
    let (sender, pieces) = mpsc::channel(WAITING_PIECES);
    let inlet = inlet_kind(work).map(|kind| Inlet { kind, pieces: sender, uploaded: Arc::default() });
    let (job, output) = locked.create(first_line(checked, note), inlet)?;
    drop(locked);

    call.shared.report(note, OrderStage::Accepted);
    let run = Run {
        shared: call.shared.clone(),
        config: config.clone(),
        context: context.clone(),
        account: Arc::new(account),
        job: job.clone(),
        timeout: order.timeout_ms.map_or(context.timeout, |ms| Duration::from_millis(ms).min(context.timeout)),
    };
    run.spawn(work.clone(), output, pieces, slot);
    Ok(job)
}

fn rejoin(job: &Job, Checked { order, signer, expires_unix_ms, .. }: &Checked) -> Result<(), Refusal> {
    // An order that is refused here must not run either, once the other job has been pruned.
    job.ordered_again(*expires_unix_ms);
    if job.owner() != signer.owner || job.start.work != order.work_digest() {
        return Err(Ground::Conflict.because(format_args!(
            "the id {} belongs to a job with another signer, user, tool or arguments; choose a new one",
            order.id
        )));
    }
    if let Some(key) = &order.key {
        job.add_holder(key, signer.owner.clone());
    }
    Ok(())
}

fn check_can_run(call: &Call, checked: &Checked, work: &NewJob) -> Result<(), Refusal> {
    if let NewJob::Call(tool, _) = work {
        tool_call(&call.settings.config, tool, Map::new()).map_err(|reason| Ground::Forbidden.because(reason))?;
    }
    if work.takes_input() && checked.order.key.is_none() {
        return Err(Ground::Malformed.because("an order for a job that takes input must name the key that signs it"));
    }
    Ok(())
}

fn take_slot(call: &Call) -> Result<Slot, Refusal> {
    if call.shared.context.link.is_withdrawn() {
        return Err(Ground::Busy.because("the node is draining, and starts no more jobs"));
    }
    let most = call.settings.config.max_running;
    let full =
        || Ground::Busy.because(format_args!("the node is full: it runs {most} at a time (executor.max_running)"));
    call.shared.running.take(most).ok_or_else(full)
}

fn inlet_kind(work: &NewJob) -> Option<InletKind> {
    match work {
        NewJob::Exec(exec) if exec.tty.is_some() => Some(InletKind::Terminal),
        NewJob::Exec(exec) if exec.stdin => Some(InletKind::Pipe),
        NewJob::Upload(_) => Some(InletKind::Upload),
        _ => None,
    }
}

fn first_line(Checked { order, signer, expires_unix_ms, .. }: &Checked, note: &OrderNote) -> Start {
    Start {
        format: FORMAT,
        id: order.id.clone(),
        signer: note.signer.clone(),
        signer_key: signer.owner.signer_key.clone(),
        user: order.user.clone(),
        caller: note.caller.clone(),
        context: note.context.clone(),
        tool: order.tool.clone(),
        summary: note.summary.clone(),
        work: order.work_digest(),
        key: order.key.clone(),
        expires_unix_ms: *expires_unix_ms,
        started_unix_ms: unix_ms(SystemTime::now()),
    }
}
