//! The start of a response's body, read before its head is sent.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame};

use super::connection::Download;
use super::tab::{Item, cost_of};
use crate::failure::Failure;
use crate::flow::STOCK_CHUNK;

/// As a body, it yields what was collected and then the rest.
pub struct Collected {
    /// Copies, since a piece keeps the whole of a read buffer alive. All but the last have `STOCK_CHUNK` bytes.
    blocks: VecDeque<Vec<u8>>,
    length: usize,
    trailers: Option<HeaderMap>,
    /// `None` once it has ended.
    rest: Option<Download>,
    held: Item,
}

impl Collected {
    pub fn new(body: Download, held: Item) -> Self {
        let rest = (!body.is_end_stream()).then_some(body);
        Self { blocks: VecDeque::new(), length: 0, trailers: None, rest, held }
    }

    pub fn length(&self) -> usize {
        self.length
    }

    pub fn is_whole(&self) -> bool {
        self.rest.is_none()
    }

    pub fn has_trailers(&self) -> bool {
        self.trailers.as_ref().is_some_and(|trailers| !trailers.is_empty())
    }

    /// Reads for as long as `wants_more` says so of the length. It can be cancelled, and loses nothing.
    pub async fn collect(&mut self, wants_more: impl Fn(usize) -> bool) -> Result<(), Failure> {
        while let Some(rest) = self.rest.as_mut().filter(|_| wants_more(self.length)) {
            let frame = poll_fn(|cx| Pin::new(&mut *rest).poll_frame(cx)).await.transpose()?;
            if rest.is_end_stream() || !frame.as_ref().is_some_and(Frame::is_data) {
                self.rest = None;
            }
            match frame.map(Frame::into_data) {
                Some(Ok(data)) => self.append(data),
                Some(Err(frame)) => self.trailers = frame.into_trailers().ok(),
                None => {}
            }
            self.held.set(self.cost());
        }
        Ok(())
    }

    fn append(&mut self, data: Bytes) {
        self.length += data.len();
        if self.blocks.is_empty() && data.len() <= STOCK_CHUNK {
            // This takes over an allocation that nothing else shares.
            self.blocks.push_back(data.into());
            return;
        }
        let mut data = &data[..];
        while !data.is_empty() {
            match self.blocks.back_mut().filter(|block| block.len() < STOCK_CHUNK) {
                Some(block) => {
                    let (fitting, beyond) = data.split_at(data.len().min(STOCK_CHUNK - block.len()));
                    let capacity = (block.len() + fitting.len()).next_power_of_two().min(STOCK_CHUNK);
                    block.reserve_exact(capacity - block.len());
                    block.extend_from_slice(fitting);
                    data = beyond;
                }
                None => self.blocks.push_back(Vec::new()),
            }
        }
    }

    fn cost(&self) -> usize {
        self.blocks.iter().map(Vec::capacity).sum::<usize>() + self.trailers.as_ref().map_or(0, cost_of)
    }

    /// All of a body of up to `STOCK_CHUNK` bytes.
    pub fn into_bytes(mut self) -> Bytes {
        self.blocks.pop_front().unwrap_or_default().into()
    }
}

impl Body for Collected {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let this = self.get_mut();
        if let Some(block) = this.blocks.pop_front() {
            this.held.set(this.cost());
            return Poll::Ready(Some(Ok(Frame::data(block.into()))));
        }
        match &mut this.rest {
            Some(rest) => Pin::new(rest).poll_frame(cx),
            None => Poll::Ready(this.trailers.take().map(|trailers| Ok(Frame::trailers(trailers)))),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.blocks.is_empty() && self.trailers.is_none() && self.rest.as_ref().is_none_or(Download::is_end_stream)
    }
}
