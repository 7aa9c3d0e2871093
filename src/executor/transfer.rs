//! The jobs that copy a file from the node, and to it.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;

use super::account::Account;
use super::files::{Draft, open_to_read};
use super::job::Job;
use super::output::Output;
use crate::background::briefly;
use crate::orders::{Channel, Download, MAX_EVENT, Piece, Status, Upload};
use crate::policy::JobContext;

/// A sender gives up on a node after a minute.
const QUIET_LIMIT: Duration = Duration::from_secs(120);

/// The file becomes the job's output. So it is read once, and its reader can go on from any place.
pub async fn download(
    job: &Arc<Job>,
    Download { path }: Download,
    context: Arc<JobContext>,
    account: &Arc<Account>,
    mut output: Output,
) -> Result<Status, String> {
    let job = job.clone();
    let copy = move || {
        let cannot_read = |error| format!("cannot read {}: {error}", path.display());
        let mut file = open_to_read(&path, &context.read).map_err(cannot_read)?;
        output.check_room(file.metadata().map_err(cannot_read)?.len())?;
        job.set_under_way();
        let mut buffer = vec![0; MAX_EVENT];
        loop {
            if let Some(status) = job.cut_status() {
                return Ok(status);
            }
            match file.read(&mut buffer).map_err(cannot_read)? {
                0 => return Ok(Status::exited(0)),
                length => output.write(Channel::Stdout, &buffer[..length])?,
            }
        }
    };
    account.act(copy).await
}

pub async fn upload(
    job: &Job,
    upload: Upload,
    context: Arc<JobContext>,
    account: &Arc<Account>,
    mut pieces: mpsc::Receiver<Piece>,
) -> Result<Status, String> {
    let upload = Arc::new(upload);
    let path = upload.path.clone();
    let cannot_write = move |error| format!("cannot write {}: {error}", path.display());
    let create = {
        let (upload, cannot_write) = (upload.clone(), cannot_write.clone());
        move || Draft::create(&upload, &context.write).map_err(cannot_write)
    };
    let mut receiving = Box::new(Receiving { draft: account.act(create).await?, hasher: blake3::Hasher::new() });
    job.set_under_way();
    while receiving.hasher.count() < upload.size {
        let piece = tokio::select! {
            biased;
            status = job.until_cut() => return Ok(status),
            piece = timeout(QUIET_LIMIT, pieces.recv()) => piece.ok().flatten(),
        };
        let piece = piece.ok_or_else(|| format!("the upload has stopped for {} s", QUIET_LIMIT.as_secs()))?;
        receiving = briefly(move || receiving.take(&piece.data)).await.map_err(&cannot_write)?;
    }
    let is_whole = receiving.hasher.count() == upload.size
        && blake3::Hash::from_hex(&upload.blake3).is_ok_and(|digest| digest == receiving.hasher.finalize());
    if !is_whole {
        return Err("what has arrived does not match the order's size and digest, so nothing was written".into());
    }
    account.act(move || receiving.draft.commit().map_err(cannot_write)).await?;
    Ok(Status::exited(0))
}

struct Receiving {
    draft: Draft,
    hasher: blake3::Hasher,
}

impl Receiving {
    fn take(mut self: Box<Self>, data: &[u8]) -> std::io::Result<Box<Self>> {
        self.hasher.update(data);
        self.draft.write(data)?;
        Ok(self)
    }
}
