//! HTTP/2 to a backend, one stream at a time.
//!
//! It uses h2 itself. hyper's client takes a reset with `NO_ERROR` for the end of a body, and hides `100 Continue`.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, RecvStream};
use http::{Request, Response, StatusCode};
use http_body::Body;
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::task::AbortOnDropHandle;

use super::download::Download;
use super::inbox::Inbox;
use super::unanswered::{Unanswered, backend_failure};
use super::uploader::{FRAME_COST, Uploader};
use crate::failure::with_causes;
use crate::limits::MAX_HEAD_BYTES;
use crate::net::Io;
use crate::policy::headers::content_length;
use crate::terminator::tab::{Tab, cost_of};
use crate::terminator::upload::Upload;

const WINDOW: u32 = 256 << 10;
const SEND_BUFFER: usize = 64 << 10;
/// h2's tasks, header tables and write buffer.
const BASE_COST: usize = 24 << 10;

pub struct Http2 {
    sender: SendRequest<Bytes>,
    most_frames: Arc<AtomicUsize>,
    /// Sends what is left of the upload once the response has begun.
    uploader: Option<AbortOnDropHandle<()>>,
    driver: AbortOnDropHandle<()>,
}

impl Http2 {
    pub async fn start(socket: impl Io + 'static) -> Result<Self, String> {
        let (reader, writer) = tokio::io::split(socket);
        let (sender, driver) = h2::client::Builder::new()
            .enable_push(false)
            .initial_window_size(WINDOW)
            .initial_connection_window_size(2 * WINDOW)
            .data_frame_budget(WINDOW as usize * FRAME_COST)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .max_send_buffer_size(SEND_BUFFER)
            .handshake(tokio::io::join(TakesTurns { reader, has_read: false }, writer))
            .await
            .map_err(|error| with_causes(&error))?;
        // Its error also reaches the request or the body that it concerns.
        let driver = AbortOnDropHandle::new(tokio::spawn(driver.map(|_| ())));
        Ok(Self { sender, most_frames: Arc::default(), uploader: None, driver })
    }

    /// True after a GOAWAY as well.
    pub fn is_closed(&mut self) -> bool {
        let ready = self.sender.poll_ready(&mut Context::from_waker(Waker::noop()));
        self.driver.is_finished() || !matches!(ready, Poll::Ready(Ok(())))
    }

    pub fn cost(&self) -> usize {
        BASE_COST + self.most_frames.load(Relaxed) * FRAME_COST
    }

    pub async fn send(&mut self, request: Request<Upload>, tab: &Arc<Tab>) -> Result<Response<Download>, Unanswered> {
        let failed = |error: &h2::Error| backend_failure("did not answer in HTTP/2", error);
        let (head, upload) = request.into_parts();
        let (mut response, sink) = match self
            .sender
            .send_request(Request::from_parts(head.clone(), ()), upload.is_end_stream())
        {
            Ok(started) => started,
            Err(error) => return Err(Unanswered::NotRun(Box::new(Request::from_parts(head, upload)), failed(&error))),
        };
        // h2 keeps a copy until it is written.
        let _head_held = tab.item(2 * cost_of(&head.headers));
        let invite = upload.invitation();
        let mut uploader = Uploader::new(upload, sink, tab.item(0));
        let answer = poll_fn(|cx| {
            if let Poll::Ready(Err(failure)) = uploader.poll_send(cx) {
                return Poll::Ready(Err(failure));
            }
            poll_answer(&mut response, invite.as_ref(), cx).map(Ok)
        });
        match answer.await.map_err(Unanswered::Failed)? {
            Ok(answer) => {
                uploader.forget_start();
                if !uploader.has_ended() {
                    // A failure of the upload has ended the exchange already.
                    let rest = poll_fn(move |cx| uploader.poll_send(cx).map(|_| ()));
                    self.uploader = Some(AbortOnDropHandle::new(tokio::spawn(rest)));
                }
                let length = content_length(answer.headers());
                Ok(answer.map(|body| self.download(body, length, tab)))
            }
            Err(error) => Err(match uploader.rewound().filter(|_| was_not_run(&error)) {
                Some(upload) => Unanswered::NotRun(Box::new(Request::from_parts(head, upload)), failed(&error)),
                None if error.is_io() => Unanswered::Closed(failed(&error)),
                None => Unanswered::Failed(failed(&error)),
            }),
        }
    }

    fn download(&self, body: RecvStream, length: Option<u64>, tab: &Arc<Tab>) -> Download {
        if body.is_end_stream() {
            return Download::Empty;
        }
        Download::Http2(Box::new(Inbox::new(body, length, tab.item(0), self.most_frames.clone())))
    }

    pub async fn upload_ended(&mut self) {
        if let Some(uploader) = self.uploader.take() {
            let _ = uploader.await;
        }
    }

    pub fn stop_upload(&mut self) {
        self.uploader = None;
    }
}

fn poll_answer(
    response: &mut ResponseFuture,
    invite: Option<&impl Fn()>,
    cx: &mut Context<'_>,
) -> Poll<Result<Response<RecvStream>, h2::Error>> {
    while let Some(Ok(interim)) = ready!(response.poll_informational(cx)) {
        if let Some(invite) = invite.filter(|_| interim.status() == StatusCode::CONTINUE) {
            invite();
        }
    }
    response.poll_unpin(cx)
}

/// RFC 9113, section 8.7. h2 fails a stream with a GOAWAY only if it is beyond the last that the backend took.
fn was_not_run(error: &h2::Error) -> bool {
    let refusal = if error.is_go_away() { Reason::NO_ERROR } else { Reason::REFUSED_STREAM };
    error.is_remote() && error.reason() == Some(refusal)
}

/// Lets other tasks run after each read, so that the [`Inbox`] takes its frames before h2 has queued thousands.
struct TakesTurns<T> {
    reader: T,
    has_read: bool,
}

impl<T: AsyncRead + Unpin> AsyncRead for TakesTurns<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.has_read) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let result = Pin::new(&mut self.reader).poll_read(cx, buf);
        self.has_read = result.is_ready();
        result
    }
}
