//! Answers that are events: a job's output as it grows, and then its end.

use std::fs::File;
use std::future::poll_fn;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use tokio::time::timeout;

use super::call::{Call, Halt};
use super::job::Job;
use crate::background::briefly;
use crate::failure::{Failure, FailureKind};
use crate::flow::{CHUNK, Segment};
use crate::orders::{Channel, Ground, MAX_EVENT, STARTED_HEADER, Status, WAIT, end_event, event_head};

const QUIET_TIME: Duration = Duration::from_secs(10);

/// How the caller wants to be answered. Nothing here needs a signature.
#[derive(Clone, Copy, Default)]
pub struct Wanted {
    /// Go on from this place in the output. Such a request never starts a job.
    pub from: Option<u64>,
    /// End as soon as the job is under way.
    pub detach: bool,
}

/// `key` is the one for follow-ups that the caller's order names.
pub async fn follow(call: &Call, job: &Job, wanted: Wanted, key: Option<&str>) -> Result<(), Halt> {
    let from = wanted.from.unwrap_or(0);
    let stored = job.progress().output_bytes;
    if from > stored {
        return Err(Ground::Conflict.because(format_args!("the job's output does not reach to {from}")).into());
    }
    // A caller that comes back after a failed read must be told, or it would come back for ever.
    if wanted.from.is_some() && from < stored {
        read(job, &mut None, from, stored).await.map_err(|error| Ground::Broken.because(unreadable(&error)))?;
    }
    let mut headers = HeaderMap::new();
    if key.is_some_and(|key| job.was_started_by(key)) {
        headers.insert(STARTED_HEADER, HeaderValue::from_static("true"));
    }
    call.begin_events(headers)?;
    if wanted.from.is_some() {
        call.send(Segment::of(Bytes::from_static(WAIT))).await?;
    }
    let status = if wanted.detach {
        while_waiting(call, job.until(|progress| progress.is_under_way)).await?
    } else {
        send_output(call, job, from).await?
    };
    Ok(call.send(Segment::last(end_event(&status))).await?)
}

/// An answer with no job behind it.
pub async fn whole(call: &Call, output: &[u8], status: &Status) -> Result<(), Halt> {
    call.begin_events(HeaderMap::new())?;
    for part in output.chunks(MAX_EVENT) {
        call.send(Segment::of([event_head(Channel::Stdout, part.len()).as_bytes(), part].concat().into())).await?;
    }
    Ok(call.send(Segment::last(end_event(status))).await?)
}

/// Says `wait` now and then, until `work` is done.
async fn while_waiting<T>(call: &Call, work: impl Future<Output = T>) -> Result<T, Failure> {
    let mut work = std::pin::pin!(work);
    loop {
        match timeout(QUIET_TIME, &mut work).await {
            Ok(done) => return Ok(done),
            Err(_) => call.send(Segment::of(Bytes::from_static(WAIT))).await?,
        }
    }
}

/// The file is read no faster than the caller takes it.
async fn send_output(call: &Call, job: &Job, mut position: u64) -> Result<Status, Failure> {
    let mut file = None;
    let reader = job.readers.join(position);
    loop {
        reader.move_to(position);
        while_waiting(call, job.until(|progress| progress.output_bytes > position)).await?;
        let progress = job.progress();
        if progress.output_bytes <= position {
            return Ok(progress.status);
        }
        poll_fn(|cx| call.stream.poll_room(cx)).await?;
        let data = read(job, &mut file, position, progress.output_bytes).await;
        let data = data.map_err(|error| FailureKind::UpstreamReset.because(unreadable(&error)))?;
        position += data.len() as u64;
        call.send(Segment::of(data)).await?;
    }
}

fn unreadable(error: &io::Error) -> String {
    format!("the job's stored output cannot be read: {error}")
}

/// One frame's worth. The file stays open, so its reader gets all of it even if the job is pruned meanwhile.
async fn read(job: &Job, opened: &mut Option<Arc<File>>, position: u64, end: u64) -> io::Result<Bytes> {
    let file = match opened {
        Some(file) => file.clone(),
        None => {
            let path = job.record.output.clone();
            opened.insert(Arc::new(briefly(|| File::open(path)).await?)).clone()
        }
    };
    let mut data = vec![0; (end - position).min(CHUNK as u64) as usize];
    briefly(move || file.read_exact_at(&mut data, position).map(|()| data.into())).await
}
