//! Takes messages that are too large out of a call's body, so that one of them does not end the call.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame};

use super::batches::PREFIX;

pub struct WithoutOversized<B> {
    body: B,
    most: usize,
    arrived: Bytes,
    /// The start of a prefix that is split between two pieces of the body.
    prefix: Vec<u8>,
    /// What is still to come of the current message.
    rest: usize,
    is_skipping: bool,
}

impl<B> WithoutOversized<B> {
    pub fn new(body: B, most: usize) -> Self {
        Self { body, most, arrived: Bytes::new(), prefix: Vec::new(), rest: 0, is_skipping: false }
    }

    /// Uses up some of what has arrived, and returns what of it passes.
    fn sift(&mut self) -> Bytes {
        if self.is_skipping {
            let skipped = self.rest.min(self.arrived.len());
            self.arrived.advance(skipped);
            self.rest -= skipped;
            self.is_skipping = self.rest > 0;
            return Bytes::new();
        }
        // Usually all of it passes, in one piece.
        let mut end = self.rest;
        while self.prefix.is_empty()
            && let Some(length) = self.arrived.get(end..).and_then(length_at).filter(|length| *length <= self.most)
        {
            end += PREFIX + length;
        }
        if end > 0 {
            let passing = self.arrived.split_to(end.min(self.arrived.len()));
            self.rest = end - passing.len();
            return passing;
        }
        self.prefix.extend(self.arrived.split_to(self.arrived.len().min(PREFIX - self.prefix.len())));
        let Some(length) = length_at(&self.prefix) else { return Bytes::new() };
        let prefix = std::mem::take(&mut self.prefix);
        self.rest = length;
        self.is_skipping = length > self.most;
        if self.is_skipping {
            tracing::warn!(bytes = length, limit = self.most, "skipping a message from the gateway that is too large");
            return Bytes::new();
        }
        prefix.into()
    }
}

fn length_at(start: &[u8]) -> Option<usize> {
    let [_, length @ ..] = *start.first_chunk::<PREFIX>()?;
    Some(u32::from_be_bytes(length) as usize)
}

impl<B: Body<Data = Bytes> + Unpin> Body for WithoutOversized<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        loop {
            while !self.arrived.is_empty() {
                let passing = self.sift();
                if !passing.is_empty() {
                    return Poll::Ready(Some(Ok(Frame::data(passing))));
                }
            }
            match ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => self.arrived = data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use futures_util::{FutureExt, stream};
    use http_body_util::{BodyExt, StreamBody};
    use proptest::prelude::*;

    use super::*;
    use crate::wire::grpc::with_prefix;

    proptest! {
        #![proptest_config(crate::flow::seeded(300))]

        #[test]
        fn exactly_the_oversized_are_left_out_however_the_body_is_cut(
            sizes in prop::collection::vec(0..24usize, 0..12),
            cut in 1..60usize,
        ) {
            let written = |most| -> Vec<u8> {
                sizes.iter().filter(|size| **size <= most).flat_map(|size| with_prefix(&vec![0xff; *size])).collect()
            };
            let all = written(usize::MAX);
            let pieces = all.chunks(cut).map(|piece| Ok::<_, Infallible>(Frame::data(Bytes::copy_from_slice(piece))));
            let body = WithoutOversized::new(StreamBody::new(stream::iter(pieces)), 12);
            prop_assert_eq!(body.collect().now_or_never().unwrap().unwrap().to_bytes(), written(12));
        }
    }
}
