//! The part of an HTTP/2 request's body that has arrived and is not yet sent on.
//!
//! It is copied out of `h2` as it comes. There it could not be counted, and a small frame would keep a large buffer.
//! The client's window opens only as it is taken from here.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use h2::{FlowControl, RecvStream};

use crate::failure::{Failure, FailureKind};
use crate::flow::Segment;
use crate::limits::lock;
use crate::outbound::account::Account;
use crate::outbound::body::Segments;
use crate::wire::headers;

struct Inbox {
    data: Vec<u8>,
    /// The trailers, or why the body was cut.
    end: Option<Result<Bytes, Failure>>,
    /// Gone with the filler, so that a reader does not keep the stream open.
    window: Option<FlowControl>,
    account: Arc<Account>,
    /// What the stream keeps besides.
    base_bytes: usize,
    has_reader: bool,
    is_wanted: bool,
    reader: Option<Waker>,
    filler: Option<Waker>,
}

pub struct Reader(Arc<Mutex<Inbox>>);

pub struct Filler {
    inbox: Arc<Mutex<Inbox>>,
    account: Arc<Account>,
    body: RecvStream,
}

pub fn open(mut body: RecvStream, account: &Arc<Account>, base_bytes: usize) -> (Reader, Filler) {
    let inbox = Arc::new(Mutex::new(Inbox {
        data: Vec::new(),
        end: None,
        window: Some(body.flow_control().clone()),
        account: account.clone(),
        base_bytes,
        has_reader: true,
        is_wanted: false,
        reader: None,
        filler: None,
    }));
    (Reader(inbox.clone()), Filler { inbox, account: account.clone(), body })
}

fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}

fn cut(why: impl std::fmt::Display) -> Failure {
    FailureKind::DecodeFailed.because(format!("from the client, the body was cut short: {why}"))
}

impl Inbox {
    fn count(&self) {
        let trailers = self.end.iter().flatten().map(Bytes::len).sum::<usize>();
        self.account.set_buffers(self.base_bytes + self.data.capacity() + trailers);
    }
}

impl Segments for Reader {
    fn poll_segment(&mut self, cx: &mut Context<'_>) -> Poll<Result<Segment, Failure>> {
        let mut inbox = lock(&self.0);
        if !std::mem::replace(&mut inbox.is_wanted, true) {
            wake(&mut inbox.filler);
        }
        if inbox.data.is_empty() && inbox.end.is_none() {
            inbox.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let trailers = inbox.end.take().transpose()?;
        let mut data = std::mem::take(&mut inbox.data);
        data.shrink_to_fit();
        inbox.count();
        if let Some(window) = &mut inbox.window {
            // It fails only for a stream that has been reset, which the filler finds.
            let _ = window.release_capacity(data.len());
        }
        Poll::Ready(Ok(Segment { data: data.into(), end: trailers.is_some(), trailers: trailers.unwrap_or_default() }))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut inbox = lock(&self.0);
        inbox.has_reader = false;
        wake(&mut inbox.filler);
    }
}

impl Filler {
    /// Whether the body has been asked for. The task that fills it is woken when that changes.
    pub fn is_wanted(&self) -> bool {
        lock(&self.inbox).is_wanted
    }

    /// Ready when the body has all arrived, has failed, or is no longer read.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut inbox = lock(&self.inbox);
        if inbox.window.is_none() || !inbox.has_reader {
            return Poll::Ready(());
        }
        inbox.filler = Some(cx.waker().clone());
        let before = inbox.data.len();
        let end = poll_into(&mut self.body, &mut inbox.data, cx);
        if end.is_pending() && inbox.data.len() == before {
            return Poll::Pending;
        }
        let progress = end.map(|end| {
            inbox.end = Some(end);
            inbox.window = None;
        });
        inbox.count();
        wake(&mut inbox.reader);
        drop(inbox);
        self.account.check_room();
        progress
    }

    pub async fn fill(&mut self) {
        poll_fn(|cx| self.poll_fill(cx)).await;
    }
}

/// Moves what has arrived into `data`. Ready with the trailers, at the end.
fn poll_into(body: &mut RecvStream, data: &mut Vec<u8>, cx: &mut Context<'_>) -> Poll<Result<Bytes, Failure>> {
    while let Some(piece) = ready!(body.poll_data(cx)) {
        data.extend_from_slice(&piece.map_err(cut)?);
    }
    let trailers = ready!(body.poll_trailers(cx)).map_err(cut)?;
    Poll::Ready(Ok(trailers.map(|trailers| headers::to_block(&trailers)).unwrap_or_default()))
}

impl Drop for Filler {
    fn drop(&mut self) {
        let mut inbox = lock(&self.inbox);
        if inbox.window.take().is_some() {
            inbox.end = Some(Err(cut("its stream was reset")));
            inbox.data = Vec::new();
            wake(&mut inbox.reader);
        }
    }
}
