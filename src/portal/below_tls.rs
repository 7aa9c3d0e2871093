//! A client's socket as TLS gets it. rustls does not say what it keeps, so that is told from what passes here.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::visit::Peer;
use crate::net::Resettable;
use crate::outbound::Account;

/// How far TLS may run ahead of the socket.
pub const SEND_BUFFER: usize = 32 << 10;
/// The state of a connection, with its buffers at their first size.
const TLS_BYTES: usize = 10 << 10;
/// The longest message of a handshake, which a client can also begin later.
const MOST_RECEIVED: usize = 64 << 10;
/// One record, as it arrives and once it is decrypted.
const MOST_RECEIVED_OF_A_USER: usize = 32 << 10;
const STEP: usize = 2 << 10;

pub struct BelowTls {
    socket: Resettable,
    peer: Arc<Peer>,
    account: Arc<Account>,
    /// All that a stranger has sent, or what a user has sent since the last write.
    received: usize,
    /// The socket has not taken all that TLS has for it.
    is_blocked: bool,
    told: usize,
}

impl BelowTls {
    pub fn new(socket: Resettable, peer: Arc<Peer>, account: Arc<Account>) -> Self {
        Self { socket, peer, account, received: 0, is_blocked: false, told: 0 }
    }

    fn tell_account(&mut self) {
        let most = if self.peer.is_known() { MOST_RECEIVED_OF_A_USER } else { MOST_RECEIVED };
        self.received = self.received.min(most);
        let kept = TLS_BYTES + self.received + if self.is_blocked { SEND_BUFFER } else { 0 };
        if kept.abs_diff(self.told) >= STEP {
            self.told = kept;
            self.account.set_wrapping(kept);
        }
    }
}

impl AsyncRead for BelowTls {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(cx, buf))?;
        self.received += buf.filled().len() - before;
        self.tell_account();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for BelowTls {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(cx, bufs);
        self.is_blocked = written.is_pending();
        if self.peer.is_known() {
            self.received = 0;
        }
        self.tell_account();
        written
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
