//! The body of a backend's response.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::inbox::Inbox;
use super::unanswered::cut_short;
use crate::failure::Failure;
use crate::net::AckSwitch;

/// A smaller piece is copied, so that it does not keep one of hyper's buffers alive while it waits for the link.
const LEAST_SHARED: usize = 4 << 10;

pub enum Download {
    Empty,
    Http1(Incoming, AckSwitch),
    Http2(Box<Inbox>),
}

impl Body for Download {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let (body, acks) = match self.get_mut() {
            Self::Empty => return Poll::Ready(None),
            Self::Http2(inbox) => return inbox.poll_frame(cx),
            Self::Http1(body, acks) => (body, acks),
        };
        let detach = |data: Bytes| if data.len() < LEAST_SHARED { Bytes::copy_from_slice(&data) } else { data };
        let Poll::Ready(frame) = Pin::new(body).poll_frame(cx) else {
            acks.hurry();
            return Poll::Pending;
        };
        Poll::Ready(frame.map(|frame| frame.map(|frame| frame.map_data(detach)).map_err(|error| cut_short(&error))))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Http1(body, _) => body.is_end_stream(),
            Self::Http2(_) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Empty => SizeHint::with_exact(0),
            Self::Http1(body, _) => body.size_hint(),
            Self::Http2(inbox) => inbox.remaining().map_or_else(SizeHint::default, SizeHint::with_exact),
        }
    }
}
