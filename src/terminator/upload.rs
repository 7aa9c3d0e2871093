//! The body of a request, as a backend's connection reads it.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::time::{Sleep, sleep};

use crate::exchange::Stage;
use crate::failure::Failure;
use crate::link::Stream;
use crate::link::body::StreamBody;

/// How long a backend has to answer `Expect: 100-continue` before we do.
const CONTINUE_WAIT: Duration = Duration::from_secs(1);

pub enum Upload {
    Whole(Bytes),
    Streamed(Box<Streamed>),
}

pub struct Streamed {
    stream: Arc<Stream>,
    body: StreamBody,
    expects_continue: bool,
    /// A connection has asked for the body, so the caller has been told to send it.
    started: bool,
    /// Runs while the backend has its time to ask for the body.
    continue_timer: Option<Pin<Box<Sleep>>>,
    /// What a backend has refused to read, which goes first.
    put_back: VecDeque<Bytes>,
}

impl Upload {
    pub fn streamed(stream: &Arc<Stream>, body: StreamBody, expects_continue: bool) -> Self {
        Self::Streamed(Box::new(Streamed {
            stream: stream.clone(),
            body,
            expects_continue,
            started: false,
            continue_timer: None,
            put_back: VecDeque::new(),
        }))
    }

    /// `None` for a body that can be sent only once.
    pub fn whole(&self) -> Option<Bytes> {
        match self {
            Self::Whole(data) => Some(data.clone()),
            Self::Streamed(_) => None,
        }
    }

    /// Whether the caller has begun to part with a body that it cannot send elsewhere.
    pub fn has_started(&self) -> bool {
        matches!(self, Self::Streamed(streamed) if streamed.started)
    }

    /// What to call when the backend says `100 Continue`, if the caller is waiting for that.
    pub fn invitation(&self) -> Option<impl Fn() + Send + Sync + use<>> {
        match self {
            Self::Streamed(streamed) if streamed.expects_continue => {
                let stream = streamed.stream.clone();
                Some(move || stream.announce(Stage::Invited))
            }
            _ => None,
        }
    }

    /// Starts again. `pieces` must be all that has been read.
    pub fn rewind(&mut self, pieces: Vec<Bytes>) {
        for piece in pieces.into_iter().rev() {
            match self {
                Self::Whole(data) => *data = piece,
                Self::Streamed(streamed) => streamed.put_back.push_front(piece),
            }
        }
    }
}

impl Streamed {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if !self.started {
            self.started = true;
            self.stream.announce(Stage::Connected);
            self.continue_timer = self.expects_continue.then(|| Box::pin(sleep(CONTINUE_WAIT)));
        }
        if self.continue_timer.take_if(|timer| timer.as_mut().poll(cx).is_ready()).is_some() {
            self.stream.announce(Stage::Invited);
        }
        match self.put_back.pop_front() {
            Some(piece) => Poll::Ready(Some(Ok(Frame::data(piece)))),
            None => Pin::new(&mut self.body).poll_frame(cx),
        }
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match self.get_mut() {
            Self::Whole(data) => Poll::Ready((!data.is_empty()).then(|| Ok(Frame::data(std::mem::take(data))))),
            Self::Streamed(streamed) => streamed.poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(data) => data.is_empty(),
            Self::Streamed(streamed) => streamed.put_back.is_empty() && streamed.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(data) => SizeHint::with_exact(data.len() as u64),
            Self::Streamed(streamed) => {
                let put_back: usize = streamed.put_back.iter().map(Bytes::len).sum();
                let rest = streamed.body.size_hint().exact();
                rest.map_or_else(SizeHint::default, |rest| SizeHint::with_exact(rest + put_back as u64))
            }
        }
    }
}
