//! What hyper holds for one connection, worked out from its reads and writes.
//!
//! hyper doubles its read buffer whenever a read fills it, and says nothing of its size. So reads are cut short as the
//! budget fills, and the room that each read offers tells how large the buffer is.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::{Budget, lock};

/// Is told each new total, and answers whether there is room for it.
type Payer = Box<dyn FnMut(usize) -> bool + Send>;

#[derive(Default)]
struct Account {
    bytes: usize,
    payer: Option<Payer>,
}

/// The total of a [`Metered`] socket, from outside whatever has come to own it.
#[derive(Clone)]
pub struct Meter {
    budget: Arc<Budget>,
    account: Arc<Mutex<Account>>,
}

impl Meter {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self { budget: budget.clone(), account: Arc::default() }
    }

    pub fn bytes(&self) -> usize {
        lock(&self.account).bytes
    }

    /// Tells `payer` the total, now and at each change. If it answers false to a read buffer's growth, that read fails.
    pub fn bill(&self, mut payer: impl FnMut(usize) -> bool + Send + 'static) {
        let mut account = lock(&self.account);
        payer(account.bytes);
        account.payer = Some(Box::new(payer));
    }

    pub fn stop_billing(&self) {
        lock(&self.account).payer = None;
    }

    fn set(&self, bytes: usize) -> bool {
        let mut account = lock(&self.account);
        account.bytes = bytes;
        account.payer.as_mut().is_none_or(|payer| payer(bytes))
    }

    /// One byte short of a power of two, so that a buffer of that size is never filled.
    fn largest_read(&self) -> u64 {
        match self.budget.used() / (self.budget.total() / 4).max(1) {
            0 => u64::MAX,
            1 => (64 << 10) - 1,
            2 => (16 << 10) - 1,
            _ => (8 << 10) - 1,
        }
    }
}

pub struct Metered<T> {
    socket: T,
    meter: Meter,
    /// The room that the read buffer had when it was last made or emptied.
    buffer_size: usize,
    /// The room that the last read left in it.
    buffer_left: usize,
    total_read: usize,
    /// What has been offered for writing, and is held until all of it is written.
    unwritten: usize,
}

impl<T> Metered<T> {
    pub fn new(socket: T, meter: &Meter) -> Self {
        Self { socket, meter: meter.clone(), buffer_size: 0, buffer_left: 0, total_read: 0, unwritten: 0 }
    }

    /// A buffer that grows for a head is twice its room, and one that is replaced lives on in its last piece of a
    /// body. Pages that nothing has been read into take no memory.
    fn held_for_reads(&self) -> usize {
        self.total_read.min(2 * self.buffer_size)
    }

    fn note_read(&mut self, room: usize, length: usize) -> io::Result<()> {
        let before = self.held_for_reads();
        if room > self.buffer_left {
            self.buffer_size = room;
        }
        self.buffer_left = room - length;
        self.total_read = self.total_read.saturating_add(length);
        let held = self.held_for_reads();
        let is_paid = held == before || self.meter.set(held + self.unwritten);
        if !is_paid && held > before {
            return Err(io::Error::new(
                io::ErrorKind::OutOfMemory,
                "the sidecar's buffers are full (limits.buffer_bytes)",
            ));
        }
        Ok(())
    }

    fn note_write(&mut self, offered: usize, result: &Poll<io::Result<usize>>) {
        let is_done = matches!(result, Poll::Ready(Ok(length)) if *length == offered);
        let unwritten = if is_done { 0 } else { self.unwritten.max(offered) };
        if unwritten != self.unwritten {
            self.unwritten = unwritten;
            self.meter.set(self.held_for_reads() + unwritten);
        }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Metered<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        let most = self.meter.largest_read();
        ready!(Pin::new(&mut (&mut self.socket).take(most)).poll_read(cx, buf))?;
        let length = room - buf.remaining();
        Poll::Ready(self.note_read(room, length).inspect_err(|_| buf.set_filled(buf.filled().len() - length)))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Metered<T> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.socket).poll_write(cx, buf);
        self.note_write(buf.len(), &result);
        result
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.socket).poll_write_vectored(cx, bufs);
        self.note_write(bufs.iter().map(|buf| buf.len()).sum(), &result);
        result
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
    use futures_util::FutureExt;
    use tokio::io::{AsyncWriteExt, duplex, repeat};

    use super::*;

    #[tokio::test]
    async fn reads_shrink_as_the_budget_fills_and_grow_again() {
        let budget = Budget::new(64 << 20);
        let mut socket = Metered::new(repeat(7), &Meter::new(&budget));
        let mut buffer = vec![0; 256 << 10];
        for (used, length) in [(0, 256 << 10), (20 << 20, 65_535), (60 << 20, 8191), (0, 256 << 10)] {
            let _others = budget.charge(used);
            assert_eq!(socket.read(&mut buffer).await.unwrap(), length);
        }
    }

    #[tokio::test]
    async fn a_buffer_that_nobody_pays_for_stops_growing() {
        let meter = Meter::new(&Budget::new(64 << 20));
        meter.bill(|bytes| bytes <= 4096);
        let mut socket = Metered::new(repeat(7), &meter);
        assert!(socket.read(&mut [0; 4096]).await.is_ok());
        assert_eq!(socket.read(&mut [0; 16 << 10]).await.unwrap_err().kind(), io::ErrorKind::OutOfMemory);
    }

    #[tokio::test]
    async fn a_write_is_held_until_the_peer_has_taken_all_of_it() {
        let meter = Meter::new(&Budget::new(64 << 20));
        let (near, mut far) = duplex(600);
        let mut socket = Metered::new(near, &meter);
        assert!(socket.write_all(&[0; 1000]).now_or_never().is_none());
        assert_eq!(meter.bytes(), 1000);
        far.read_exact(&mut [0; 600]).await.unwrap();
        socket.write_all(&[0; 400]).await.unwrap();
        assert_eq!(meter.bytes(), 0);
    }
}
