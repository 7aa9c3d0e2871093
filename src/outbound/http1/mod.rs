//! HTTP/1 on a client's connection.

mod half_close;
mod progress;
mod socket;

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version, header};
use http_body::Body;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::time::{Instant, sleep_until};

use self::progress::{Phase, Progress};
use self::socket::ClientSocket;
use super::body::{RequestBody, Segments};
use super::client::Client;
use super::front::Front;
use super::head;
use super::reply::Reply;
use crate::failure::{Failure, FailureKind, with_causes};
use crate::flow::Segment;
use crate::limits::{MAX_HEAD_BYTES, MAX_HEADERS};
use crate::link::body::poll_segment;
use crate::net::Socket;
use crate::policy::headers::has_token;

/// How long a connection may stay idle between requests, and take over the next head. It is longer than common
/// clients keep one, so that they are the ones to close.
const NEXT_HEAD: Duration = Duration::from_secs(120);
/// A piece of a body that is shorter than this is copied, or it would keep the whole buffer that it was read into.
const LEAST_SHARED: usize = 4 << 10;

fn server(max_head_bytes: usize) -> http1::Builder {
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(NEXT_HEAD).title_case_headers(true);
    server.max_buf_size(MAX_HEAD_BYTES).max_headers(MAX_HEADERS);
    // The buffer's own limit needs no second check.
    if max_head_bytes < MAX_HEAD_BYTES {
        server.max_header_size(max_head_bytes);
    }
    server
}

/// A connection that opened as HTTP/2 does, and what has been read from it.
pub struct Preface {
    pub socket: Socket,
    pub read: Bytes,
}

/// Serves the connection to its end, unless it turns out to be HTTP/2.
pub async fn serve<F: Front>(
    front: &Arc<F>,
    socket: Socket,
    client: &Client,
    first_head_by: Instant,
) -> Result<Option<Preface>, String> {
    let progress = Arc::<Progress>::default();
    let socket = ClientSocket::new(socket, front.outbound(), &client.account, &progress);
    let service = service_fn(|request| Box::pin(answer(front, client, &progress, request)));
    let mut connection = server(F::MAX_HEAD_BYTES).serve_connection(TokioIo::new(socket), service).with_upgrades();
    let served = async {
        tokio::select! {
            biased;
            outcome = &mut connection => return outcome,
            () = front.closing().cancelled() => {}
        }
        Pin::new(&mut connection).graceful_shutdown();
        (&mut connection).await
    };
    let outcome = tokio::select! {
        biased;
        outcome = client.account.unless_ousted(served) => outcome,
        () = no_first_head(&progress, first_head_by) => return Err("no request came in time".into()),
    };
    // The kernel would otherwise keep what is unsent, for a client that does not read.
    if outcome.is_err() && client.account.has_unsent() {
        client.reset.set(true);
    }
    match outcome.map_err(|ousted| ousted.reason)? {
        Ok(()) => Ok(None),
        Err(error) if error.is_parse_version_h2() && progress.phase() == Phase::Unused => {
            let preface = |parts: http1::Parts<TokioIo<ClientSocket>, _>| Preface {
                socket: parts.io.into_inner().into_inner(),
                read: parts.read_buf,
            };
            Ok(connection.into_parts().map(preface))
        }
        Err(error) => Err(with_causes(&error)),
    }
}

async fn no_first_head(progress: &Progress, deadline: Instant) {
    let mut timer = std::pin::pin!(sleep_until(deadline));
    poll_fn(|cx| if progress.phase() == Phase::Unused { timer.as_mut().poll(cx) } else { Poll::Pending }).await;
}

/// The phase is set before hyper reads again, which it does before it polls the future.
fn answer<F: Front>(
    front: &Arc<F>,
    client: &Client,
    progress: &Arc<Progress>,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<Reply>, Infallible>> + use<F> {
    let (mut parts, incoming) = request.into_parts();
    progress.set_phase(if is_last(&parts) { Phase::LastRequest } else { Phase::KeptAlive });
    let body = if incoming.is_end_stream() {
        RequestBody::empty()
    } else {
        let length = incoming.size_hint().exact();
        let expects_continue = head::expects_continue(&parts);
        progress.set_uninvited(expects_continue);
        RequestBody::new(Pieces { incoming, progress: progress.clone() }, length, expects_continue)
    };
    head::tidy(&mut parts, &body);
    let is_connect = parts.method == Method::CONNECT;
    let (front, client, progress) = (front.clone(), client.clone(), progress.clone());
    async move {
        let mut response = front.answer(client, parts, body).await;
        let status = response.status();
        if status == StatusCode::SWITCHING_PROTOCOLS || (is_connect && status.is_success()) {
            progress.set_phase(Phase::Switched);
        } else if progress.phase() == Phase::LastRequest {
            progress.set_phase(Phase::LastResponse);
        }
        // Nothing tells a body that comes after all from the next request.
        if progress.is_uninvited() && !status.is_success() {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        progress.note_response_head(head::fields_weight(response.headers()));
        Ok(response)
    }
}

/// Whether the client has said that nothing follows this request.
fn is_last(request: &Parts) -> bool {
    request.version == Version::HTTP_10 || has_token(&request.headers, header::CONNECTION, "close")
}

struct Pieces {
    incoming: Incoming,
    progress: Arc<Progress>,
}

impl Segments for Pieces {
    fn poll_segment(&mut self, cx: &mut Context<'_>) -> Poll<Result<Segment, Failure>> {
        self.progress.set_uninvited(false);
        let next = poll_segment(&mut self.incoming, cx);
        self.progress.set_wants_body(next.is_pending());
        let mut segment = ready!(next).map_err(|failure| match failure.kind {
            // A client's broken body must not pass for a backend's reset.
            FailureKind::UpstreamReset => {
                FailureKind::DecodeFailed.because(format!("from the client, {}", failure.reason))
            }
            _ => failure,
        })?;
        if segment.data.len() < LEAST_SHARED && !segment.end {
            segment.data = Bytes::copy_from_slice(&segment.data);
        }
        Poll::Ready(Ok(segment))
    }
}
