//! HTTP bodies to and from a stream.

use std::error::Error;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderName;
use http_body::{Body, Frame, SizeHint};

use super::stream::Stream;
use crate::failure::{Failure, FailureKind, with_causes};
use crate::flow::{Peer, Segment};
use crate::limits::MAX_HEAD_BYTES;
use crate::policy::headers::end_to_end;
use crate::wire::headers;

/// What arrives on a stream, as a body. It ends cleanly only if it is whole.
pub struct StreamBody {
    stream: Arc<Stream>,
    /// What the head's `Content-Length` still promises.
    remaining: Option<u64>,
    allowance: u64,
    admits_trailer: fn(&HeaderName) -> bool,
    /// The bytes that would make the body look complete, kept back until its end has been seen.
    last_bytes: Bytes,
    trailers: Bytes,
    ended: bool,
}

impl StreamBody {
    pub fn new(
        stream: Arc<Stream>,
        length: Option<u64>,
        max_bytes: u64,
        admits_trailer: fn(&HeaderName) -> bool,
    ) -> Self {
        let (last_bytes, trailers) = Default::default();
        Self { stream, remaining: length, allowance: max_bytes, admits_trailer, last_bytes, trailers, ended: false }
    }

    fn take(&mut self, segment: Segment) -> Result<Bytes, Failure> {
        let length = segment.data.len() as u64;
        let too_large = || FailureKind::TooLarge.because("the request body is over the backend's max_body_bytes");
        self.allowance = self.allowance.checked_sub(length).ok_or_else(too_large)?;
        if let Some(remaining) = &mut self.remaining {
            let fitting = remaining.checked_sub(length).filter(|left| *left == 0 || !segment.end);
            *remaining = fitting
                .ok_or_else(|| FailureKind::DecodeFailed.because("the body does not match its Content-Length"))?;
        }
        self.ended = segment.end;
        self.trailers = segment.trailers;
        Ok(match (self.ended, self.remaining) {
            (false, Some(0)) => {
                self.stream.keep_in_hand(segment.data.len());
                self.last_bytes = segment.data;
                Bytes::new()
            }
            (true, _) if segment.data.is_empty() => {
                self.stream.keep_in_hand(0);
                std::mem::take(&mut self.last_bytes)
            }
            _ => segment.data,
        })
    }

    fn poll_next(&mut self, cx: &Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, Failure>> {
        while !self.ended {
            let segment = ready!(self.stream.poll_read(cx))?;
            let data = self.take(segment)?;
            if !data.is_empty() {
                return Poll::Ready(Ok(Some(Frame::data(data))));
            }
        }
        if self.trailers.is_empty() {
            return Poll::Ready(Ok(None));
        }
        let all = headers::from_block(&std::mem::take(&mut self.trailers))?;
        let admitted = end_to_end(&all).filter(|(name, _)| (self.admits_trailer)(name));
        Poll::Ready(Ok(Some(Frame::trailers(admitted.map(|(name, value)| (name.clone(), value.clone())).collect()))))
    }
}

impl Body for StreamBody {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let next = ready!(self.poll_next(cx));
        if let Err(failure) = &next {
            let _ = self.stream.end(Err(failure.clone()));
        }
        Poll::Ready(next.transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.ended && self.trailers.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map_or_else(SizeHint::default, |left| SizeHint::with_exact(left + self.last_bytes.len() as u64))
    }
}

/// A body that a client or a backend sends.
pub trait Source: Body<Data = Bytes, Error: Error + 'static> + Unpin {}

impl<B: Body<Data = Bytes, Error: Error + 'static> + Unpin> Source for B {}

/// Why a body has failed. A failure of our own stays as it is.
pub fn cut_short(error: &(dyn Error + 'static)) -> Failure {
    let cut = || FailureKind::UpstreamReset.because(format!("the body was cut short: {}", with_causes(error)));
    error.downcast_ref::<Failure>().cloned().unwrap_or_else(cut)
}

/// The next piece of a body.
pub fn poll_segment(body: &mut impl Source, cx: &mut Context<'_>) -> Poll<Result<Segment, Failure>> {
    let frame = ready!(Pin::new(&mut *body).poll_frame(cx)).transpose().map_err(|error| cut_short(&error))?;
    Poll::Ready(Ok(match frame.map(Frame::into_data) {
        None => Segment::last(Bytes::new()),
        Some(Ok(data)) => Segment { end: body.is_end_stream(), ..Segment::of(data) },
        Some(Err(frame)) => {
            let trailers = headers::to_block(frame.trailers_ref().into_iter().flatten());
            if trailers.len() > MAX_HEAD_BYTES {
                return Poll::Ready(Err(FailureKind::TooLarge.because("the trailers are too large")));
            }
            Segment { trailers, ..Segment::last(Bytes::new()) }
        }
    }))
}

/// Sends `body`, no faster than the peer takes it. Bytes up to `max_bytes` go first.
pub async fn send_body(stream: &Stream, body: &mut impl Source, max_bytes: u64) -> Result<(), Failure> {
    let mut allowance = max_bytes;
    loop {
        let next = poll_fn(|cx| match ready!(stream.poll_room(cx)) {
            Ok(_) => poll_segment(body, cx),
            Err(failure) => Poll::Ready(Err(failure)),
        });
        let mut segment = next.await?;
        let Some(left) = allowance.checked_sub(segment.data.len() as u64) else {
            stream.send(Segment::of(segment.data.split_to(allowance as usize))).await?;
            return Err(
                FailureKind::TooLarge.because(format!("the response is over max_response_body_bytes ({max_bytes})"))
            );
        };
        allowance = left;
        let end = segment.end;
        send_of_body(stream, segment).await?;
        if end {
            return Ok(());
        }
    }
}

/// Leaves out trailers that the peer cannot take, and a segment with nothing in it.
pub async fn send_of_body(stream: &Stream, mut segment: Segment) -> Result<(), Failure> {
    if !segment.trailers.is_empty() && stream.peer() == Peer::Stock {
        segment.trailers.clear();
    }
    if segment.end || !segment.data.is_empty() {
        stream.send(segment).await?;
    }
    Ok(())
}
