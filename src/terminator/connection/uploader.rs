//! Sends an upload on an HTTP/2 stream, no faster than the backend takes it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, SendStream};
use http_body::{Body, Frame};

use crate::failure::Failure;
use crate::terminator::tab::Item;
use crate::terminator::upload::Upload;

/// What h2 takes to queue one frame.
pub const FRAME_COST: usize = 256;
/// The start of an upload is kept up to this cost until the answer, in case the backend refuses the stream.
const MOST_KEPT: usize = 64 << 10;

pub struct Uploader {
    upload: Upload,
    sink: SendStream<Bytes>,
    ended: bool,
    /// All that has been sent, or `None` once that is too much to keep.
    start: Option<Vec<Bytes>>,
    start_cost: usize,
    held: Item,
}

impl Uploader {
    pub fn new(upload: Upload, sink: SendStream<Bytes>, held: Item) -> Self {
        Self { ended: upload.is_end_stream(), upload, sink, start: Some(Vec::new()), start_cost: 0, held }
    }

    pub fn has_ended(&self) -> bool {
        self.ended
    }

    pub fn forget_start(&mut self) {
        self.start = None;
        self.start_cost = 0;
    }

    pub fn rewound(mut self) -> Option<Upload> {
        self.upload.rewind(self.start?);
        Some(self.upload)
    }

    /// A stream that the backend has ended is no failure here, since the response tells how.
    pub fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        while !self.ended && ready!(self.poll_room(cx)) {
            self.held.set(self.start_cost);
            match ready!(Pin::new(&mut self.upload).poll_frame(cx)).transpose() {
                Ok(frame) => {
                    let sent = self.send(frame);
                    self.ended |= sent.is_err();
                }
                Err(failure) => {
                    self.sink.send_reset(Reason::CANCEL);
                    return Poll::Ready(Err(failure));
                }
            }
        }
        self.ended = true;
        Poll::Ready(Ok(()))
    }

    /// False if the backend takes no more.
    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        if self.sink.poll_reset(cx).is_ready() {
            return Poll::Ready(false);
        }
        self.sink.reserve_capacity(1);
        while self.sink.capacity() == 0 {
            if !matches!(ready!(self.sink.poll_capacity(cx)), Some(Ok(_))) {
                return Poll::Ready(false);
            }
        }
        Poll::Ready(true)
    }

    fn send(&mut self, frame: Option<Frame<Bytes>>) -> Result<(), h2::Error> {
        match frame.map(Frame::into_data) {
            Some(Ok(data)) => {
                self.ended = self.upload.is_end_stream();
                self.keep(&data);
                self.sink.send_data(data, self.ended)
            }
            Some(Err(trailers)) => {
                self.ended = true;
                self.forget_start();
                self.sink.send_trailers(trailers.into_trailers().unwrap_or_default())
            }
            None => {
                self.ended = true;
                self.sink.send_data(Bytes::new(), true)
            }
        }
    }

    fn keep(&mut self, data: &Bytes) {
        let cost = data.len() + FRAME_COST;
        self.held.set(self.start_cost + cost);
        match &mut self.start {
            Some(start) if self.start_cost + cost <= MOST_KEPT => {
                start.push(data.clone());
                self.start_cost += cost;
            }
            _ => self.forget_start(),
        }
    }
}
