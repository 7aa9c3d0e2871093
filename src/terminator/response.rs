//! A backend's response, in the form that its caller can take.

use std::time::Duration;

use futures_util::FutureExt;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body::Body;
use hyper_util::rt::TokioIo;

use super::call::Call;
use super::collected::Collected;
use super::connection::{Connection, Download};
use super::outgoing::Outgoing;
use super::tab::cost_of;
use crate::failure::{Failure, FailureKind, with_causes};
use crate::flow::STOCK_CHUNK;
use crate::link::body::send_body;
use crate::link::{idled, pump};
use crate::policy::headers::{end_to_end, foreign_coding, has_token};
use crate::wire::{VERSION, ext, headers, pb};

/// How long one of our callers waits for a small body, for the sake of getting it in one frame.
const INLINE_WAIT: Duration = Duration::from_millis(5);
/// The Go SDK takes a body that fails after its head for whole. So that of a buffered call is collected first, up to
/// this size.
const MOST_COLLECTED: u64 = 16 << 20;
/// This much is collected however full the budget is.
const LEAST_COLLECTED: usize = 16 << 10;

/// Sets `streamed` if the response goes out as an open-ended stream.
pub async fn relay(
    outgoing: &Outgoing<'_>,
    answer: Response<Download>,
    connection: Connection,
    streamed: &mut bool,
) -> Result<(), Failure> {
    let call = outgoing.call;
    if answer.status() == StatusCode::SWITCHING_PROTOCOLS {
        *streamed = true;
        return Box::pin(switch(call, answer, connection, outgoing.upgrade())).await;
    }
    let (status, mut headers, body) = take_apart(answer)?;
    outgoing.hosts.lead_back(&mut headers);
    let mut head_held = call.tab.item(0);
    head_held.try_set(cost_of(&headers))?;
    let known = body.size_hint().exact();
    let streams = call.head.stream_response_indefinitely;
    // A backend that answers early may still want the rest of the upload, which the end of the response would cut
    // off. In gRPC the end of the response is the end of the call.
    let uploading = call.is_from_ours()
        && call.head.body_chunked
        && status.is_success()
        && !outgoing.is_grpc
        && !call.stream.has_received_all();
    let may_inline = !streams || (call.is_from_ours() && !uploading);
    let mut body = Collected::new(body, call.tab.item(0));
    if !streams {
        collect_buffered(call, &mut body, known).await?;
    } else if may_inline {
        collect_ready(call, &mut body, known).await?;
    }
    let is_small = body.length() as u64 <= call.max_response_bytes().min(STOCK_CHUNK as u64);
    if may_inline && body.is_whole() && is_small && !(call.is_from_ours() && body.has_trailers()) {
        outgoing.give_back(connection);
        call.stream.room_for_whole(body.length()).await;
        call.stream.respond(head(call, status, headers), Some(body.into_bytes()))?;
        return call.stream.acknowledged().await;
    }
    if body.is_whole() && !streams && !call.is_from_ours() {
        headers.insert(header::CONTENT_LENGTH, body.length().into());
    }
    // Our callers always ask for a stream, so only one of unknown length counts as such.
    *streamed = streams && (known.is_none() || !call.is_from_ours());
    call.stream.respond(head(call, status, headers), None)?;
    drop(head_held);
    Box::pin(send_rest(outgoing, body, connection, uploading)).await
}

fn take_apart(answer: Response<Download>) -> Result<(StatusCode, HeaderMap, Download), Failure> {
    let (mut parts, body) = answer.into_parts();
    if let Some(coding) = foreign_coding(&parts.headers) {
        return Err(FailureKind::UpstreamReset.because(format!("the backend used transfer coding {coding:?} unasked")));
    }
    if parts.headers.contains_key(header::TRANSFER_ENCODING) {
        parts.headers.remove(header::CONTENT_LENGTH);
    }
    Ok((parts.status, parts.headers, body))
}

/// Collects the body of a buffered call. Once half the budget is in use, the rest of it is left to be streamed.
async fn collect_buffered(call: &Call, body: &mut Collected, known: Option<u64>) -> Result<(), Failure> {
    let budget = &call.shared.context.link.budget;
    let most = call.max_response_bytes();
    let limit = most.min(MOST_COLLECTED);
    if known.is_none_or(|length| length <= limit) {
        body.collect(|length| length as u64 <= limit && (length <= LEAST_COLLECTED || budget.is_ample())).await?;
    }
    if known.unwrap_or(body.length() as u64) > most {
        return Err(FailureKind::TooLarge.because(format!("the response is over max_response_body_bytes ({most})")));
    }
    Ok(())
}

/// Collects what has arrived, and waits a moment for the rest of a small body.
async fn collect_ready(call: &Call, body: &mut Collected, known: Option<u64>) -> Result<(), Failure> {
    let budget = &call.shared.context.link.budget;
    let is_small = known.is_some_and(|length| length <= STOCK_CHUNK as u64);
    let collect = body.collect(|length| length <= LEAST_COLLECTED || (is_small && budget.is_ample()));
    within(if is_small { INLINE_WAIT } else { Duration::ZERO }, collect).await.unwrap_or(Ok(()))
}

async fn send_rest(
    outgoing: &Outgoing<'_>,
    mut body: Collected,
    mut connection: Connection,
    uploading: bool,
) -> Result<(), Failure> {
    let call = outgoing.call;
    let rest = async {
        send_body(&call.stream, &mut body, call.max_response_bytes()).await?;
        if uploading {
            connection.upload_ended().await;
        }
        outgoing.give_back(connection);
        call.stream.acknowledged().await
    };
    let idle = call.head.stream_response_indefinitely.then(|| call.stream_idle());
    tokio::select! {
        biased;
        outcome = rest => outcome,
        failure = idled(&call.stream, idle) => Err(failure),
    }
}

/// The result, if it comes within `wait`. No timer is set for one that is ready.
async fn within<T>(wait: Duration, work: impl Future<Output = T>) -> Option<T> {
    let mut work = std::pin::pin!(work);
    match (&mut work).now_or_never() {
        None if !wait.is_zero() => tokio::time::timeout(wait, work).await.ok(),
        result => result,
    }
}

/// It takes the headers, so that they keep no read buffer alive while the body is sent.
fn head(call: &Call, status: StatusCode, all: HeaderMap) -> pb::ProxyHttpResponse {
    let mut head = pb::ProxyHttpResponse { status_code: status.as_u16().into(), ..Default::default() };
    let Some(offer) = &call.head.offer else {
        head.headers = headers::to_map(end_to_end(&all).filter(|(name, _)| *name != header::TRAILER));
        return head;
    };
    let upgrade = all.get_all(header::UPGRADE).into_iter().filter(|_| status == StatusCode::SWITCHING_PROTOCOLS);
    let block = headers::to_block(end_to_end(&all).chain(upgrade.map(|value: &HeaderValue| (&UPGRADE, value))));
    let session = offer.wants_instance.then(|| call.shared.context.link.session()).flatten();
    let instance = session.map(|session| session.topic.clone()).unwrap_or_default();
    head.answer = Some(ext::Answer { version: VERSION, headers: block, instance, ..Default::default() });
    head
}

static UPGRADE: http::HeaderName = header::UPGRADE;

/// After a 101, the two directions of the exchange carry the connection's bytes.
async fn switch(
    call: &Call,
    mut answer: Response<Download>,
    mut connection: Connection,
    asked: Option<&str>,
) -> Result<(), Failure> {
    if !asked.is_some_and(|protocol| has_token(answer.headers(), header::UPGRADE, protocol)) {
        return Err(FailureKind::UpstreamReset.because("the backend switched to a protocol that was not asked for"));
    }
    let failed = |error| FailureKind::UpstreamReset.because(format!("the upgrade failed: {}", with_causes(&error)));
    let mut upgraded = TokioIo::new(hyper::upgrade::on(&mut answer).await.map_err(failed)?);
    connection.reset.set(true);
    connection.upgraded();
    let (status, headers, _) = take_apart(answer)?;
    call.stream.respond(head(call, status, headers), None)?;
    pump(&call.stream, &mut upgraded, Some(call.stream_idle())).await?;
    connection.reset.set(false);
    Ok(())
}
