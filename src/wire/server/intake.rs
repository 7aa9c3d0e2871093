//! The socket under h2. Left to itself, h2 reads and keeps all that its windows allow before any call can run.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::line::{FRAME_COST, Line};

const PREFACE: usize = 24;
/// A frame's head starts with its length, and has this much after that.
const LENGTH_BYTES: usize = 3;
const REST_OF_HEAD: usize = 6;
/// A tiny frame takes over twenty times its size, so one read hands over no more than this.
const FRAMES_PER_READ: usize = 128;

pub struct Intake<T> {
    socket: T,
    line: Arc<Line>,
    boundaries: Boundaries,
    /// Read from the socket, and kept for the next read.
    held_back: Bytes,
    /// After this weight the calls get a turn.
    turn: usize,
    weight_this_turn: usize,
}

impl<T> Intake<T> {
    pub fn new(socket: T, line: Arc<Line>, turn: usize) -> Self {
        Self { socket, line, boundaries: Boundaries::new(), held_back: Bytes::new(), turn, weight_this_turn: 0 }
    }
}

impl<T: AsyncRead + Unpin> Intake<T> {
    fn poll_take(&mut self, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.weight_this_turn >= self.turn {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        ready!(self.line.poll_room(cx));
        let before = buf.filled().len();
        if self.held_back.is_empty() {
            ready!(Pin::new(&mut self.socket).poll_read(cx, buf))?;
        } else {
            buf.put_slice(&self.held_back.split_to(self.held_back.len().min(buf.remaining())));
        }
        let arrived = &buf.filled()[before..];
        let (length, frames) = self.boundaries.pass(arrived);
        if length < arrived.len() {
            self.held_back = [&arrived[length..], &self.held_back].concat().into();
            buf.set_filled(before + length);
        }
        self.weight_this_turn += length + frames * FRAME_COST;
        Poll::Ready(self.line.heard(length, frames))
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Intake<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let read = self.poll_take(cx, buf);
        if read.is_pending() {
            self.weight_this_turn = 0;
        }
        read
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Intake<T> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

/// Where HTTP/2's frames start, so that they can be counted.
struct Boundaries {
    until_next: usize,
    length: usize,
    length_bytes: usize,
}

impl Boundaries {
    fn new() -> Self {
        Self { until_next: PREFACE, length: 0, length_bytes: 0 }
    }

    /// How many of `bytes` make up one read, and how many frames start in them.
    fn pass(&mut self, bytes: &[u8]) -> (usize, usize) {
        let mut passed = 0;
        let mut frames = 0;
        loop {
            let skipped = self.until_next.min(bytes.len() - passed);
            self.until_next -= skipped;
            passed += skipped;
            if passed == bytes.len() || frames == FRAMES_PER_READ {
                return (passed, frames);
            }
            self.length = self.length << 8 | usize::from(bytes[passed]);
            self.length_bytes += 1;
            passed += 1;
            if self.length_bytes == LENGTH_BYTES {
                *self = Self { until_next: REST_OF_HEAD + self.length, length: 0, length_bytes: 0 };
                frames += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_counted_alike_however_they_are_cut() {
        let frame = |length: usize| [&(length as u32).to_be_bytes()[1..], &vec![0xff; REST_OF_HEAD + length]].concat();
        let stream = [vec![b'P'; PREFACE], frame(70_000), frame(0).repeat(300), frame(1)].concat();
        for cut in [1, 2, 7, 100_000] {
            let mut boundaries = Boundaries::new();
            let mut counted = 0;
            for mut piece in stream.chunks(cut) {
                while !piece.is_empty() {
                    let (length, frames) = boundaries.pass(piece);
                    assert!(length > 0 && frames <= FRAMES_PER_READ);
                    piece = &piece[length..];
                    counted += frames;
                }
            }
            assert_eq!((counted, boundaries.until_next), (302, 0));
        }
    }
}
