//! One call, request or tunnel that passes through the relay. Its frames are watched only to learn when it is over.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::ops::{Op, Reply, id_field};
use super::pacing::Pace;
use super::refusal::failed_reply;
use super::report::Report;
use crate::config::Relay as Rules;
use crate::failure::{Failure, FailureKind};
use crate::limits::{Charge, Place, Slot};
use crate::wire::queues::Subject;
use crate::wire::{Frame, Kind, LATE_CHUNK, Malformed, field, pb};

const CALL_PATIENCE: Duration = Duration::from_secs(60);
/// For a request that sets no timeout.
const REQUEST_PATIENCE: Duration = Duration::from_secs(300);
/// Added to a request's own timeout, so that whoever serves it gives up first.
const MARGIN: Duration = Duration::from_secs(30);
/// A failed KV op is answered twice: with a reply and with an error.
const SECOND_ANSWER: Duration = Duration::from_secs(1);
/// Aether lets the end of a response pass its head and its earlier chunks.
const STRAGGLERS: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Class {
    /// An op with a single reply.
    Call,
    Request,
    Tunnel,
}

impl Class {
    pub fn of(kind: Kind) -> Self {
        match kind {
            Kind::HttpRequest | Kind::HttpResponse | Kind::HttpChunk => Self::Request,
            _ if kind.is_exchange() => Self::Tunnel,
            _ => Self::Call,
        }
    }
}

/// What a frame means for its passage.
#[derive(Debug, PartialEq)]
pub enum Step {
    /// It is not this side's to send.
    Misplaced,
    Continues,
    Ends(Result<(), Failure>),
}

pub struct Passage {
    pub class: Class,
    /// The sandbox serves it.
    pub inbound: bool,
    /// The id that the sandbox knows.
    pub inner_id: String,
    /// Those in force when it began.
    pub rules: Arc<Rules>,
    pub report: Report,
    /// When it is given up unless another frame comes. A tunnel is kept until one end closes it.
    pub due: Option<Instant>,
    /// Its places under the limits.
    pub slots: Vec<Slot>,
    pub place: Option<Place<String>>,
    pub charge: Option<Charge>,
    pub pace: Pace,
    /// Tells it from another that has had the same id.
    number: u64,
    reply: Option<Reply>,
    patience: Option<Duration>,
    answered: bool,
    chunks_seen: u32,
    last_chunk: Option<u32>,
}

impl Passage {
    /// `first` is a call, a request head or a tunnel open.
    pub fn new(first: &Frame, inbound: bool, rules: Arc<Rules>, now: Instant) -> Result<Self, Malformed> {
        let class = Class::of(first.kind);
        let (report, patience) = match class {
            Class::Call => (Report::default(), Some(CALL_PATIENCE)),
            Class::Tunnel => (Report::of_tunnel(first.decode()?, inbound), None),
            Class::Request => {
                let head: pb::ProxyHttpRequest = first.decode()?;
                (Report::of_request(&head, first.data.len(), inbound), Some(patience(&head)))
            }
        };
        Ok(Self {
            class,
            inbound,
            inner_id: id_field(first.kind).map_or("", |field| first.text(field)).into(),
            rules,
            report,
            due: patience.map(|patience| now + patience),
            slots: Vec::new(),
            place: None,
            charge: None,
            pace: Pace::new(now),
            number: fastrand::u64(..),
            reply: Op::of(first.kind).and_then(|op| op.reply),
            patience,
            answered: false,
            chunks_seen: 0,
            last_chunk: None,
        })
    }

    /// That of its frames to the sandbox.
    pub fn subject(&self) -> Subject {
        Subject::Exchange { number: self.number, to_caller: !self.inbound }
    }

    /// Takes note of a later frame.
    pub fn note(&mut self, frame: &Frame, from_sandbox: bool, now: Instant) -> Result<Step, Malformed> {
        let from_caller = from_sandbox != self.inbound;
        let step = match frame.kind {
            kind if Class::of(kind) != self.class => Step::Misplaced,
            Kind::HttpResponse => match frame.decode::<pb::ProxyHttpResponse>()? {
                // Only a gateway speaks for a caller in this way, when the caller has gone.
                _ if from_caller && from_sandbox => Step::Misplaced,
                _ if from_caller => Step::Ends(Err(FailureKind::Cancelled.because("the caller hung up"))),
                head => self.note_head(&head, from_sandbox),
            },
            Kind::HttpChunk => match frame.decode::<pb::ProxyHttpBodyChunk>()? {
                chunk if chunk.is_request != from_caller => Step::Misplaced,
                chunk => self.note_chunk(&chunk),
            },
            Kind::TunnelClose => Step::Ends(Failure::from_close(&frame.decode()?).map_or(Ok(()), Err)),
            Kind::TunnelData | Kind::TunnelAck => Step::Continues,
            _ => self.note_answer(frame),
        };
        if step != Step::Misplaced {
            self.report.count(from_caller, frame.data.len());
            self.due = self.patience.map(|patience| now + patience);
        }
        Ok(step)
    }

    fn note_answer(&mut self, answer: &Frame) -> Step {
        // Every reply has this field in the same place.
        let is_success = answer.number(field::kv_response::SUCCESS) == 1;
        if std::mem::replace(&mut self.answered, true) || is_success {
            return Step::Ends(Ok(()));
        }
        self.slots.clear();
        self.patience = Some(SECOND_ANSWER);
        Step::Continues
    }

    fn note_head(&mut self, head: &pb::ProxyHttpResponse, from_sandbox: bool) -> Step {
        match &head.error {
            // The response may have ended in good order, and still be on its way.
            Some(error) if error.message == LATE_CHUNK && !from_sandbox => self.patience = Some(STRAGGLERS),
            Some(error) => return Step::Ends(Err(Failure::from_error(error))),
            None => {
                self.answered = true;
                self.report.status = head.status_code.try_into().ok();
            }
        }
        if head.error.is_none() && !head.body_chunked { Step::Ends(Ok(())) } else { self.ends_if_whole() }
    }

    fn note_chunk(&mut self, chunk: &pb::ProxyHttpBodyChunk) -> Step {
        if chunk.is_request && chunk.control.as_ref().is_some_and(|control| control.cancel) {
            return Step::Ends(Err(FailureKind::Cancelled.because("the caller hung up")));
        }
        if !chunk.is_request {
            self.chunks_seen = self.chunks_seen.saturating_add(1);
            if chunk.fin {
                self.last_chunk = Some(chunk.seq);
                self.patience = Some(STRAGGLERS);
            }
        }
        self.ends_if_whole()
    }

    fn ends_if_whole(&self) -> Step {
        let is_whole = self.answered && self.last_chunk.is_some_and(|last| self.chunks_seen > last);
        if is_whole { Step::Ends(Ok(())) } else { Step::Continues }
    }

    /// The frame that fails it for the sandbox, unless the sandbox has its answer.
    pub fn failure_for_sandbox(&self, failure: &Failure) -> Option<Frame> {
        let id = &self.inner_id;
        match self.class {
            Class::Call => self.reply.filter(|_| !self.answered).map(|reply| failed_reply(reply, id, failure)),
            Class::Request => Some(failure.to_response(id)),
            Class::Tunnel => Some(Frame::new(Kind::TunnelClose, &failure.to_resumable_close(id))),
        }
    }
}

/// How long a request may be quiet.
fn patience(head: &pb::ProxyHttpRequest) -> Duration {
    // Capped at 49 days, so that it cannot overflow a deadline.
    let millis = |value: i64| Duration::from_millis(value.clamp(0, u32::MAX.into()).unsigned_abs());
    let timeout = if head.timeout_ms > 0 { millis(head.timeout_ms) } else { REQUEST_PATIENCE };
    timeout.max(millis(head.stream_idle_timeout_ms)).max(MARGIN) + MARGIN
}
