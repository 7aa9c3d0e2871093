//! One request from a local client: routed, sent, and answered.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Version, header};
use http_body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, sleep, timeout};

use super::reply::{Download, Record, Reply, refusal};
use super::{Initiator, as_millis, authorization, tunnel};
use crate::config;
use crate::failure::{Failure, FailureKind};
use crate::flow::STOCK_CHUNK;
use crate::link::body::{StreamBody, join, poll_segment, send_body};
use crate::link::{Stream, idled, pump};
use crate::net::ResetSwitch;
use crate::policy::headers::{self as rules, end_to_end};
use crate::policy::{CleanPath, route};
use crate::wire::{ext, headers, pb};

/// Many clients read no answer until they have sent their whole request, and a close would reset them first.
const DISCARD_TIME: Duration = Duration::from_secs(10);

pub async fn answer(initiator: Arc<Initiator>, request: Request<Incoming>, reset: ResetSwitch) -> Response<Reply> {
    let Some(settings) = initiator.context.config.load().initiator.clone() else {
        let mut response = refusal(&FailureKind::Unavailable.because("the initiator has been turned off"));
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        return response;
    };
    if request.method() == Method::CONNECT {
        return Box::pin(tunnel::connect(&initiator, &settings, request, reset))
            .await
            .unwrap_or_else(|failure| refusal(&failure));
    }
    let (mut parts, body) = request.into_parts();
    let mut record = Box::new(Record {
        initiator,
        method: parts.method.clone(),
        uri: parts.uri.clone(),
        traceparent: parts.headers.get("traceparent").cloned(),
        started: Instant::now(),
        destination: Default::default(),
        stream: None,
        status: None,
        streamed: false,
        outcome: None,
        slot: None,
    });
    let (mut body, malformed) = (Some(body), malformed(&parts));
    let answered = match &malformed {
        Some((_, failure)) => Err(failure.clone()),
        None => exchange(&settings, &mut parts, &mut body, &mut record).await,
    };
    match answered {
        Ok(answer) => answer.deliver(record, &settings, &mut parts, reset).await,
        Err(failure) => {
            // Reading would invite the body of a client that is waiting to be asked for it.
            if let Some(body) = body.filter(|body| !body.is_end_stream() && !parts.headers.contains_key(header::EXPECT))
            {
                tokio::spawn(discard(body));
            }
            let mut response = refusal(&failure);
            *response.status_mut() = malformed.map_or(response.status(), |(status, _)| status);
            record.outcome = Some(Err(failure));
            response
        }
    }
}

/// What RFC 9112 has a server refuse with a status of its own, beyond what hyper does.
fn malformed(parts: &Parts) -> Option<(StatusCode, Failure)> {
    let hosts = parts.headers.get_all(header::HOST).iter().count();
    if hosts > 1 || (hosts == 0 && parts.version == Version::HTTP_11) {
        return Some((
            StatusCode::BAD_REQUEST,
            FailureKind::DecodeFailed.because("a request needs exactly one Host header"),
        ));
    }
    let coding = rules::foreign_coding(&parts.headers)?;
    Some((
        StatusCode::NOT_IMPLEMENTED,
        FailureKind::DecodeFailed.because(format!("transfer coding {coding:?} is not supported")),
    ))
}

struct Answer {
    status: StatusCode,
    headers: HeaderMap,
    stream: Arc<Stream>,
    whole: bool,
}

/// Sends the request and waits for the response head. `body` is left in place if it has not been touched.
async fn exchange(
    settings: &config::Initiator,
    parts: &mut Parts,
    body: &mut Option<Incoming>,
    record: &mut Record,
) -> Result<Answer, Failure> {
    let context = &record.initiator.context;
    let path = CleanPath::parse(parts.uri.path_and_query().map_or("/", |target| target.as_str()))?;
    let header_host = || parts.headers.get(header::HOST)?.to_str().ok();
    let host = parts.uri.authority().map(|authority| authority.as_str()).or_else(header_host).unwrap_or_default();
    let unrouted = || {
        FailureKind::AclDenied
            .because(format!("no entry of initiator.routes matches host {host:?} and path {}", path.path()))
    };
    let destination = route(&settings.routes, host, Some(&path)).ok_or_else(unrouted)?;
    record.destination = destination.clone();
    record.slot = Some(record.initiator.work.admit_request(context)?);
    let target = path.target().to_owned();

    let length = body.as_ref().and_then(|body| body.size_hint().exact());
    let inline =
        length.is_some_and(|length| length <= STOCK_CHUNK as u64) && !parts.headers.contains_key(header::TRAILER);
    let _held = context.link.budget.charge(length.filter(|_| inline).unwrap_or(0) as usize);
    let content = match body.take_if(|_| inline) {
        Some(body) if !body.is_end_stream() => Box::pin(collect(body, settings.stream_idle_timeout)).await?,
        _ => Bytes::new(),
    };
    if length.is_none() {
        parts.headers.remove(header::CONTENT_LENGTH);
    }
    join_cookies(parts);
    let mut streams = true;
    loop {
        let head = pb::ProxyHttpRequest {
            body_chunked: !inline,
            stream_response_indefinitely: streams,
            ..head(settings, destination, parts, target.clone())
        };
        let stream = Arc::new(context.link.call(head, content.clone()).await?);
        record.stream = Some(stream.clone());
        let upload = body.take().map(|body| {
            tokio::spawn(upload(context.link.budget.charge(0), stream.clone(), body, settings.stream_idle_timeout))
        });
        let overdue = async {
            if let Some(upload) = upload {
                drop(upload.await);
            }
            sleep(settings.timeout).await;
            let waited = humantime::format_duration(settings.timeout);
            FailureKind::Timeout
                .because(format!("no answer from {} within {waited} (initiator.timeout_ms)", destination.topic))
        };
        let head = tokio::select! {
            biased;
            head = stream.head() => head,
            failure = overdue => Err(failure),
        };
        match head {
            // The Python SDK's terminator refuses to stream, before it runs anything.
            Err(failure)
                if streams
                    && inline
                    && failure.kind == FailureKind::Unknown
                    && failure.reason.contains("stream_response_indefinitely") =>
            {
                streams = false;
            }
            head => return Answer::new(&head?, stream),
        }
    }
}

fn head(
    settings: &config::Initiator,
    destination: &config::Destination,
    parts: &Parts,
    path: String,
) -> pb::ProxyHttpRequest {
    let all = &parts.headers;
    let passes =
        |name: &header::HeaderName| !matches!(*name, header::HOST | header::EXPECT) && !rules::is_stamp(name.as_ref());
    let headers: Vec<_> = end_to_end(all).filter(|(name, _)| passes(name)).collect();
    let wants_trailers = rules::has_token(all, header::TE, "trailers").then_some((&TE.0, &TE.1));
    let asks_upgrade = parts.version == Version::HTTP_11 && rules::has_token(all, header::CONNECTION, "upgrade");
    let upgrade =
        if asks_upgrade { rules::tokens(all, header::UPGRADE).collect::<Vec<_>>().join(",") } else { String::new() };
    let block = headers::to_block(headers.iter().copied().chain(wants_trailers));
    pb::ProxyHttpRequest {
        target_topic: destination.topic.clone(),
        backend_name: destination.backend_name.clone(),
        authorization: authorization(destination),
        method: parts.method.as_str().into(),
        path,
        headers: headers::to_map(headers),
        timeout_ms: as_millis(settings.timeout),
        stream_idle_timeout_ms: as_millis(settings.stream_idle_timeout),
        // Without a limit of its own, a stream gets the Go sidecar's limit for requests.
        max_response_body_bytes: 1 << 62,
        proxy_chain_depth: depth(all),
        offer: Some(ext::Offer { headers: block, upgrade, ..Default::default() }),
        ..Default::default()
    }
}

static TE: (header::HeaderName, HeaderValue) = (header::TE, HeaderValue::from_static("trailers"));

/// The hops that the request has made already, if it comes from behind a terminator.
pub fn depth(headers: &HeaderMap) -> u32 {
    headers.get(rules::DEPTH).and_then(|depth| depth.to_str().ok()?.parse().ok()).unwrap_or(0)
}

/// HTTP/2 may split the cookies over several fields, which HTTP/1.1 does not allow (RFC 9113, section 8.2.3).
fn join_cookies(parts: &mut Parts) {
    if parts.version == Version::HTTP_2 && parts.headers.contains_key(header::COOKIE) {
        let crumbs: Vec<_> = parts.headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..])) {
            parts.headers.insert(header::COOKIE, joined);
        }
    }
}

async fn collect(mut body: Incoming, idle: Duration) -> Result<Bytes, Failure> {
    let mut pieces = Vec::new();
    loop {
        let stalled = |_| FailureKind::Timeout.because("the client stopped in the middle of its request body");
        let piece = timeout(idle, poll_fn(|cx| poll_segment(&mut body, cx))).await.map_err(stalled)??;
        let end = piece.end;
        pieces.push(piece);
        if end {
            return Ok(join(pieces));
        }
    }
}

async fn upload(held: crate::limits::Charge, stream: Arc<Stream>, mut body: Incoming, idle: Duration) {
    let outcome = tokio::select! {
        biased;
        outcome = send_body(&stream, Vec::new(), held, &mut body, u64::MAX) => outcome,
        failure = idled(&stream, Some(idle)) => Err(failure),
    };
    match outcome {
        // The response may be over already, and the stream must live until the upload has arrived.
        Ok(()) => drop(tokio::spawn(async move { drop(timeout(idle, stream.acknowledged()).await) })),
        Err(failure) => {
            // A terminator that takes no more may have answered, and that answer stands.
            if failure.kind != FailureKind::Cancelled {
                drop(stream.end(Err(failure)));
            }
            tokio::spawn(discard(body));
        }
    }
}

async fn discard(mut body: Incoming) {
    drop(timeout(DISCARD_TIME, async { while let Some(Ok(_)) = body.frame().await {} }).await);
}

impl Answer {
    fn new(head: &pb::ProxyHttpResponse, stream: Arc<Stream>) -> Result<Self, Failure> {
        let is_final = |status: &StatusCode| {
            !status.is_informational() || (*status == StatusCode::SWITCHING_PROTOCOLS && head.answer.is_some())
        };
        let status =
            u16::try_from(head.status_code).ok().and_then(|code| StatusCode::from_u16(code).ok()).filter(is_final);
        let status = status.ok_or_else(|| {
            FailureKind::DecodeFailed.because(format!("the terminator answered with status {}", head.status_code))
        })?;
        let mut headers = match &head.answer {
            Some(answer) => headers::collect(headers::from_block(&answer.headers), 0),
            None => headers::collect(head.headers.iter().map(headers::from_entry), 0),
        }?;
        if status == StatusCode::SWITCHING_PROTOCOLS {
            headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
        } else if end_to_end(&headers).count() < headers.len() {
            headers = end_to_end(&headers).map(|(name, value)| (name.clone(), value.clone())).collect();
        }
        Ok(Self {
            status,
            headers,
            stream,
            whole: !head.body_chunked || head.answer.as_ref().is_some_and(|answer| answer.whole),
        })
    }

    async fn deliver(
        self,
        mut record: Box<Record>,
        settings: &config::Initiator,
        request: &mut Parts,
        reset: ResetSwitch,
    ) -> Response<Reply> {
        let Self { status, mut headers, stream, whole } = self;
        let (idle, length) = (settings.stream_idle_timeout, rules::content_length(&headers));
        let has_no_body =
            request.method == Method::HEAD || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        if length.is_none() {
            headers.remove(header::CONTENT_LENGTH);
        }
        record.status = Some(status);
        let reply = if status == StatusCode::SWITCHING_PROTOCOLS {
            let Some(upgrade) = request.extensions.remove::<OnUpgrade>() else {
                return refusal(&FailureKind::DecodeFailed.because("the terminator switched protocols unasked"));
            };
            tokio::spawn(carry_upgraded(record, stream, upgrade, reset, idle));
            Reply::Whole(Bytes::new())
        } else if whole || has_no_body || length == Some(0) {
            let data =
                if whole { stream.read().await.map(|segment| segment.data).unwrap_or_default() } else { Bytes::new() };
            if !whole {
                tokio::spawn(async move { drop(timeout(idle, stream.received_all()).await) });
            }
            if !has_no_body && length != Some(data.len() as u64) {
                headers.insert(header::CONTENT_LENGTH, data.len().into());
            }
            record.outcome = Some(Ok(()));
            Reply::Whole(if has_no_body { Bytes::new() } else { data })
        } else {
            let reset = (request.version == Version::HTTP_10 && length.is_none())
                .then_some(reset)
                .inspect(|reset| reset.set(true));
            record.streamed = true;
            let body = StreamBody::new(stream.clone(), length, u64::MAX, |_| true);
            Reply::Streamed(Box::new(Download { body, stream, record, idle, timer: None, reset }))
        };
        let mut response = Response::new(reply);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }
}

async fn carry_upgraded(
    mut record: Box<Record>,
    stream: Arc<Stream>,
    upgrade: OnUpgrade,
    reset: ResetSwitch,
    idle: Duration,
) {
    let Ok(client) = upgrade.await else { return };
    let mut client = TokioIo::new(client);
    reset.set(true);
    record.streamed = true;
    record.outcome = Some(pump(&stream, &mut client, Some(idle)).await.inspect(|()| reset.set(false)));
}
