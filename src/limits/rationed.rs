//! Keeps hyper's buffers small when many connections move bulk. They grow with the reads, outside the budget.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Slot, Slots};

/// What one read on each of the large readers may add up to.
const ALL_READS: usize = 4 << 20;
const LEAST_READ: usize = 16 << 10;

pub struct Rationed<T> {
    socket: T,
    large_readers: Arc<Slots>,
    /// Held while the last read was a large one.
    slot: Option<Slot>,
}

impl<T> Rationed<T> {
    pub fn new(socket: T, large_readers: &Arc<Slots>) -> Self {
        Self { socket, large_readers: large_readers.clone(), slot: None }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Rationed<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (most, before) = ((ALL_READS / (self.large_readers.taken() + 1)).max(LEAST_READ), buf.filled().len());
        if buf.remaining() <= most {
            ready!(Pin::new(&mut self.socket).poll_read(cx, buf))?;
        } else {
            let mut part = ReadBuf::new(buf.initialize_unfilled_to(most));
            ready!(Pin::new(&mut self.socket).poll_read(cx, &mut part))?;
            let length = part.filled().len();
            buf.advance(length);
        }
        let is_large = buf.filled().len() - before >= LEAST_READ;
        self.slot = if is_large { self.slot.take().or_else(|| self.large_readers.take(usize::MAX)) } else { None };
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Rationed<T> {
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

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, repeat};

    use super::*;

    #[tokio::test]
    async fn reads_shrink_while_many_are_large_and_grow_again() {
        let (readers, mut buffer) = (Arc::default(), vec![0; 256 << 10]);
        let mut sockets: Vec<_> = (0..300).map(|_| Rationed::new(repeat(7), &readers)).collect();
        let mut sizes = Vec::new();
        for socket in &mut sockets {
            sizes.push(socket.read(&mut buffer).await.unwrap());
        }
        assert_eq!((sizes[0], sizes[299]), (buffer.len(), LEAST_READ));
        sockets.truncate(1);
        assert_eq!(sockets[0].read(&mut buffer).await.unwrap(), buffer.len());
    }
}
