//! Connections that can end in a reset, so that a failure never looks like the end of input.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::ack::AckSwitch;

/// Makes a connection end in a reset, from outside whatever has come to own it.
#[derive(Debug, Clone, Default)]
pub struct ResetSwitch(Arc<AtomicBool>);

impl ResetSwitch {
    pub fn set(&self, reset: bool) {
        self.0.store(reset, Ordering::Relaxed);
    }

    fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// A TCP connection that is reset when dropped, if its switch is set by then.
pub struct Resettable {
    stream: TcpStream,
    switch: ResetSwitch,
    armed: bool,
    acks: Option<AckSwitch>,
}

impl Resettable {
    pub fn new(stream: TcpStream) -> (Self, ResetSwitch) {
        let switch = ResetSwitch::default();
        (Self { stream, switch: switch.clone(), armed: false, acks: None }, switch)
    }

    /// Starts with the switch set, and in the kernel too, so that not even a crash looks like the end of input.
    pub fn armed(stream: TcpStream) -> (Self, ResetSwitch) {
        let (mut this, switch) = Self::new(stream);
        switch.set(true);
        this.follow_switch();
        (this, switch)
    }

    pub fn with_acks(stream: TcpStream, acks: &AckSwitch) -> (Self, ResetSwitch) {
        let (mut this, switch) = Self::new(stream);
        this.acks = Some(acks.clone());
        (this, switch)
    }

    fn follow_switch(&mut self) {
        if self.armed != self.switch.is_set() {
            self.armed = !self.armed;
            // It fails only on a connection that is already dead.
            let _ = SockRef::from(&self.stream).set_linger(self.armed.then_some(Duration::ZERO));
        }
    }
}

impl Drop for Resettable {
    fn drop(&mut self) {
        self.follow_switch();
    }
}

impl AsyncRead for Resettable {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(cx, buf);
        if let Some(acks) = self.acks.as_ref().filter(|_| read.is_pending()) {
            acks.follow(&self.stream, cx);
        }
        read
    }
}

impl AsyncWrite for Resettable {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match bufs {
            // `send` goes straight to the socket, where `writev` passes through the file layer.
            [only] => Pin::new(&mut self.stream).poll_write(cx, only),
            _ => Pin::new(&mut self.stream).poll_write_vectored(cx, bufs),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use futures_util::FutureExt;
    use socket2::SockRef;
    use tokio::io::AsyncReadExt;
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_waiting_reader_stops_delaying_its_acks_only_when_asked() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        stream.set_quickack(false).unwrap();
        let observed = SockRef::from(&stream).try_clone().unwrap();
        let acks = AckSwitch::default();
        let (mut socket, _) = Resettable::with_acks(stream, &acks);
        assert!(socket.read_u8().now_or_never().is_none());
        assert!(!observed.tcp_quickack().unwrap());
        acks.hurry();
        assert!(socket.read_u8().now_or_never().is_none());
        assert!(observed.tcp_quickack().unwrap());
    }
}
