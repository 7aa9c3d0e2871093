//! What a local client gets back: a backend's body, or the initiator's own answer to a failure.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use http_body::{Body, Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep_until};

use super::record::Record;
use crate::failure::{Failure, FailureKind};
use crate::link::Stream;
use crate::link::body::StreamBody;
use crate::net::ResetSwitch;

pub enum Reply {
    Whole(Bytes),
    Streamed(Box<Download>),
}

pub struct Download {
    pub body: StreamBody,
    pub stream: Arc<Stream>,
    pub record: Box<Record>,
    pub idle: Duration,
    pub timer: Option<Pin<Box<Sleep>>>,
    /// For a body that ends with its connection, where only a reset can show that it was cut.
    pub reset: Option<ResetSwitch>,
}

impl Download {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let next = match Pin::new(&mut self.body).poll_frame(cx) {
            Poll::Ready(next) => next,
            Poll::Pending => Some(Err(ready!(self.poll_idle(cx)))),
        };
        match &next {
            Some(Err(failure)) => self.record.outcome = Some(Err(failure.clone())),
            _ if self.body.is_end_stream() => {
                self.record.outcome = Some(Ok(()));
                self.reset.iter().for_each(|reset| reset.set(false));
            }
            _ => {}
        }
        Poll::Ready(next)
    }

    fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        let due = || self.stream.last_data() + self.idle;
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(due())));
        loop {
            ready!(timer.as_mut().poll(cx));
            if due() <= Instant::now() {
                let idle = humantime::format_duration(self.idle);
                return Poll::Ready(
                    FailureKind::Timeout.because(format!("no data for {idle} (initiator.stream_idle_timeout_ms)")),
                );
            }
            timer.as_mut().reset(due());
        }
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match self.get_mut() {
            Self::Whole(data) => Poll::Ready((!data.is_empty()).then(|| Ok(Frame::data(std::mem::take(data))))),
            Self::Streamed(download) => download.poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(data) => data.is_empty(),
            Self::Streamed(download) => download.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(data) => SizeHint::with_exact(data.len() as u64),
            Self::Streamed(download) => download.body.size_hint(),
        }
    }
}

/// The initiator's own answer to a failure before the response head.
pub fn refusal(failure: &Failure) -> Response<Reply> {
    // The error types are those of RFC 9209.
    let (status, error) = match failure.kind {
        FailureKind::AclDenied => (StatusCode::FORBIDDEN, "http_request_denied"),
        FailureKind::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "http_request_error"),
        FailureKind::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "destination_unavailable"),
        FailureKind::Timeout => (StatusCode::GATEWAY_TIMEOUT, "http_response_timeout"),
        FailureKind::DialFailed => (StatusCode::BAD_GATEWAY, "connection_refused"),
        FailureKind::UpstreamReset | FailureKind::Cancelled => (StatusCode::BAD_GATEWAY, "connection_terminated"),
        FailureKind::DecodeFailed => (StatusCode::BAD_GATEWAY, "http_protocol_error"),
        FailureKind::Unknown => (StatusCode::BAD_GATEWAY, "proxy_internal_error"),
    };
    let line = format!("{}\n", failure.to_string().replace(char::is_control, " "));
    let mut response = Response::new(Reply::Whole(line.into()));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert("x-aether-error", HeaderValue::from_static(failure.kind.name()));
    headers.extend(HeaderValue::from_str(&format!("proxy-sidecar; error={error}")).map(|value| (PROXY_STATUS, value)));
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if failure.kind == FailureKind::Unavailable {
        headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response
}

const PROXY_STATUS: http::HeaderName = http::HeaderName::from_static("proxy-status");
