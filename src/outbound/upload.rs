//! A request's body, streamed to the terminator.
//!
//! Its start is kept until the terminator has reached its backend, so that it can go to another instance instead.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::account::Held;
use super::body::RequestBody;
use crate::exchange::Stage;
use crate::failure::{Failure, FailureKind};
use crate::flow::Segment;
use crate::link::body::send_of_body;
use crate::link::{Stream, idled};

/// With this much kept, no more is read until the terminator has connected. It is all that an exchange may send
/// before it has heard from its peer, so one that never says is not waited for any longer.
pub const MOST_KEPT: usize = 512 << 10;
/// The same, while memory is short.
pub const LEAST_KEPT: usize = 16 << 10;

/// A terminator invites a body within 1 s of connecting, and gives a dial 10 s.
const INVITING_TIME: Duration = Duration::from_secs(2);
const CONNECTING_TIME: Duration = Duration::from_secs(11);

pub struct Upload(State);

enum State {
    Ready(Box<Sender>),
    Running(JoinHandle<Option<Box<Sender>>>),
    /// It has run on this exchange, and can run on another if it has kept what it read.
    Done(Option<Box<Sender>>),
}

struct Sender {
    body: RequestBody,
    kept: Option<Kept>,
    idle: Duration,
}

/// A copy of all that has been read so far.
pub struct Kept {
    data: Vec<u8>,
    /// Set with the body's end.
    trailers: Option<Bytes>,
    most: usize,
    held: Held,
}

impl Kept {
    pub fn new(most: usize, held: Held) -> Self {
        Self { data: Vec::new(), trailers: None, most, held }
    }

    fn add(&mut self, segment: &Segment) {
        self.data.extend_from_slice(&segment.data);
        self.trailers = segment.end.then(|| segment.trailers.clone());
        self.held.set(self.data.capacity() + segment.trailers.len());
    }

    fn to_segment(&self) -> Segment {
        let trailers = self.trailers.clone().unwrap_or_default();
        Segment { data: Bytes::copy_from_slice(&self.data), end: self.trailers.is_some(), trailers }
    }
}

impl Upload {
    pub fn new(body: RequestBody, kept: Option<Kept>, idle: Duration) -> Self {
        Self(State::Ready(Box::new(Sender { body, kept, idle })))
    }

    fn awaits_invitation(&self) -> bool {
        matches!(&self.0, State::Ready(sender) if sender.body.awaits_invitation())
    }

    /// Sends the body once it is wanted, and waits until it has left or failed. It goes on if this is dropped.
    pub async fn send(&mut self, stream: &Arc<Stream>) {
        if self.awaits_invitation() && reached(stream, Stage::Invited, INVITING_TIME).await.is_err() {
            return;
        }
        self.start_if_unsent(stream);
        self.join().await;
    }

    pub fn start_if_unsent(&mut self, stream: &Arc<Stream>) {
        self.0 = match std::mem::replace(&mut self.0, State::Done(None)) {
            State::Ready(sender) => State::Running(tokio::spawn(sender.run(stream.clone()))),
            other => other,
        };
    }

    /// Whether it can be sent anew. Its exchange must have failed.
    pub async fn rewind(&mut self) -> bool {
        self.join().await;
        if let State::Done(kept) = &mut self.0
            && let Some(sender) = kept.take()
        {
            self.0 = State::Ready(sender);
        }
        matches!(self.0, State::Ready(_))
    }

    async fn join(&mut self) {
        if let State::Running(task) = &mut self.0 {
            self.0 = State::Done(task.await.ok().flatten());
        }
    }
}

impl Sender {
    /// Gives itself back if it has kept all that it read.
    async fn run(mut self: Box<Self>, stream: Arc<Stream>) -> Option<Box<Self>> {
        let idle = self.idle;
        let outcome = tokio::select! {
            biased;
            outcome = self.send(&stream) => outcome,
            failure = idled(&stream, Some(idle)) => Err(failure),
        };
        match outcome {
            // The response may be over already, and the stream must live until the upload has arrived.
            Ok(()) => {
                tokio::spawn(async move { timeout(idle, stream.acknowledged()).await });
            }
            // A terminator that takes no more may have answered, and that answer stands.
            Err(failure) if failure.kind == FailureKind::Cancelled => {}
            Err(failure) => {
                let _ = stream.end(Err(failure));
            }
        }
        self.kept.is_some().then_some(self)
    }

    async fn send(&mut self, stream: &Stream) -> Result<(), Failure> {
        let mut connected = pin!(reached(stream, Stage::Connected, CONNECTING_TIME));
        let mut segment = self.kept.as_ref().map(Kept::to_segment).unwrap_or_default();
        loop {
            let end = segment.end;
            send_of_body(stream, segment).await?;
            if end {
                return Ok(());
            }
            let may_read = self.kept.as_ref().is_none_or(|kept| kept.data.len() < kept.most);
            segment = tokio::select! {
                biased;
                outcome = &mut connected, if self.kept.is_some() => {
                    outcome?;
                    self.kept = None;
                    Segment::default()
                }
                segment = next_segment(&mut self.body, stream), if may_read => {
                    let segment = segment?;
                    if let Some(kept) = &mut self.kept {
                        kept.add(&segment);
                    }
                    segment
                }
            };
        }
    }
}

/// Waits until the terminator has reached `stage`, or will not say. Aether may lose its word, so there is a limit.
async fn reached(stream: &Stream, stage: Stage, limit: Duration) -> Result<(), Failure> {
    timeout(limit, stream.reached(stage)).await.unwrap_or(Ok(false))?;
    Ok(())
}

/// Reads no faster than the peer takes it.
async fn next_segment(body: &mut RequestBody, stream: &Stream) -> Result<Segment, Failure> {
    poll_fn(|cx| match ready!(stream.poll_room(cx)) {
        Ok(_) => body.poll_segment(cx),
        Err(failure) => Poll::Ready(Err(failure)),
    })
    .await
}
