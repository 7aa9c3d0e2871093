//! The streams beside HTTP/2, and how each end runs a session on them.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt, future};
use quinn::{Connection, ConnectionError, ReadError, ReadExactError, RecvStream, SendStream, VarInt};
use tonic::{Status, Streaming};

use super::datagrams::Inbox;
use super::gather::{self, gather};
use super::record::{PREFIX, STREAMS};
use super::repeater::Repeater;
use super::spread::{Outlet, Spread};
use super::transport::{IDLE_LIMIT, close, finish};
use super::windows::{NARROW, WindowPool, Windows};
use crate::limits::{Budget, Portion};
use crate::wire::server::{Call, Messages};
use crate::wire::{Direction, Frame, MAX_ENVELOPE};

type Frames = BoxStream<'static, Result<Frame, Status>>;

#[derive(Clone)]
pub struct Streams {
    connection: Connection,
    windows: Arc<Windows>,
    inbox: Inbox,
    pub advice: Option<String>,
}

/// A reader cannot tell a writer that has gone from a slow one, so a session that is cut takes its connection along.
struct Cut(Option<Connection>);

impl Drop for Cut {
    fn drop(&mut self) {
        if let Some(connection) = &self.0 {
            close(connection, "the session was cut off");
        }
    }
}

struct Windowed<'a>(SendStream, &'a Windows);

impl Outlet for Windowed<'_> {
    fn poll_write(&mut self, cx: &mut Context<'_>, bytes: &[u8], is_small: bool) -> Poll<io::Result<usize>> {
        let Self(stream, windows) = self;
        let mut write = || Pin::new(&mut *stream).poll_write(cx, bytes).map_err(io::Error::from);
        match write() {
            Poll::Pending if is_small => windows.with_reserve(write),
            written => written,
        }
    }
}

impl Streams {
    pub(super) fn of_sidecar(connection: Connection, advice: Option<String>) -> Self {
        Self::new(connection, None, advice)
    }

    pub(super) fn of_gateway(connection: Connection, pool: &WindowPool) -> Self {
        Self::new(connection, Some(pool), None)
    }

    fn new(connection: Connection, pool: Option<&WindowPool>, advice: Option<String>) -> Self {
        let windows = Arc::new(Windows::new(connection.clone(), pool));
        let told = windows.clone();
        let inbox = Inbox::new(connection.clone(), move |bytes| told.note_peers(bytes));
        Self { connection, windows, inbox, advice }
    }

    /// Room for frames that are taken from their queue early, so that those behind them can pass.
    pub fn overtaking_room(budget: &Arc<Budget>) -> Portion {
        Portion::new(budget, 2, 0)
    }

    pub fn fell_silent(&self) -> bool {
        self.connection.close_reason() == Some(ConnectionError::TimedOut)
    }

    /// Resolves once the gateway would rather have this connection replaced, for the sake of its windows.
    pub async fn wanted_back(&self) {
        self.windows.wanted_back().await;
    }

    /// The sidecar's side. `call` brings the gateway's first message, and in the end its status.
    pub async fn converse(
        &self,
        mut call: Streaming<Bytes>,
        upward: BoxStream<'static, Frame>,
        budget: &Arc<Budget>,
    ) -> Result<gather::Messages, Status> {
        let Some(ack) = call.message().await? else { return Ok(stream::empty().boxed()) };
        let room = Self::overtaking_room(budget);
        tokio::spawn(self.clone().send(upward.map(Ok).boxed(), Direction::Up, room, None));
        let arrivals = self.arrivals().map_ok(|stream| stream::try_unfold(stream, next_message).boxed());
        Ok(stream::iter([Ok(ack)]).chain(gather(arrivals, self.inbox.copies())).chain(call).boxed())
    }

    /// The gateway's side: what an admitted call sends after its first message.
    pub fn upward(&self, mut messages: Messages) -> gather::Messages {
        self.connection.set_max_concurrent_uni_streams(VarInt::from_u32(STREAMS as u32));
        self.connection.set_receive_window(VarInt::from_u32(NARROW as u32));
        let streams = self.clone();
        let envelopes = async move {
            if messages.next().await?.is_some() {
                return Err(Status::invalid_argument("on QUIC, a call has only the first message of its session"));
            }
            let windows = streams.windows.clone();
            let read = move |stream| messages.beside(chunks(stream, windows.clone()).boxed()).into_stream().boxed();
            Ok(gather(streams.arrivals().map_ok(read), streams.inbox.copies()))
        };
        stream::once(envelopes).try_flatten().boxed()
    }

    /// The gateway's side: sends `frames`, and returns what is left for the call, which is the first and the status.
    pub fn downward(&self, frames: Frames, call: Arc<Call>, room: Portion) -> Frames {
        let streams = self.clone();
        let split = async move {
            let (first, rest) = frames.into_future().await;
            let is_session = matches!(first, Some(Ok(_)));
            let sent = stream::once(streams.send(rest, Direction::Down, room, Some(call))).take(is_session.into());
            stream::iter(first).chain(sent.filter_map(|ending| async { ending.err().map(Err) }))
        };
        stream::once(split).flatten().boxed()
    }

    async fn send(
        self,
        mut frames: Frames,
        direction: Direction,
        room: Portion,
        call: Option<Arc<Call>>,
    ) -> Result<(), Status> {
        let mut cut = Cut(Some(self.connection.clone()));
        let mut streams = Vec::with_capacity(STREAMS);
        for _ in 0..STREAMS {
            streams.push(Windowed(self.connection.open_uni().await.map_err(lost)?, &self.windows));
        }
        let mut repeater = Repeater::new(self.connection.clone());
        let mut spread =
            Spread::new(streams, direction, room, Box::new(move |mark, record| repeater.offer(mark, record)));
        let mut was_blocked = false;
        let report = |has_moved: bool, is_blocked: bool| {
            if is_blocked && (has_moved || !was_blocked) {
                self.windows.follow_congestion();
            }
            if let Some(call) = call.as_ref().filter(|_| is_blocked != was_blocked || (is_blocked && has_moved)) {
                call.set_blocked(is_blocked);
            }
            was_blocked = is_blocked;
        };
        let ending = spread.run(&mut frames, report).await.map_err(|error| Status::unavailable(error.to_string()))?;
        cut.0 = None;
        future::join_all(spread.streams().map(|Windowed(stream, _)| finish(stream))).await;
        ending
    }

    fn arrivals(&self) -> impl Stream<Item = Result<RecvStream, Status>> + use<> {
        stream::try_unfold(self.connection.clone(), |connection| async {
            Ok(Some((connection.accept_uni().await.map_err(lost)?, connection)))
        })
    }
}

fn chunks(stream: RecvStream, windows: Arc<Windows>) -> impl Stream<Item = Result<Bytes, Status>> {
    stream::try_unfold((stream, windows), |(mut stream, windows)| async {
        let Some(chunk) = stream.read_chunk(usize::MAX, true).await.map_err(unreadable)? else { return Ok(None) };
        windows.note_read(chunk.bytes.len());
        Ok(Some((chunk.bytes, (stream, windows))))
    })
}

async fn next_message(mut stream: RecvStream) -> Result<Option<(Bytes, RecvStream)>, Status> {
    let cut_short = |error| match error {
        ReadExactError::ReadError(error) => unreadable(error),
        ReadExactError::FinishedEarly(_) => Status::unavailable("a stream ended in the middle of a message"),
    };
    let mut prefix = [0; PREFIX];
    match stream.read_exact(&mut prefix).await {
        Err(ReadExactError::FinishedEarly(0)) => return Ok(None),
        read => read.map_err(cut_short)?,
    }
    let [_, length @ ..] = prefix;
    let length = u32::from_be_bytes(length) as usize;
    if length > MAX_ENVELOPE {
        return Err(Status::unavailable(format!("a message of {length} bytes is over the limit of {MAX_ENVELOPE}")));
    }
    let mut message = vec![0; length];
    stream.read_exact(&mut message).await.map_err(cut_short)?;
    Ok(Some((message.into(), stream)))
}

fn unreadable(error: ReadError) -> Status {
    if let ReadError::ConnectionLost(error) = error { lost(error) } else { Status::unavailable(error.to_string()) }
}

fn lost(error: ConnectionError) -> Status {
    Status::unavailable(match error {
        ConnectionError::TimedOut => format!("no QUIC packet arrived for {} s", IDLE_LIMIT.as_secs()),
        ConnectionError::Reset => {
            "the other end no longer knows this QUIC connection; it may have restarted".to_owned()
        }
        ConnectionError::LocallyClosed => "the QUIC connection was given up at this end".to_owned(),
        error => format!("the QUIC connection ended: {error}"),
    })
}
