//! The orders that are about other jobs: list, attach, pause, resume and stop.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::json;
use tokio::time::timeout;

use super::admission::Checked;
use super::call::{Call, Halt};
use super::job::Job;
use super::reply::{self, Wanted};
use crate::limits::lock;
use crate::observe::{OrderNote, OrderStage, timestamp};
use crate::orders::{Control, Ground, Listed, Refusal, State};
use crate::wire::unix_ms;

/// Longer than from SIGTERM to SIGKILL, and shorter than a caller waits for an answer.
const STEERING_TIME: Duration = Duration::from_secs(7);

pub async fn list(call: &Call, checked: &Checked, wanted: Wanted, note: &OrderNote) -> Result<(), Halt> {
    if wanted.from.is_some_and(|from| from > 0) {
        return Err(Ground::Conflict.because("a list cannot be taken up in the middle; ask again").into());
    }
    call.shared.report(note, OrderStage::Accepted);
    let jobs = call.settings.store.jobs();
    let visible = jobs.iter().filter(|job| checked.signer.name_for(job, &call.settings.config).is_some());
    let lines: String = visible.map(|job| format!("{}\n", json!(listed(job)))).collect();
    call.stream.carry(call.cost + lines.len());
    reply::whole(call, lines.as_bytes(), &State::Succeeded.into()).await
}

fn listed(job: &Job) -> Listed {
    let start = job.start.clone();
    Listed {
        id: start.id,
        status: job.progress().status,
        signer: start.signer,
        user: start.user,
        context: start.context,
        tool: start.tool,
        summary: start.summary,
        started_at: timestamp(UNIX_EPOCH + Duration::from_millis(start.started_unix_ms.max(0).unsigned_abs())),
    }
}

/// `body` is the order as it was signed.
pub async fn control(
    call: &Call,
    checked: &Checked,
    (control, id): (Control, &str),
    body: &[u8],
    wanted: Wanted,
    note: &mut OrderNote,
) -> Result<(), Halt> {
    id.clone_into(&mut note.job_id);
    // Even one that is refused is spent, or it could be kept for a job that gets this id later.
    let is_first = control == Control::Attach || spend(call, checked, body);
    let job = call.settings.store.job(id);
    let job = job.ok_or_else(|| Ground::NotFound.because(format_args!("the node has no job {id}")))?;
    checked.signer.name_for(&job, &call.settings.config).ok_or_else(|| not_theirs(id))?.clone_into(&mut note.signer);
    note.context.clone_from(&job.start.context);
    let goal = match control {
        Control::Attach => {
            if let Some(key) = &checked.order.key {
                job.add_holder(key, checked.signer.owner.clone());
            }
            call.shared.report(note, OrderStage::Accepted);
            return reply::follow(call, &job, wanted, None).await;
        }
        Control::Pause => State::Paused,
        Control::Resume => State::Running,
        Control::Stop => State::Cancelled,
    };
    check_can_reach(&job, goal)?;
    call.shared.report(note, if is_first { OrderStage::Accepted } else { OrderStage::Repeated });
    if is_first {
        match goal {
            State::Cancelled => stop(&job, &note.signer),
            _ => job.set_paused(goal == State::Paused),
        }
    }
    // The answer is how the job stands, whether or not it has got there.
    if is_first || goal == State::Cancelled {
        let _ = timeout(STEERING_TIME, job.until(|progress| progress.status.state == goal)).await;
    }

    reply::whole(call, &[], &job.progress().status).await
}

pub fn not_theirs(id: &str) -> Refusal {
    Ground::Forbidden.because(format_args!("job {id} belongs to a context without this signer, or to another user"))
}

pub fn stop(job: &Job, signer: &str) {
    job.cut(State::Cancelled.because(format_args!("the job was stopped by {signer}")));
}

fn check_can_reach(job: &Job, goal: State) -> Result<(), Refusal> {
    let state = job.progress().status.state;
    match goal {
        State::Cancelled => Ok(()),
        _ if state.is_over() => Err(Ground::Conflict.because(format_args!("the job is over: {}", state.name()))),
        _ if job.start.tool != "exec" => Err(Ground::Conflict.because("only a program can be paused and resumed")),
        _ => Ok(()),
    }
}

/// Whether this is the order's first use. An old pause must not undo a later resume.
///
/// Memory is enough, since no job runs on after a restart. It also lets a job be stopped on a full disk.
fn spend(call: &Call, checked: &Checked, body: &[u8]) -> bool {
    let now = unix_ms(SystemTime::now());
    let mut spent = lock(&call.shared.spent);
    spent.retain(|_, expires| *expires >= now);
    let order = blake3::Hasher::new().update(checked.signer.owner.signer_key.as_bytes()).update(body).finalize();
    spent.insert(order, checked.expires_unix_ms).is_none()
}
