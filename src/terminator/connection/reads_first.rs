//! A socket on which a server's answer is heard even though writing to it has failed.
//!
//! A server may refuse an upload and close without reading it. hyper gives up at the write that then fails, with the
//! answer still unread.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep};

use crate::net::Socket;

/// How long a write error is held back. An answer has arrived before the error, so it only has to be read.
const READING_TIME: Duration = Duration::from_secs(1);

pub struct ReadsFirst {
    socket: Socket,
    held_error: Option<(io::ErrorKind, Pin<Box<Sleep>>)>,
}

impl ReadsFirst {
    pub fn new(socket: Socket) -> Self {
        Self { socket, held_error: None }
    }

    fn poll_output<T>(
        &mut self,
        cx: &mut Context<'_>,
        output: impl FnOnce(Pin<&mut Socket>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let (kind, timer) = match &mut self.held_error {
            Some(held) => held,
            vacant => match ready!(output(Pin::new(&mut self.socket), cx)) {
                Err(error) => vacant.insert((error.kind(), Box::pin(sleep(READING_TIME)))),
                done => return Poll::Ready(done),
            },
        };
        timer.as_mut().poll(cx).map(|()| Err((*kind).into()))
    }
}

impl AsyncRead for ReadsFirst {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(cx, buf))?;
        // A socket reports a reset only once. If a write had it, this end of input is not a real one.
        Poll::Ready(match self.held_error {
            Some((reset @ io::ErrorKind::ConnectionReset, _)) if buf.filled().len() == before => Err(reset.into()),
            _ => Ok(()),
        })
    }
}

impl AsyncWrite for ReadsFirst {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_output(cx, |socket, cx| socket.poll_write(cx, buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_output(cx, |socket, cx| socket.poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_output(cx, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
