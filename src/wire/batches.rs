//! The body of a gRPC call. Messages that are ready together leave in one piece, and bulk leaves without a copy.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{BufMut, Bytes, BytesMut};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::HeaderMap;
use tonic::Status;

use super::{Direction, Frame};

/// A batch ends once it is this large. A server may have thousands waiting to be read, and a client has one.
const REQUEST_BATCH: usize = 64 << 10;
const RESPONSE_BATCH: usize = 16 << 10;
/// Before each message: a byte that says whether it is compressed, and four for its length.
pub const PREFIX: usize = 5;
const BUFFER: usize = 16 << 10;

/// Something that can be one gRPC message.
pub trait Payload: Send + 'static {
    /// Writes the start of the message, and returns the rest.
    fn write(self, out: &mut BytesMut) -> Bytes;
}

impl Payload for (Direction, Frame) {
    fn write(self, out: &mut BytesMut) -> Bytes {
        self.1.encode_start(self.0, out)
    }
}

/// An encoded message.
impl Payload for Vec<u8> {
    fn write(self, _: &mut BytesMut) -> Bytes {
        self.into()
    }
}

pub struct Batches<T> {
    /// `None` once it has ended.
    messages: Option<BoxStream<'static, Result<T, Status>>>,
    buffer: BytesMut,
    batch: usize,
    /// What follows the last batch.
    bulk: Bytes,
    /// The status that a response ends with.
    status: Option<Status>,
}

impl<T: Payload> Batches<T> {
    pub fn request(messages: BoxStream<'static, Result<T, Status>>) -> Self {
        Self {
            messages: Some(messages),
            buffer: BytesMut::new(),
            batch: REQUEST_BATCH,
            bulk: Bytes::new(),
            status: None,
        }
    }

    pub fn response(messages: BoxStream<'static, Result<T, Status>>) -> Self {
        Self { status: Some(Status::ok("")), batch: RESPONSE_BATCH, ..Self::request(messages) }
    }

    fn fill(&mut self, cx: &mut Context<'_>) {
        while self.bulk.is_empty() && self.buffer.len() < self.batch {
            let Some(Poll::Ready(next)) = self.messages.as_mut().map(|messages| messages.poll_next_unpin(cx)) else {
                return;
            };
            match next {
                Some(Ok(message)) => self.append(message),
                Some(Err(status)) => {
                    self.messages = None;
                    self.status = Some(status);
                }
                None => self.messages = None,
            }
        }
    }

    fn append(&mut self, message: T) {
        if self.buffer.capacity() < BUFFER / 8 {
            self.buffer.reserve(BUFFER);
        }
        self.buffer.put_bytes(0, PREFIX);
        let start = self.buffer.len();
        let rest = message.write(&mut self.buffer);
        let length = (self.buffer.len() - start + rest.len()) as u32;
        self.buffer[start - 4..start].copy_from_slice(&length.to_be_bytes());
        // A short rest is cheaper to copy than to write apart.
        if rest.len() < self.batch / 2 {
            self.buffer.put_slice(&rest);
        } else {
            self.bulk = rest;
        }
    }
}

impl<T: Payload> http_body::Body for Batches<T> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<http_body::Frame<Bytes>, Status>>> {
        let this = self.get_mut();
        this.fill(cx);
        let data = match this.buffer.len() {
            0 => std::mem::take(&mut this.bulk),
            // A buffer that one large message has grown is not kept.
            length if length > 2 * this.batch => std::mem::take(&mut this.buffer).freeze(),
            _ => this.buffer.split().freeze(),
        };
        if !data.is_empty() {
            return Poll::Ready(Some(Ok(http_body::Frame::data(data))));
        }
        if this.messages.is_some() {
            return Poll::Pending;
        }
        let mut trailers = HeaderMap::new();
        let written = this.status.take().map(|status| status.add_header(&mut trailers));
        Poll::Ready(written.map(|result| result.map(|()| http_body::Frame::trailers(trailers))))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, TryStreamExt, stream};
    use proptest::prelude::*;
    use tonic::{Code, Streaming};

    use super::*;

    proptest! {
        #![proptest_config(crate::flow::seeded(50))]

        #[test]
        fn tonic_reads_every_message_and_then_the_status(sizes in prop::collection::vec(prop_oneof![0..99usize, 0..70_000usize], 0..9)) {
            let messages: Vec<Vec<u8>> = sizes.iter().map(|size| vec![*size as u8; *size]).collect();
            let source = stream::iter(messages.clone()).map(Ok).chain(stream::iter([Err(Status::aborted("why"))]));
            let body = Batches::response(source.boxed());
            let mut read = Streaming::new_response(crate::wire::grpc::Reader, body, http::StatusCode::OK, None, None);
            for message in messages {
                prop_assert_eq!(read.try_next().now_or_never().unwrap().unwrap().unwrap(), message);
            }
            prop_assert_eq!(read.try_next().now_or_never().unwrap().unwrap_err().code(), Code::Aborted);
        }
    }
}
