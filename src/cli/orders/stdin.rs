//! Standard input, for any number of jobs. It is read no faster than the quickest of them takes it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::{Stream, stream};
use signal_hook::consts::{SIGINT, SIGTERM};
use tokio::io::AsyncReadExt;
use tokio::sync::Mutex;

use crate::cli::process::note_signal;
use crate::orders::{MAX_INPUT, Piece};

pub struct Stdin {
    source: Mutex<Source>,
    /// All that has been read, for the jobs that are behind. One job alone needs none.
    copy: Option<File>,
    length: AtomicU64,
    /// The signals that end this command, as their handlers note them. Other ways to hear of one may come too late.
    signals: [Arc<AtomicBool>; 2],
}

enum Source {
    Open(tokio::io::Stdin),
    Ended,
    Failed(String),
}

impl Stdin {
    pub fn new(jobs: usize) -> Result<Self, String> {
        let copy = (jobs > 1).then(tempfile::tempfile).transpose();
        let copy = copy.map_err(|error| format!("cannot make a temporary file for standard input: {error}"))?;
        let signals = [SIGINT, SIGTERM].map(note_signal);
        Ok(Self { source: Mutex::new(Source::Open(tokio::io::stdin())), copy, length: 0.into(), signals })
    }

    /// All of it, from its start. Only its true end gives a piece that says so.
    pub fn pieces(&self) -> impl Stream<Item = io::Result<Piece>> {
        stream::try_unfold(Some(0), async |position| {
            let Some(position) = position else { return Ok(None) };
            let data = self.read_at(position).await?;
            // Ctrl-C also ends whatever writes to us, and the job must not take that for the end of its input.
            if self.signals.iter().any(|has_come| has_come.load(Relaxed)) {
                return Ok(None);
            }
            let end = data.is_empty();
            let next = (!end).then_some(position + data.len() as u64);
            Ok(Some((Piece { data, end, size: None }, next)))
        })
    }

    async fn read_at(&self, position: u64) -> io::Result<Bytes> {
        if let Some(data) = self.read_copy(position)? {
            return Ok(data);
        }
        let mut source = self.source.lock().await;
        if let Some(data) = self.read_copy(position)? {
            return Ok(data);
        }
        let read = match &mut *source {
            Source::Open(stdin) => self.read_more(stdin, position).await,
            Source::Ended => return Ok(Bytes::new()),
            Source::Failed(reason) => return Err(io::Error::other(reason.clone())),
        };
        match &read {
            Ok(data) if data.is_empty() => *source = Source::Ended,
            Ok(_) => {}
            Err(error) => *source = Source::Failed(error.to_string()),
        }
        read
    }

    async fn read_more(&self, stdin: &mut tokio::io::Stdin, position: u64) -> io::Result<Bytes> {
        let mut data = Vec::with_capacity(MAX_INPUT);
        stdin.take(MAX_INPUT as u64).read_buf(&mut data).await?;
        data.shrink_to_fit();
        if let Some(copy) = &self.copy {
            copy.write_all_at(&data, position)?;
        }
        self.length.store(position + data.len() as u64, Relaxed);
        Ok(data.into())
    }

    fn read_copy(&self, position: u64) -> io::Result<Option<Bytes>> {
        let behind = self.length.load(Relaxed) - position;
        let Some(copy) = self.copy.as_ref().filter(|_| behind > 0) else { return Ok(None) };
        let mut data = vec![0; behind.min(MAX_INPUT as u64) as usize];
        copy.read_exact_at(&mut data, position)?;
        Ok(Some(data.into()))
    }
}
