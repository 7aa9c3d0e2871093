//! A backend's response, in the form that its caller can take.

use std::future::poll_fn;
use std::time::Duration;

use futures_util::FutureExt;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body::Body;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;

use super::connection::Connection;
use super::request::{Call, Progress};
use crate::config::HttpBackend;
use crate::failure::{Failure, FailureKind, with_causes};
use crate::flow::{STOCK_CHUNK, Segment};
use crate::limits::Charge;
use crate::link::body::{join, poll_segment, send_body};
use crate::link::{idled, pump};
use crate::policy::headers::{end_to_end, foreign_coding, has_token};
use crate::wire::{VERSION, ext, headers, pb};

/// How long one of our callers waits for a small body, for the sake of getting it in one frame.
const INLINE_WAIT: Duration = Duration::from_millis(5);
/// The Go SDK takes a body that fails after its head for whole. So one of unknown length is collected up to this
/// size, and gets a `Content-Length` by which the application can tell.
const MOST_COLLECTED: usize = 16 << 20;
/// This much is collected however full the budget is.
const LEAST_COLLECTED: usize = 16 << 10;

/// The start of a body, read before its head is sent.
struct Start {
    pieces: Vec<Segment>,
    length: usize,
    held: Charge,
}

impl Start {
    fn is_whole(&self) -> bool {
        self.pieces.last().is_some_and(|piece| piece.end)
    }

    async fn collect(&mut self, body: &mut Incoming, wants_more: impl Fn(usize) -> bool) -> Result<(), Failure> {
        while !self.is_whole() && wants_more(self.held.bytes()) {
            let piece = poll_fn(|cx| poll_segment(body, cx)).await?;
            self.length += piece.data.len();
            self.held.set(self.length + self.pieces.len() * size_of::<Segment>());
            self.pieces.push(piece);
        }
        Ok(())
    }
}

pub async fn relay(
    call: &Call,
    backend: &HttpBackend,
    answer: Response<Incoming>,
    mut connection: Connection,
    upgrade: Option<&str>,
    progress: &mut Progress,
) -> Result<(), Failure> {
    if answer.status() == StatusCode::SWITCHING_PROTOCOLS {
        progress.streamed = true;
        return Box::pin(switch(call, answer, connection, upgrade)).await;
    }
    let (mut parts, mut body) = answer.into_parts();
    if let Some(coding) = foreign_coding(&parts.headers) {
        return Err(FailureKind::UpstreamReset.because(format!("the backend used transfer coding {coding:?} unasked")));
    }
    if parts.headers.contains_key(header::TRANSFER_ENCODING) {
        parts.headers.remove(header::CONTENT_LENGTH);
    }
    let (stream, budget, most) = (&call.stream, &call.terminator.context.link.budget, call.max_response_bytes());
    let (known, streams) = (body.size_hint().exact(), call.head.stream_response_indefinitely);
    // A backend that answers early may still want the rest of the upload, which the end of the response would cut off.
    let uploading =
        call.is_from_ours() && call.head.body_chunked && parts.status.is_success() && !stream.has_received_all();
    let may_inline = !streams || (call.is_from_ours() && !uploading);
    let mut start = Start { pieces: Vec::new(), length: 0, held: budget.charge(0) };
    let is_small = known.is_some_and(|length| length <= STOCK_CHUNK as u64);
    if !streams && (is_small || known.is_none()) {
        let limit = usize::try_from(most).unwrap_or(usize::MAX).min(MOST_COLLECTED);
        start.collect(&mut body, |held| held <= LEAST_COLLECTED || (held <= limit && budget.is_ample())).await?;
    } else if may_inline {
        let collect = start.collect(&mut body, |held| held <= LEAST_COLLECTED || (is_small && budget.is_ample()));
        let wait = if is_small { INLINE_WAIT } else { Duration::ZERO };
        within(wait, collect).await.transpose()?;
    }
    if !streams && known.unwrap_or(start.length as u64) > most {
        return Err(FailureKind::TooLarge.because(format!("the response is over max_response_body_bytes ({most})")));
    }
    let has_trailers = call.is_from_ours() && start.pieces.last().is_some_and(|piece| !piece.trailers.is_empty());
    if may_inline && start.is_whole() && start.length as u64 <= most.min(STOCK_CHUNK as u64) && !has_trailers {
        call.terminator.pool.keep(&backend.url, connection);
        stream.respond(head(call, parts.status, &parts.headers), Some(join(start.pieces)))?;
        return stream.acknowledged().await;
    }
    if start.is_whole() && !call.is_from_ours() {
        parts.headers.insert(header::CONTENT_LENGTH, start.length.into());
    }
    // Our callers always ask for a stream, so only one of unknown length counts as such.
    progress.streamed = streams && (known.is_none() || !call.is_from_ours());
    stream.respond(head(call, parts.status, &parts.headers), None)?;
    let rest = async {
        send_body(stream, start.pieces, start.held, &mut body, most).await?;
        if uploading {
            connection.upload_ended().await;
        }
        call.terminator.pool.keep(&backend.url, connection);
        stream.acknowledged().await
    };
    Box::pin(async {
        tokio::select! {
            biased;
            outcome = rest => outcome,
            failure = idled(stream, streams.then(|| call.stream_idle())) => Err(failure),
        }
    })
    .await
}

/// The result, if it comes within `wait`. No timer is set for one that is ready.
async fn within<T>(wait: Duration, work: impl Future<Output = T>) -> Option<T> {
    let mut work = std::pin::pin!(work);
    match (&mut work).now_or_never() {
        None if !wait.is_zero() => tokio::time::timeout(wait, work).await.ok(),
        result => result,
    }
}

fn head(call: &Call, status: StatusCode, all: &HeaderMap) -> pb::ProxyHttpResponse {
    let mut head = pb::ProxyHttpResponse { status_code: status.as_u16().into(), ..Default::default() };
    if call.is_from_ours() {
        let upgrade = all.get_all(header::UPGRADE).into_iter().filter(|_| status == StatusCode::SWITCHING_PROTOCOLS);
        let block = headers::to_block(end_to_end(all).chain(upgrade.map(|value: &HeaderValue| (&UPGRADE, value))));
        head.answer = Some(ext::Answer { version: VERSION, headers: block, ..Default::default() });
    } else {
        head.headers = headers::to_map(end_to_end(all).filter(|(name, _)| *name != header::TRAILER));
    }
    head
}

static UPGRADE: http::HeaderName = header::UPGRADE;

/// After a 101, the two directions of the exchange carry the connection's bytes.
async fn switch(
    call: &Call,
    mut answer: Response<Incoming>,
    connection: Connection,
    asked: Option<&str>,
) -> Result<(), Failure> {
    if !asked.is_some_and(|protocol| has_token(answer.headers(), header::UPGRADE, protocol)) {
        return Err(FailureKind::UpstreamReset.because("the backend switched to a protocol that was not asked for"));
    }
    let failed = |error| FailureKind::UpstreamReset.because(format!("the upgrade failed: {}", with_causes(&error)));
    let mut upgraded = TokioIo::new(hyper::upgrade::on(&mut answer).await.map_err(failed)?);
    connection.reset.set(true);
    call.stream.respond(head(call, answer.status(), answer.headers()), None)?;
    pump(&call.stream, &mut upgraded, Some(call.stream_idle())).await?;
    connection.reset.set(false);
    Ok(())
}
