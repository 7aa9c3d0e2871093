//! `POST /jobs`: what the key that an order has named may do to its job.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::admission::{Signer, check_caller};
use super::call::{Call, Halt};
use super::control::{not_theirs, stop};
use super::job::{Holder, Inlet, InletKind, Job};
use super::reply::{self, Wanted};
use crate::background::briefly;
use crate::limits::lock;
use crate::observe::{OrderNote, OrderStage};
use crate::orders::{
    Action, FOLLOW_UP_NAMESPACE, FollowUp, Ground, INPUT_AHEAD, MAX_INPUT, Piece, REQUEST_HEADER, Refusal,
    SIGNATURE_HEADER, Signature, Taken,
};

const MAX_REQUEST: usize = 4 << 10;
/// How long a piece waits for those before it, and for the job to read. Its sender then tries again.
const TURN_TIME: Duration = Duration::from_secs(6);
const QUIET_LIMIT: Duration = Duration::from_secs(30);

pub async fn serve(call: &Call, note: &mut OrderNote) -> Result<(), Halt> {
    let (action, job, holder) = admit(call, note).await?;
    match action {
        Action::Attach { from } => {
            call.shared.report(note, OrderStage::Accepted);
            reply::follow(call, &job, Wanted { from: Some(from), detach: false }, Some(&holder.key)).await
        }
        Action::Stop => {
            call.shared.report(note, OrderStage::Accepted);
            stop(&job, &note.signer);
            Ok(call.answer_json(200, &job.progress().status).await?)
        }
        Action::Input { number, blake3, end, size } => {
            let data = call.body("a piece of input", MAX_INPUT).await?;
            if blake3::Hash::from_hex(&blake3).ok() != Some(blake3::hash(&data)) {
                return Err(Ground::Forbidden.because("the input is not what was signed").into());
            }
            let taken = pass_input(&job, &holder, number, Piece { data, end, size }).await?;
            Ok(call.answer_json(200, &Taken { taken }).await?)
        }
        Action::Upload { from } => {
            let taken = pass_upload(call, &job, &holder, from).await?;
            Ok(call.answer_json(200, &Taken { taken }).await?)
        }
    }
}

async fn admit(call: &Call, note: &mut OrderNote) -> Result<(Action, Arc<Job>, Arc<Holder>), Refusal> {
    let signature = Signature::decode(call.header(&SIGNATURE_HEADER))?;
    let request = call.header(&REQUEST_HEADER);
    if request.len() > MAX_REQUEST {
        return Err(Ground::TooLarge.because(format_args!("X-Request is too large: it may have {MAX_REQUEST} bytes")));
    }
    let FollowUp { node, job: id, caller, action } = FollowUp::parse(request)?;
    note.job_id.clone_from(&id);
    note.tool = tool_of(&action).to_owned();
    // A stranger does not learn which jobs there are.
    let unknown = || Ground::UnknownSigner.because(format_args!("no order for a job {id:.128} has named this key"));
    let job = call.settings.store.job(&id).ok_or_else(unknown)?;
    let holder = job.holder(&signature.fingerprint()).ok_or_else(unknown)?;
    signature.verify(FOLLOW_UP_NAMESPACE, request)?;
    note.context.clone_from(&job.start.context);
    note.user.clone_from(&holder.owner.user);
    if node != call.node {
        return Err(Ground::Forbidden.because(format_args!("the request is not for {}", call.node)));
    }
    check_caller(call, caller.as_deref())?;
    // The key has no more authority than its signer has now.
    let (config, owner) = (call.settings.config.clone(), holder.owner.clone());
    let signer = briefly(move || Signer::look_up(&config, owner)).await?;
    signer.name_for(&job, &call.settings.config).ok_or_else(|| not_theirs(&id))?.clone_into(&mut note.signer);
    Ok((action, job, holder))
}

fn tool_of(action: &Action) -> &'static str {
    match action {
        Action::Attach { .. } => "job.attach",
        Action::Stop => "job.stop",
        Action::Input { .. } => "job.input",
        Action::Upload { .. } => "job.upload",
    }
}

/// A pipe is one stream, which only the run that started it can go on with. The rest belong to their signer.
fn inlet_for(job: &Job, holder: &Holder, kinds: &[InletKind]) -> Result<Inlet, Refusal> {
    let inlet = job.inlet().filter(|inlet| kinds.contains(&inlet.kind)).ok_or_else(takes_no_input)?;
    match inlet.kind {
        InletKind::Pipe if !job.was_started_by(&holder.key) => {
            Err(Ground::Forbidden.because("only the run that started the job can pass it standard input"))
        }
        _ if holder.owner != job.owner() => {
            Err(Ground::Forbidden.because("only the job's own signer can pass it input"))
        }
        _ => Ok(inlet),
    }
}

fn takes_no_input() -> Refusal {
    Ground::Conflict.because("the job takes no such input, or no more of it")
}

/// Returns how many pieces the job has had. One that it has had already is passed over.
async fn pass_input(job: &Job, holder: &Holder, number: u64, piece: Piece) -> Result<u64, Refusal> {
    let had = *holder.pieces.borrow();
    if number < had {
        return Ok(had);
    }
    let inlet = inlet_for(job, holder, &[InletKind::Pipe, InletKind::Terminal])?;
    if number - had >= INPUT_AHEAD as u64 {
        return Err(Ground::Forbidden.because(format_args!("piece {had} of the input has never arrived")));
    }
    let turn = async {
        let _ = holder.pieces.subscribe().wait_for(|&had| had >= number).await;
        inlet.pieces.reserve().await.map_err(|_| takes_no_input())
    };
    let late = |_| Ground::Busy.because("the job has not read the input before this piece yet");
    let place = timeout(TURN_TIME, turn).await.map_err(late)??;
    holder.pieces.send_if_modified(|had| {
        let is_next = *had == number;
        if is_next {
            place.send(piece);
            *had += 1;
        }
        is_next
    });
    Ok(*holder.pieces.borrow())
}

/// Returns how many bytes the job has had. It takes only those that come next.
async fn pass_upload(call: &Call, job: &Job, holder: &Holder, mut position: u64) -> Result<u64, Halt> {
    let inlet = inlet_for(job, holder, &[InletKind::Upload])?;
    call.invite();
    let mut is_last = false;
    while !is_last && *lock(&inlet.uploaded) == position {
        let quiet = |_| Ground::Busy.because("the upload has stopped; send the rest in a new request");
        let segment = timeout(QUIET_LIMIT, call.next_segment()).await.map_err(quiet)??;
        is_last = segment.end;
        if segment.data.is_empty() {
            continue;
        }
        let place = inlet.pieces.reserve().await.map_err(|_| takes_no_input())?;
        let mut uploaded = lock(&inlet.uploaded);
        if *uploaded != position {
            break;
        }
        position += segment.data.len() as u64;
        *uploaded = position;
        place.send(Piece { data: segment.data, ..Piece::default() });
    }
    Ok(*lock(&inlet.uploaded))
}
