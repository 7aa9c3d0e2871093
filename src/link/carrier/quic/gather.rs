//! Reads the streams of a session as one. Only the order that the sender has asked for is kept.

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, FuturesUnordered, StreamFuture};
use futures_util::{Stream, StreamExt};
use tonic::Status;

use super::record::{Mark, Record, STREAMS};

pub type Messages = BoxStream<'static, Result<Bytes, Status>>;

/// The messages of one stream, each with that stream's number.
type Numbered = BoxStream<'static, (usize, Result<Bytes, Status>)>;

struct Gather {
    arrivals: BoxStream<'static, Result<Messages, Status>>,
    arrived: usize,
    reading: FuturesUnordered<StreamFuture<Numbered>>,
    /// They are not read until the mark has been passed, so nothing is held for them here.
    waiting: Vec<(Mark, usize, Numbered)>,
    passed: [u64; STREAMS],
}

/// `arrivals` are the streams, in the order in which the sender has opened them. An error is the last item.
pub fn gather(arrivals: impl Stream<Item = Result<Messages, Status>> + Send + 'static) -> Messages {
    let gather = Gather {
        arrivals: arrivals.boxed(),
        arrived: 0,
        reading: FuturesUnordered::new(),
        waiting: Vec::new(),
        passed: [0; STREAMS],
    };
    stream::try_unfold(gather, |mut gather| async { Ok(gather.next().await?.map(|envelope| (envelope, gather))) })
        .boxed()
}

impl Gather {
    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        loop {
            let (next, rest) = tokio::select! {
                biased;
                Some(messages) = self.arrivals.next(), if self.arrived < STREAMS => {
                    self.add(messages?);
                    continue;
                }
                Some(read) = self.reading.next() => read,
                else => return Err(Status::unavailable("the streams of the session ended before the session did")),
            };
            // One stream may end while the session's end still waits on another.
            let Some((stream, message)) = next else { continue };
            match Record::read(message?).ok_or_else(|| Status::invalid_argument("a note on a stream is not valid"))? {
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

    fn release(&mut self) {
        while let Some(index) = self.waiting.iter().position(|(mark, ..)| self.passed[mark.stream] >= mark.records) {
            let (_, stream, rest) = self.waiting.swap_remove(index);
            self.pass(stream, rest);
        }
    }
}
