//! A client's socket as `h2` gets it. It counts what `h2` keeps, and lets one read be dealt with before the next.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::frames::Frames;
use crate::limits::{MAX_HEAD_BYTES, Seat, lock};
use crate::net::Socket;
use crate::outbound::account::Account;
use crate::outbound::head::FIELD_BYTES;
use crate::outbound::shared::Outbound;

/// The buffers of the codec, and the tables of HPACK.
const CONNECTION_BYTES: usize = 48 << 10;
/// An entry in each of the two tables that `h2` has, of streams and of frames. They do not shrink.
const STREAM_BYTES: usize = 1 << 10;
const FRAME_BYTES: usize = 256;
/// `h2` counts 32 bytes for a field against the limit on a head, and keeps about four times that.
const LARGEST_DECODED_HEAD: usize = 4 * MAX_HEAD_BYTES;

/// What a connection has used: the high-water marks that decide what it keeps, and its turn to read.
#[derive(Clone)]
pub struct Usage {
    account: Arc<Account>,
    marks: Arc<Mutex<Marks>>,
    /// A read has filled its buffer since the connection's task was last polled.
    has_had_turn: Arc<AtomicBool>,
}

#[derive(Default, Clone, Copy, PartialEq)]
struct Marks {
    streams: usize,
    frames_in_a_read: usize,
    header_block: usize,
}

impl Usage {
    pub fn new(account: &Arc<Account>) -> Self {
        account.set_buffers(CONNECTION_BYTES);
        Self { account: account.clone(), marks: Arc::default(), has_had_turn: Arc::default() }
    }

    pub fn start_turn(&self) {
        self.has_had_turn.store(false, Relaxed);
    }

    pub fn note_streams(&self, streams: usize) {
        self.raise(Marks { streams, ..Marks::default() });
    }

    fn raise(&self, to: Marks) {
        let mut marks = lock(&self.marks);
        let raised = Marks {
            streams: marks.streams.max(to.streams),
            frames_in_a_read: marks.frames_in_a_read.max(to.frames_in_a_read),
            header_block: marks.header_block.max(to.header_block.min(2 * MAX_HEAD_BYTES)),
        };
        if std::mem::replace(&mut *marks, raised) != raised {
            let tables = raised.streams * STREAM_BYTES + raised.frames_in_a_read * FRAME_BYTES;
            self.account.set_buffers(CONNECTION_BYTES + tables + raised.header_block);
            self.account.check_room();
        }
    }
}

pub struct ClientSocket {
    socket: Socket,
    /// Read before the connection was known to be HTTP/2.
    unread: Bytes,
    outbound: Arc<Outbound>,
    usage: Usage,
    frames: Frames,
    /// A half-sent head waits in the lobby, even on a connection that has work.
    half_sent_head: Option<Seat>,
}

impl ClientSocket {
    pub fn new(socket: Socket, unread: Bytes, outbound: &Arc<Outbound>, usage: &Usage) -> Self {
        Self {
            socket,
            unread,
            outbound: outbound.clone(),
            usage: usage.clone(),
            frames: Frames::new(),
            half_sent_head: None,
        }
    }

    fn count(&mut self, bytes: &[u8]) {
        let frames_in_a_read = self.frames.pass(bytes);
        self.usage.raise(Marks { streams: 0, frames_in_a_read, header_block: self.frames.largest_block });
        // One byte of a block can stand for a whole field.
        let weight =
            self.frames.unfinished_block().map(|length| length.saturating_mul(FIELD_BYTES).min(LARGEST_DECODED_HEAD));
        match (weight, &self.half_sent_head) {
            (Some(weight), Some(seat)) => seat.wait(weight),
            (weight, _) => self.half_sent_head = weight.map(|weight| self.outbound.admission.lobby.enter(weight)),
        }
    }

    /// Asked on writes too, since `h2` does not read while its replies are blocked.
    fn check_seat(&self, cx: &Context<'_>) -> io::Result<()> {
        if self.half_sent_head.as_ref().is_some_and(|seat| seat.poll_dismissed(cx).is_ready()) {
            return Err(io::Error::other("a half-sent head made way for newer clients"));
        }
        Ok(())
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        this.check_seat(cx)?;
        // `h2` decodes all that it can read before it hands over any of it to be counted.
        if this.usage.has_had_turn.load(Relaxed) || this.outbound.unstarted_streams.free() == 0 {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = buf.filled().len();
        if this.unread.is_empty() {
            ready!(Pin::new(&mut this.socket).poll_read(cx, buf))?;
        } else {
            buf.put_slice(&this.unread.split_to(this.unread.len().min(buf.remaining())));
            if this.unread.is_empty() {
                // An empty slice would still keep hyper's buffer.
                this.unread = Bytes::new();
            }
        }
        this.usage.has_had_turn.store(buf.remaining() == 0, Relaxed);
        this.count(&buf.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.check_seat(cx)?;
        Pin::new(&mut self.socket).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
