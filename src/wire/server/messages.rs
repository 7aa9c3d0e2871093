//! The messages of an incoming call. Each gets a buffer of exactly its size, and so keeps no other alive.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use h2::RecvStream;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use super::call::Call;
use super::line::{Admitted, Line};
use super::reservations::{Reassembly, Reservation};
use super::visit::TIME_TO_START;
use crate::wire::MAX_ENVELOPE;
use crate::wire::batches::PREFIX;
use crate::wire::grpc::not_compressed_here;

/// The most that a call may send in one message before it is a session.
const MAX_FIRST_MESSAGE: usize = 64 << 10;
/// A session's message of up to this size is part of its own cost, and never waits for room.
const SMALL: usize = 16 << 10;
/// In bytes a second. A slower message loses its room if others wait for it.
const LEAST_RATE: u32 = 32 << 10;
/// So does one that takes this much longer than its pause may be, since all frames behind a waiting one wait too.
const LONGEST_MESSAGE: Duration = Duration::from_millis(1500);

/// Where the bytes come from.
enum Source {
    Body {
        body: RecvStream,
        /// It has not found h2 empty since it last took from it.
        is_behind: bool,
    },
    /// A stream beside the call, which has its own flow control.
    Beside(BoxStream<'static, Result<Bytes, Status>>),
}

pub struct Messages {
    source: Source,
    call: Arc<Call>,
    reassembly: Reassembly,
    /// `None` until the call is admitted as a session.
    admitted: Option<Arc<Admitted>>,
    /// What is left of the frame that came last.
    arrived: Bytes,
    /// That of the message that was returned last.
    reservation: Option<Reservation>,
}

impl Messages {
    pub(super) fn new(body: RecvStream, call: &Arc<Call>, reassembly: &Reassembly) -> Self {
        call.line.fall_behind();
        Self {
            source: Source::Body { body, is_behind: true },
            call: call.clone(),
            reassembly: reassembly.clone(),
            admitted: None,
            arrived: Bytes::new(),
            reservation: None,
        }
    }

    /// The messages in `bytes`, read as part of this call and within the same limits.
    pub fn beside(&self, bytes: BoxStream<'static, Result<Bytes, Status>>) -> Self {
        Self {
            source: Source::Beside(bytes),
            call: self.call.clone(),
            reassembly: self.reassembly.clone(),
            admitted: self.admitted.clone(),
            arrived: Bytes::new(),
            reservation: None,
        }
    }

    /// For a reader that charges each message anew as soon as it has it.
    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes, Status>> {
        stream::try_unfold(self, |mut messages| async {
            let message = messages.next().await?;
            messages.release();
            Ok(message.map(|message| (message, messages)))
        })
    }

    pub fn call(&self) -> &Arc<Call> {
        &self.call
    }

    /// Makes the call a session, with no deadline, a wide window and messages of any allowed size.
    pub fn admit(&mut self) {
        self.admitted = Some(Arc::new(self.call.line.admit()));
        self.call.visit.end();
    }

    /// The next message. It stays charged until [`Self::release`], or until the next is asked for.
    ///
    /// The call must end after an error, or if this is cancelled.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        self.release();
        if self.admitted.is_some() {
            return self.read(MAX_ENVELOPE).await;
        }
        let late = |_| Status::deadline_exceeded(format!("no first message within {} s", TIME_TO_START.as_secs()));
        timeout_at(self.call.deadline, self.read(MAX_FIRST_MESSAGE)).await.map_err(late)?
    }

    /// The message of a call that has just one.
    pub async fn only(mut self) -> Result<Bytes, Status> {
        let message = self.next().await?.ok_or_else(|| Status::invalid_argument("the request holds no message"))?;
        // Answering before the request has ended would reset its stream.
        match self.next().await? {
            Some(_) => Err(Status::invalid_argument("the request holds more than one message")),
            None => Ok(message),
        }
    }

    pub fn release(&mut self) {
        self.reservation = None;
    }

    /// Whether more has arrived than has been read.
    pub async fn has_more_at_hand(&mut self) -> bool {
        !self.arrived.is_empty() || poll_fn(|cx| Poll::Ready(matches!(self.poll_more(cx), Poll::Ready(Ok(true))))).await
    }

    async fn read(&mut self, most: usize) -> Result<Option<Bytes>, Status> {
        let mut prefix = [0; PREFIX];
        for (index, byte) in prefix.iter_mut().enumerate() {
            if !poll_fn(|cx| self.poll_more(cx)).await? {
                return if index == 0 { Ok(None) } else { Err(cut_short()) };
            }
            *byte = self.arrived.get_u8();
        }
        let [is_compressed, length @ ..] = prefix;
        let length = u32::from_be_bytes(length) as usize;
        if is_compressed != 0 {
            return Err(not_compressed_here());
        }
        if length > most {
            return Err(Status::resource_exhausted(format!("a message of {length} bytes is over the limit of {most}")));
        }
        if self.admitted.is_some() && length > SMALL {
            self.reservation = self.reassembly.reserve(length).await;
        }
        self.collect(length).await.map(Some)
    }

    async fn collect(&mut self, length: usize) -> Result<Bytes, Status> {
        // Saying a length costs a stranger nothing, so it gets only the memory that it fills.
        let mut message = Vec::with_capacity(if self.admitted.is_some() { length } else { 0 });
        let mut due = self.reservation.as_ref().map(|reservation| Instant::now() + reservation.patience());
        loop {
            let piece = self.arrived.split_to(self.arrived.len().min(length - message.len()));
            message.extend_from_slice(&piece);
            if self.admitted.is_none() {
                self.call.visit.add(2 * piece.len());
            }
            if message.len() == length {
                return Ok(message.into());
            }
            let earned = Duration::from_secs(piece.len() as u64) / LEAST_RATE;
            let earned = earned.min(LONGEST_MESSAGE.mul_f64(piece.len() as f64 / length as f64));
            drop(piece);
            let has_more = match &mut due {
                Some(due) => self.more_by(due, earned).await?,
                None => poll_fn(|cx| self.poll_more(cx)).await?,
            };
            if !has_more {
                return Err(cut_short());
            }
        }
    }

    /// Waits for more of a message that holds room. It may be as slow as it likes until that room is wanted.
    async fn more_by(&mut self, due: &mut Instant, earned: Duration) -> Result<bool, Status> {
        let patience = self.reservation.as_ref().map_or(Duration::ZERO, Reservation::patience);
        *due = (*due + earned).min(Instant::now() + patience);
        let mut next_look = *due;
        loop {
            if next_look <= Instant::now() {
                if self.is_in_the_way().await {
                    let reason = "a message stalled half sent, while others waited for its room (limits.buffer_bytes)";
                    return Err(Status::aborted(reason));
                }
                next_look = Instant::now() + patience / 2;
            }
            if let Ok(has_more) = timeout_at(next_look, poll_fn(|cx| self.poll_more(cx))).await {
                return has_more;
            }
        }
    }

    /// What has arrived and only waits for us is not held against its sender.
    async fn is_in_the_way(&mut self) -> bool {
        self.reservation.as_ref().is_some_and(Reservation::is_wanted_by_others) && !self.has_more_at_hand().await
    }

    /// Ready with true once `arrived` holds something, and with false at the end of the call.
    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, Status>> {
        while self.arrived.is_empty() {
            // An empty remainder would still keep its buffer alive.
            self.arrived = Bytes::new();
            let Some(data) = ready!(self.source.poll_next(&self.call.line, cx))? else { return Poll::Ready(Ok(false)) };
            self.arrived = data;
        }
        Poll::Ready(Ok(true))
    }
}

impl Source {
    fn poll_next(&mut self, line: &Line, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Status>> {
        let (body, is_behind) = match self {
            Self::Body { body, is_behind } => (body, is_behind),
            Self::Beside(bytes) => {
                let next = ready!(bytes.poll_next_unpin(cx));
                line.hear();
                return Poll::Ready(next.transpose());
            }
        };
        let next = body.poll_data(cx).map_err(|error| Status::from_error(error.into()))?;
        set_behind(is_behind, matches!(next, Poll::Ready(Some(_))), line);
        let Some(data) = ready!(next) else { return Poll::Ready(Ok(None)) };
        line.taken(data.len());
        // It fails only for a stream that has gone, which the next poll reports.
        let _ = body.flow_control().release_capacity(data.len());
        Poll::Ready(Ok(Some(data)))
    }
}

fn set_behind(was_behind: &mut bool, is_behind: bool, line: &Line) {
    match (std::mem::replace(was_behind, is_behind), is_behind) {
        (false, true) => line.fall_behind(),
        (true, false) => line.catch_up(),
        _ => {}
    }
}

impl Drop for Messages {
    fn drop(&mut self) {
        if let Source::Body { is_behind, .. } = &mut self.source {
            set_behind(is_behind, false, &self.call.line);
        }
    }
}

fn cut_short() -> Status {
    Status::internal("the call ended in the middle of a message")
}
