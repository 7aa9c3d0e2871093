//! A client's socket as hyper gets it. It counts hyper's buffers, and keeps a half-close from it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::half_close::EndOfInput;
use super::progress::{Phase, Progress};
use crate::limits::Charge;
use crate::net::Socket;
use crate::outbound::account::Account;
use crate::outbound::shared::Outbound;

/// What a connection keeps with hyper's buffers at their first size.
const CONNECTION_BYTES: usize = 20 << 10;
const FIRST_BUFFER: usize = 8 << 10;
const MEDIUM_BUFFER: usize = 32 << 10;
/// A body can keep this many buffers at once: one being read into, one on its way to us, and one being sent.
const BUFFERS_IN_USE: usize = 3;

pub struct ClientSocket {
    socket: Socket,
    account: Arc<Account>,
    outbound: Arc<Outbound>,
    progress: Arc<Progress>,
    /// The most room that hyper has offered for one read. An idle connection keeps that.
    largest_offer: usize,
    /// A read has been large enough to be part of a long body or head.
    has_read_bulk: bool,
    growth: Charge,
    /// hyper has nothing left to write.
    is_flushed: bool,
    end_of_input: Option<EndOfInput>,
}

impl ClientSocket {
    pub fn new(socket: Socket, outbound: &Arc<Outbound>, account: &Arc<Account>, progress: &Arc<Progress>) -> Self {
        account.set_buffers(CONNECTION_BYTES);
        Self {
            socket,
            account: account.clone(),
            outbound: outbound.clone(),
            progress: progress.clone(),
            largest_offer: FIRST_BUFFER,
            has_read_bulk: false,
            growth: outbound.grown_buffers.charge(0),
            is_flushed: true,
            end_of_input: None,
        }
    }

    pub fn into_inner(self) -> Socket {
        self.socket
    }

    fn count_buffers(&mut self, offer: usize) {
        self.largest_offer = self.largest_offer.max(offer);
        let grown_for_heads = self.progress.largest_response_head().saturating_sub(FIRST_BUFFER);
        let buffers = if self.has_read_bulk || self.largest_offer > FIRST_BUFFER { BUFFERS_IN_USE } else { 1 };
        let growth = buffers * self.largest_offer - FIRST_BUFFER + grown_for_heads;
        if growth != self.growth.bytes() {
            self.growth.set(growth);
            self.account.set_buffers(CONNECTION_BYTES + growth);
        }
    }

    /// hyper doubles its buffer whenever a read fills it. Only so many connections may have large ones.
    fn largest_read(&self) -> usize {
        let budget = &self.outbound.context.link.budget;
        let grown_by_others = self.outbound.grown_buffers.used().saturating_sub(self.growth.bytes());
        if grown_by_others < budget.total() / 16 && budget.is_ample() {
            usize::MAX
        } else if grown_by_others < budget.total() / 8 && !budget.is_tight() {
            MEDIUM_BUFFER - 1
        } else {
            FIRST_BUFFER - 1
        }
    }

    fn poll_rationed(&mut self, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let most = self.largest_read();
        if buf.remaining() <= most {
            return Pin::new(&mut self.socket).poll_read(cx, buf);
        }
        let mut part = ReadBuf::new(buf.initialize_unfilled_to(most));
        ready!(Pin::new(&mut self.socket).poll_read(cx, &mut part))?;
        let length = part.filled().len();
        buf.advance(length);
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let phase = this.progress.phase();
        if phase == Phase::Switched {
            return Pin::new(&mut this.socket).poll_read(cx, buf);
        }
        if this.end_of_input.is_none() {
            this.count_buffers(buf.remaining());
            let before = buf.filled().len();
            ready!(this.poll_rationed(cx, buf))?;
            let length = buf.filled().len() - before;
            this.has_read_bulk |= length >= FIRST_BUFFER / 2;
            if length > 0 || !matches!(phase, Phase::LastRequest | Phase::LastResponse) {
                return Poll::Ready(Ok(()));
            }
        }
        let end = this.end_of_input.get_or_insert_with(|| EndOfInput::new(&this.progress, this.is_flushed));
        end.poll_gone(cx, Pin::new(&mut this.socket), &this.progress, this.is_flushed)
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
        self.is_flushed = false;
        if let Some(end) = &mut self.end_of_input {
            end.note_write();
            if end.sent_ahead > 0 {
                return Poll::Ready(Ok(std::mem::take(&mut end.sent_ahead)));
            }
        }
        Pin::new(&mut self.socket).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.is_flushed = true;
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
