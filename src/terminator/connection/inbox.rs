//! An HTTP/2 response body, taken from h2 as it arrives.
//!
//! Left there, each frame of a few bytes would take hundreds, outside the budget. Here they are joined and charged.
//! The window opens only as they are read, so a slow caller still slows the backend.

use std::future::poll_fn;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use h2::{FlowControl, RecvStream};
use http::HeaderMap;
use http_body::Frame;
use tokio_util::task::AbortOnDropHandle;

use super::unanswered::cut_short;
use crate::failure::Failure;
use crate::limits::lock;
use crate::terminator::tab::{Item, cost_of};

struct Arrived {
    data: Vec<u8>,
    /// The trailers, if the body ended well.
    end: Option<Result<Option<HeaderMap>, Failure>>,
    held: Item,
    reader: Option<Waker>,
}

pub struct Inbox {
    arrived: Arc<Mutex<Arrived>>,
    window: FlowControl,
    remaining: Option<u64>,
    _filler: AbortOnDropHandle<()>,
}

impl Inbox {
    /// `most_frames` is raised to the most frames that h2 has had queued, since it keeps the room for them.
    pub fn new(mut source: RecvStream, length: Option<u64>, held: Item, most_frames: Arc<AtomicUsize>) -> Self {
        let arrived = Arc::new(Mutex::new(Arrived { data: Vec::new(), end: None, held, reader: None }));
        let window = source.flow_control().clone();
        let shared = arrived.clone();
        let filler = tokio::spawn(poll_fn(move |cx| {
            let mut arrived = lock(&shared);
            let end = arrived.poll_fill(&mut source, &most_frames, cx);
            if let Some(reader) = arrived.reader.take() {
                reader.wake();
            }
            end.map(|end| arrived.end = Some(end))
        }));
        Self { arrived, window, remaining: length, _filler: AbortOnDropHandle::new(filler) }
    }

    /// What the head's `Content-Length` still promises.
    pub fn remaining(&self) -> Option<u64> {
        self.remaining
    }

    pub fn poll_frame(&mut self, cx: &Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let mut arrived = lock(&self.arrived);
        if !arrived.data.is_empty() {
            let data = std::mem::take(&mut arrived.data);
            arrived.held.set(0);
            self.remaining = self.remaining.map(|left| left.saturating_sub(data.len() as u64));
            // It fails only on a stream that has been reset, which `end` will tell.
            let _ = self.window.release_capacity(data.len());
            return Poll::Ready(Some(Ok(Frame::data(data.into()))));
        }
        match &mut arrived.end {
            Some(Ok(trailers)) => Poll::Ready(trailers.take().map(|trailers| Ok(Frame::trailers(trailers)))),
            Some(Err(failure)) => Poll::Ready(Some(Err(failure.clone()))),
            None => {
                arrived.reader = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl Arrived {
    fn poll_fill(
        &mut self,
        source: &mut RecvStream,
        most_frames: &AtomicUsize,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<HeaderMap>, Failure>> {
        let mut frames = 0;
        while let Some(piece) = ready!(source.poll_data(cx)) {
            self.data.extend_from_slice(&piece.map_err(|error| cut_short(&error))?);
            self.held.try_set(self.data.capacity())?;
            frames += 1;
            most_frames.fetch_max(frames, Relaxed);
        }
        let trailers = ready!(source.poll_trailers(cx)).map_err(|error| cut_short(&error))?;
        self.held.try_set(self.data.capacity() + trailers.as_ref().map_or(0, cost_of))?;
        Poll::Ready(Ok(trailers))
    }
}
