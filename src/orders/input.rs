//! What the sender of an order does to its job later: passes input, uploads a file, or stops it.

use std::fs::File;
use std::future::poll_fn;
use std::io;
use std::os::unix::fs::FileExt;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio::time::{sleep, timeout};

use super::answer::{ANSWER_TIME, Answer, Taken, Trouble};
use super::courier::Courier;
use super::follow_up::{Action, INPUT_AHEAD, Piece};
use super::refusal::{Ground, Refusal};
use crate::background::briefly;
use crate::flow::{CHUNK, Segment};
use crate::link;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The pause before a request is repeated. Many nodes may have been lost at once, so it varies.
pub(super) fn pause(attempt: u32) -> Duration {
    FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(attempt)).min(LONGEST_PAUSE).mul_f32(0.5 + fastrand::f32())
}

/// A job on one node. Its methods try until the node answers; whoever follows the output knows when to give up.
#[derive(Clone, Copy)]
pub struct Remote<'a> {
    pub courier: &'a Courier,
    pub node: &'a str,
}

impl Remote<'_> {
    /// Has the job stopped, and does not wait for its end.
    pub async fn stop(self) -> Result<(), Refusal> {
        self.insist(Action::Stop, Bytes::new()).await
    }

    /// Passes each piece on once, and in order.
    pub async fn feed(self, pieces: impl Stream<Item = io::Result<Piece>>) -> Result<(), Refusal> {
        let sent = pieces.enumerate().map(move |(number, piece)| self.send(number as u64, piece));
        let mut sent = pin!(sent.buffered(INPUT_AHEAD));
        while let Some(outcome) = sent.next().await {
            outcome?;
        }
        Ok(())
    }

    async fn send(self, number: u64, piece: io::Result<Piece>) -> Result<(), Refusal> {
        let Piece { data, end, size } = piece.map_err(unreadable)?;
        let blake3 = blake3::hash(&data).to_string();
        self.insist(Action::Input { number, blake3, end, size }, data).await
    }

    /// Sends the first `size` bytes of the file. After a lost connection it goes on from where the node is.
    pub async fn upload(self, file: &Arc<File>, size: u64) -> Result<(), Refusal> {
        let mut from = 0;
        let mut attempt = 0;
        while from < size {
            match self.upload_from(file, from, size).await {
                Ok(taken) => from = taken,
                Err(Trouble::Refused(refusal)) if refusal.code != Ground::Busy => return Err(refusal),
                Err(_) => {}
            }
            if from < size {
                sleep(pause(attempt)).await;
                attempt += 1;
            }
        }
        Ok(())
    }

    /// Returns how much of the file the node has.
    async fn upload_from(self, file: &Arc<File>, from: u64, size: u64) -> Result<u64, Trouble> {
        let request = self.courier.follow_up(self.node, Action::Upload { from }, None).await;
        let stream = request.map_err(Trouble::Unsent)?.send(&self.courier.link, self.node).await?;
        tokio::select! {
            sent = send_file(&stream, file, from, size) => sent?,
            // The node answers early if it wants another part of the file, or none.
            _ = stream.dialled() => {}
            failure = link::idled(&stream, Some(4 * ANSWER_TIME)) => return Err(failure.into()),
        }
        let garbled = || Trouble::Refused(Ground::Malformed.because("the node's answer is garbled"));
        let Taken { taken } = Answer::of(stream, &self.courier.link).await?.json().await?.ok_or_else(garbled)?;
        Ok(taken)
    }

    pub(super) async fn ask(self, action: Action, body: Bytes) -> Result<Answer, Trouble> {
        let request = self.courier.follow_up(self.node, action, Some(body)).await.map_err(Trouble::Unsent)?;
        request.ask(&self.courier.link, self.node).await
    }

    async fn insist(self, action: Action, body: Bytes) -> Result<(), Refusal> {
        let mut attempt = 0;
        loop {
            match self.ask(action.clone(), body.clone()).await {
                Ok(mut answer) => {
                    // An answer that is dropped unread counts as cancelled.
                    let _ = timeout(ANSWER_TIME, answer.read()).await;
                    return Ok(());
                }
                Err(Trouble::Refused(refusal)) if refusal.code != Ground::Busy => return Err(refusal),
                Err(_) => sleep(pause(attempt)).await,
            }
            attempt += 1;
        }
    }
}

/// A failure of the stream is left for its answer to report.
async fn send_file(stream: &link::Stream, file: &Arc<File>, mut from: u64, size: u64) -> Result<(), Trouble> {
    while from < size && poll_fn(|cx| stream.poll_room(cx)).await.is_ok() {
        let file = file.clone();
        let mut data = vec![0; (size - from).min(CHUNK as u64) as usize];
        let read = briefly(move || file.read_exact_at(&mut data, from).map(|()| data));
        let data = read.await.map_err(|error| Trouble::Refused(unreadable(error)))?;
        from += data.len() as u64;
        if stream.send(Segment { end: from == size, ..Segment::of(data.into()) }).await.is_err() {
            break;
        }
    }
    Ok(())
}

fn unreadable(error: io::Error) -> Refusal {
    Ground::Broken.because(format_args!("it cannot be read here: {error}"))
}
