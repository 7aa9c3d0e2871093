//! The body of a client's request, in either version of HTTP.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use crate::failure::{Failure, FailureKind};
use crate::flow::Segment;
use crate::wire::headers;

/// Many clients read no answer until they have sent their whole request, and a close would reset them first.
const DISCARD_TIME: Duration = Duration::from_secs(10);
/// Long enough for a refusal to be written, after which reading no longer sends `100 Continue`.
const UNINVITED_PAUSE: Duration = Duration::from_millis(50);
/// A client that was not invited to send its body is not waited for any longer.
const UNINVITED_QUIET: Duration = Duration::from_millis(500);

/// Where a body's pieces come from. Reading invites a client that expects `100 Continue`.
pub trait Segments: Send {
    fn poll_segment(&mut self, cx: &mut Context<'_>) -> Poll<Result<Segment, Failure>>;
}

/// What is unread when it is dropped is thrown away as it comes.
pub struct RequestBody {
    /// `None` after the end or an error.
    source: Option<Box<dyn Segments>>,
    length: Option<u64>,
    awaits_invitation: bool,
}

impl RequestBody {
    pub fn empty() -> Self {
        Self { source: None, length: Some(0), awaits_invitation: false }
    }

    pub fn new(source: impl Segments + 'static, length: Option<u64>, expects_continue: bool) -> Self {
        Self { source: Some(Box::new(source)), length, awaits_invitation: expects_continue }
    }

    /// Leaves out the trailers whose names these are.
    pub fn drop_trailers(&mut self, is_unwanted: fn(&str) -> bool) {
        self.source = self.source.take().map(|source| Box::new(Filtered { source, is_unwanted }) as _);
    }

    /// As the head announced it.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    pub fn has_ended(&self) -> bool {
        self.source.is_none()
    }

    pub fn awaits_invitation(&self) -> bool {
        self.awaits_invitation
    }

    pub fn poll_segment(&mut self, cx: &mut Context<'_>) -> Poll<Result<Segment, Failure>> {
        self.awaits_invitation = false;
        let Some(source) = &mut self.source else {
            return Poll::Ready(Err(FailureKind::Cancelled.because("the request's body has ended")));
        };
        let next = ready!(source.poll_segment(cx));
        if !next.as_ref().is_ok_and(|segment| !segment.end) {
            self.source = None;
        }
        Poll::Ready(next)
    }

    /// The whole of a body whose length is known and small.
    pub async fn collect(mut self, idle: Duration) -> Result<Bytes, Failure> {
        let length = self.length.unwrap_or(0) as usize;
        let mut data = Vec::new();
        loop {
            let stalled = |_| FailureKind::Timeout.because("the client stopped in the middle of its request body");
            let piece = timeout(idle, poll_fn(|cx| self.poll_segment(cx))).await.map_err(stalled)??;
            if piece.end && data.is_empty() {
                return Ok(piece.data);
            }
            data.reserve_exact(length.saturating_sub(data.len()));
            data.extend_from_slice(&piece.data);
            if piece.end {
                return Ok(data.into());
            }
        }
    }
}

struct Filtered {
    source: Box<dyn Segments>,
    is_unwanted: fn(&str) -> bool,
}

impl Segments for Filtered {
    fn poll_segment(&mut self, cx: &mut Context<'_>) -> Poll<Result<Segment, Failure>> {
        let mut segment = ready!(self.source.poll_segment(cx))?;
        if !segment.trailers.is_empty() {
            let trailers = headers::from_block(&segment.trailers)?;
            segment.trailers =
                headers::to_block(trailers.iter().filter(|(name, _)| !(self.is_unwanted)(name.as_str())));
        }
        Poll::Ready(Ok(segment))
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some(source) = self.source.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(timeout(DISCARD_TIME, discard(source, self.awaits_invitation)));
        }
    }
}

async fn discard(mut source: Box<dyn Segments>, is_uninvited: bool) {
    let quiet = if is_uninvited { UNINVITED_QUIET } else { DISCARD_TIME };
    if is_uninvited {
        sleep(UNINVITED_PAUSE).await;
    }
    while let Ok(Ok(Segment { end: false, .. })) = timeout(quiet, poll_fn(|cx| source.poll_segment(cx))).await {}
}
