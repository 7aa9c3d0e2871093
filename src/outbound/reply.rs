//! The body that a client gets back.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use http_body::{Body, Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep_until};

use super::account::{Account, Held};
use super::grpc;
use super::record::Record;
use crate::failure::{Failure, FailureKind};
use crate::link::Stream;
use crate::link::body::StreamBody;
use crate::net::ResetSwitch;

/// What a piece of data takes in a queue, however short it is.
const CHUNK_BYTES: usize = 256;

pub enum Reply {
    Whole(Option<Chunk>),
    Streamed(Box<Download>),
}

/// Response data, which counts against its client's account until the socket has taken it.
pub struct Chunk {
    data: Bytes,
    _held: Held,
}

pub struct Download {
    pub body: StreamBody,
    pub stream: Arc<Stream>,
    pub record: Box<Record>,
    pub idle: Duration,
    /// A gRPC call's own.
    pub deadline: Option<Instant>,
    pub timer: Option<Pin<Box<Sleep>>>,
    pub cut: Cut,
}

/// How the client is shown that a body is not whole.
pub enum Cut {
    /// The connection or the HTTP/2 stream ends short of the body's end.
    Short,
    /// The body ends with its connection, so only a reset can show it.
    Reset(ResetSwitch),
    GrpcStatus,
}

impl Reply {
    pub fn whole(data: Bytes, account: &Arc<Account>) -> Self {
        Self::Whole((!data.is_empty()).then(|| Chunk::new(data, account)))
    }
}

impl Chunk {
    pub fn new(data: Bytes, account: &Arc<Account>) -> Self {
        Self { _held: account.hold_unsent(data.len() + CHUNK_BYTES), data }
    }
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.data.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.data
    }

    fn advance(&mut self, count: usize) {
        self.data.advance(count);
    }
}

impl Download {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Chunk>, Failure>>> {
        if self.record.outcome.is_some() {
            return Poll::Ready(None);
        }
        ready!(self.record.account().poll_room(cx));
        let next = match Pin::new(&mut self.body).poll_frame(cx) {
            Poll::Ready(next) => next.transpose(),
            Poll::Pending => Err(ready!(self.poll_overdue(cx))),
        };
        Poll::Ready(match next {
            Ok(frame) => {
                if self.body.is_end_stream() {
                    self.record.outcome = Some(Ok(()));
                    if let Cut::Reset(reset) = &self.cut {
                        reset.set(false);
                    }
                }
                frame.map(|frame| Ok(frame.map_data(|data| Chunk::new(data, self.record.account()))))
            }
            Err(failure) => {
                self.record.outcome = Some(Err(failure.clone()));
                Some(match self.cut {
                    Cut::GrpcStatus => Ok(Frame::trailers(grpc::status(&failure))),
                    Cut::Short | Cut::Reset(_) => Err(failure),
                })
            }
        })
    }

    fn poll_overdue(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        let due = || {
            let idle_at = self.stream.last_data() + self.idle;
            self.deadline.map_or(idle_at, |deadline| deadline.min(idle_at))
        };
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(due())));
        loop {
            ready!(timer.as_mut().poll(cx));
            let now = Instant::now();
            if self.deadline.is_some_and(|deadline| deadline <= now) {
                return Poll::Ready(grpc::deadline_passed());
            }
            if due() <= now {
                let idle = humantime::format_duration(self.idle);
                let section = self.record.outbound.surface.name();
                let reason = format!("no data for {idle} ({section}.stream_idle_timeout_ms)");
                return Poll::Ready(FailureKind::Timeout.because(reason));
            }
            timer.as_mut().reset(due());
        }
    }
}

impl Body for Reply {
    type Data = Chunk;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Chunk>, Failure>>> {
        match self.get_mut() {
            Self::Whole(chunk) => Poll::Ready(chunk.take().map(|chunk| Ok(Frame::data(chunk)))),
            Self::Streamed(download) => download.poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(chunk) => chunk.is_none(),
            Self::Streamed(download) => download.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(chunk) => SizeHint::with_exact(chunk.as_ref().map_or(0, Chunk::remaining) as u64),
            Self::Streamed(download) => download.body.size_hint(),
        }
    }
}
