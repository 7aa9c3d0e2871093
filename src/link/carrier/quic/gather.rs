//! Reads the streams of a session as one. Only the order that the sender has asked for is kept.

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, FuturesUnordered, StreamFuture};
use futures_util::{Stream, StreamExt};
use tonic::Status;

use super::record::{Mark, Record, STREAMS};

pub type Messages = BoxStream<'static, Result<Bytes, Status>>;
/// Envelopes that are also on a stream, each with the mark that it takes that stream to.
pub type Copies = BoxStream<'static, (Mark, Bytes)>;

/// The messages of one stream, each with that stream's number.
type Numbered = BoxStream<'static, (usize, Result<Bytes, Status>)>;

struct Gather {
    arrivals: BoxStream<'static, Result<Messages, Status>>,
    arrived: usize,
    reading: FuturesUnordered<StreamFuture<Numbered>>,
    /// They are not read until the mark has been passed, so nothing is held for them here.
    waiting: Vec<(Mark, usize, Numbered)>,
    passed: [u64; STREAMS],
    copies: Copies,
    /// Records that have passed as copies, and are still to come on their stream.
    to_skip: [u64; STREAMS],
}

/// `arrivals` are the streams, in the order in which the sender has opened them. An error is the last item.
pub fn gather(arrivals: impl Stream<Item = Result<Messages, Status>> + Send + 'static, copies: Copies) -> Messages {
    let gather = Gather {
        arrivals: arrivals.boxed(),
        arrived: 0,
        reading: FuturesUnordered::new(),
        waiting: Vec::new(),
        passed: [0; STREAMS],
        copies: copies.fuse().boxed(),
        to_skip: [0; STREAMS],
    };
    stream::try_unfold(gather, |mut gather| async { Ok(gather.next().await?.map(|envelope| (envelope, gather))) })
        .boxed()
}

impl Gather {
    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        loop {
            let is_reading = !self.reading.is_empty();
            let (next, rest) = tokio::select! {
                biased;
                Some(messages) = self.arrivals.next(), if self.arrived < STREAMS => {
                    self.add(messages?);
                    continue;
                }
                Some(read) = self.reading.next() => read,
                Some((mark, envelope)) = self.copies.next(), if is_reading => {
                    if self.pass_copy(mark) {
                        return Ok(Some(envelope));
                    }
                    continue;
                }
                else => return Err(Status::unavailable("the streams of the session ended before the session did")),
            };
            // One stream may end while the session's end still waits on another.
            let Some((stream, message)) = next else { continue };
            let message = message?;
            if self.to_skip[stream] > 0 {
                self.to_skip[stream] -= 1;
                self.reading.push(rest.into_future());
                continue;
            }
            match Record::read(message).ok_or_else(|| Status::invalid_argument("a note on a stream is not valid"))? {
                Record::End => return Ok(None),
                Record::After(mark) => {
                    self.waiting.push((mark, stream, rest));
                    self.release();
                    tokio::task::coop::consume_budget().await;
                }
                Record::Envelope(envelope) => {
                    self.pass(stream, rest);
                    self.release();
                    return Ok(Some(envelope));
                }
            }
        }
    }

    fn add(&mut self, messages: Messages) {
        let stream = self.arrived;
        self.arrived += 1;
        self.reading.push(messages.map(move |message| (stream, message)).boxed().into_future());
    }

    fn pass(&mut self, stream: usize, rest: Numbered) {
        self.passed[stream] += 1;
        self.reading.push(rest.into_future());
    }

    /// A copy counts only in the place of the very next record of its stream, so it changes no order.
    fn pass_copy(&mut self, Mark { stream, records }: Mark) -> bool {
        if records != self.passed[stream] + 1 {
            return false;
        }
        self.passed[stream] += 1;
        self.to_skip[stream] += 1;
        self.release();
        true
    }

    fn release(&mut self) {
        while let Some(index) = self.waiting.iter().position(|(mark, ..)| self.passed[mark.stream] >= mark.records) {
            let (_, stream, rest) = self.waiting.swap_remove(index);
            self.pass(stream, rest);
        }
    }
}
