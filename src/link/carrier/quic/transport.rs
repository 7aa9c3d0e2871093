//! The settings that both ends have, and the stream that carries HTTP/2.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use quinn::{Connection, RecvStream, SendStream, TransportConfig, VarInt};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::congestion;
use super::windows::{NARROW, WIDEST};

pub const ALPN: &[u8] = b"proxy-sidecar/1";
/// A process that is killed cannot say so over UDP, so this is how long its peer takes to notice.
pub const IDLE_LIMIT: Duration = Duration::from_secs(12);
/// A lost first packet is sent again after three times this.
const FIRST_RTT_GUESS: Duration = Duration::from_millis(100);
/// In each direction. Older ones make way.
const DATAGRAM_BUFFER: usize = 16 << 10;
const SOCKET_BUFFER: usize = 4 << 20;
/// With less, the kernel drops packets whenever the thread is busy for a few milliseconds of a fast transfer.
const LEAST_SOCKET_BUFFER: usize = 1 << 20;

/// Packets start at 1,200 bytes, and grow only as far as probes show that the path allows.
pub fn settings() -> TransportConfig {
    let mut settings = TransportConfig::default();
    settings
        .max_idle_timeout(IDLE_LIMIT.try_into().ok())
        .initial_rtt(FIRST_RTT_GUESS)
        .max_concurrent_bidi_streams(VarInt::from_u32(0))
        .max_concurrent_uni_streams(VarInt::from_u32(0))
        .datagram_receive_buffer_size(Some(DATAGRAM_BUFFER))
        .datagram_send_buffer_size(DATAGRAM_BUFFER)
        .stream_receive_window(VarInt::from_u32(WIDEST as u32))
        .send_window(NARROW as u64)
        .congestion_controller_factory(Arc::new(congestion::Factory));
    settings
}

/// Asks for large buffers. Returns advice if the kernel grants too little.
pub fn enlarge_buffers(socket: &std::net::UdpSocket) -> Option<String> {
    let socket = SockRef::from(socket);
    // A refusal shows in the size that is read back.
    let _ = socket.set_recv_buffer_size(SOCKET_BUFFER);
    let _ = socket.set_send_buffer_size(SOCKET_BUFFER);
    let granted = socket.recv_buffer_size().ok().filter(|granted| *granted < LEAST_SOCKET_BUFFER)?;
    Some(format!(
        "the UDP receive buffer is only {} KiB, so QUIC will lose packets at high rates; on the host, run \
         sysctl -w net.core.rmem_max={SOCKET_BUFFER} net.core.wmem_max={SOCKET_BUFFER}",
        granted >> 10
    ))
}

/// Ends a stream, and resolves once the peer has all of it or no longer wants it.
///
/// Unlike a kernel's TCP, a connection that is closed does not go on to send what is left.
pub fn finish(stream: &mut SendStream) -> impl Future<Output = ()> + use<> {
    // It fails only if the stream has ended already.
    let _ = stream.finish();
    stream.stopped().map(drop)
}

/// A connection that has ended already keeps the reason for that.
pub fn close(connection: &Connection, reason: &str) {
    if connection.close_reason().is_none() {
        connection.close(VarInt::from_u32(0), reason.as_bytes());
    }
}

/// Dropping it closes the whole connection, as dropping a TCP socket would.
pub struct ControlStream {
    connection: Connection,
    send: SendStream,
    receive: RecvStream,
    /// Once the stream has been ended, this waits until the peer has all of it.
    confirmed: Option<BoxFuture<'static, ()>>,
}

impl ControlStream {
    pub fn new(connection: &Connection, (send, receive): (SendStream, RecvStream)) -> Self {
        // Pings and heartbeats go before frames. It fails only on a connection that has ended.
        let _ = send.set_priority(1);
        Self { connection: connection.clone(), send, receive, confirmed: None }
    }
}

impl Drop for ControlStream {
    fn drop(&mut self) {
        close(&self.connection, "");
    }
}

impl AsyncRead for ControlStream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        AsyncRead::poll_read(Pin::new(&mut self.receive), cx, buf)
    }
}

impl AsyncWrite for ControlStream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        AsyncWrite::poll_write(Pin::new(&mut self.send), cx, buf)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { send, confirmed, .. } = &mut *self;
        confirmed.get_or_insert_with(|| finish(send).fuse().boxed()).poll_unpin(cx).map(Ok)
    }
}
