//! One request of a client: admitted, sent, and answered.

use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{Response, Uri, header};
use tokio::time::{sleep, timeout, timeout_at};

use super::account::Held;
use super::body::RequestBody;
use super::client::Client;
use super::grpc;
use super::head::{self, Outgoing};
use super::record::Record;
use super::refusal::Refusal;
use super::replicas::Search;
use super::reply::Reply;
use super::response::{Answer, Patience};
use super::shared::Outbound;
use super::upload::{Kept, LEAST_KEPT, MOST_KEPT, Upload};
use crate::failure::{Failure, FailureKind};
use crate::flow::STOCK_CHUNK;
use crate::link::Stream;
use crate::policy::{CleanPath, Route, Routed, choose_route, header_map};
use crate::wire::pb;

/// A body of this size is collected however short memory is.
const ALWAYS_INLINE: u64 = 16 << 10;

/// How long other calls wait for a terminator to name itself. A stock one says nothing before its response.
const NAMING_TIME: Duration = Duration::from_secs(2);

/// How a body travels.
enum Content {
    /// With the head.
    Inline {
        data: Bytes,
        _held: Option<Held>,
    },
    Streamed(Upload),
}

/// Where a request goes.
pub struct Course<'a> {
    pub path: CleanPath<'a>,
    pub routed: Routed<'a>,
}

impl<'a> Course<'a> {
    pub fn find(section: &str, routes: &'a [Route], host: &str, uri: &'a Uri) -> Result<Self, Refusal> {
        let target = uri.path_and_query().map_or("/", |target| target.as_str());
        let path = CleanPath::parse(target).map_err(Refusal::of_request)?;
        Ok(Self { routed: choose_route(section, routes, host, Some(&path))?, path })
    }
}

impl Outbound {
    /// Returns with the response's head. The record follows its body to the end.
    pub async fn carry(
        &self,
        client: &Client,
        request: &Parts,
        body: RequestBody,
        course: &Course<'_>,
        patience: Patience,
        mut record: Box<Record>,
    ) -> Result<Response<Reply>, Refusal> {
        let sent = send(self, request, body, course, patience, &mut record);
        let answered = match patience.deadline {
            Some(deadline) => timeout_at(deadline, sent).await.unwrap_or_else(|_| Err(grpc::deadline_passed().into())),
            None => sent.await,
        };
        match answered {
            Ok(answer) => answer.deliver(record, patience, request, &client.reset),
            Err(refusal) => Err(record.refuse(refusal)),
        }
    }
}

/// Sends the request, to one instance after another if need be, and waits for the response head.
async fn send(
    outbound: &Outbound,
    parts: &Parts,
    body: RequestBody,
    Course { path, routed }: &Course<'_>,
    patience: Patience,
    record: &mut Record,
) -> Result<Answer, Refusal> {
    let destination = &*routed.destination;
    record.destination = destination.clone();
    record.admitted = Some(outbound.admission.request(&outbound.work, destination, record.account())?);

    let timeout = patience.deadline.map_or(routed.route.timeout, |deadline| deadline - record.started);
    let mut search = outbound.replicas.search(&destination.topic, routed.route.sticky, timeout);
    let mut content = content(outbound, parts, body, patience.idle, &search, record).await?;
    record.account().bill_budget();
    let mut outgoing = Outgoing {
        request: parts,
        destination,
        target: path.target(),
        timeout,
        idle: patience.idle,
        is_chunked: matches!(content, Content::Streamed(_)),
        streams: true,
    };
    loop {
        let topic = search.next_topic(&outbound.context.link).await?;
        let inline = match &content {
            Content::Inline { data, .. } => data.clone(),
            Content::Streamed(_) => Bytes::new(),
        };
        let head = outgoing.for_wire(topic, search.wants_instance());
        let map = || header_map::of_client(&parts.headers);
        let stream = Arc::new(outbound.context.link.call(head, map, inline).await?);
        record.account().bill_exchange(&stream, destination);
        record.stream = Some(stream.clone());
        search.follow(&stream);
        let head = tokio::select! {
            biased;
            never = learn_instance(&mut search, &stream) => match never {},
            head = stream.head() => head,
            failure = overdue(&mut content, &stream, &outgoing, outbound.surface.name()) => Err(failure),
        };
        let failure = match head {
            Ok(head) => return Ok(accept(&head, stream, content).await?),
            Err(failure) => failure,
        };
        let is_worth_retrying = search.may_retry(&failure, failure.ran_nowhere());
        match &mut content {
            Content::Inline { .. } if outgoing.streams && refuses_to_stream(&failure) => outgoing.streams = false,
            Content::Inline { .. } if is_worth_retrying => {}
            Content::Streamed(upload) if is_worth_retrying => {
                if !upload.rewind().await {
                    return Err(failure.into());
                }
            }
            _ => return Err(failure.into()),
        }
    }
}

/// Collects a small body. Its client is still in the lobby meanwhile, so one that is slow costs others nothing.
async fn content(
    outbound: &Outbound,
    parts: &Parts,
    body: RequestBody,
    idle: Duration,
    search: &Search<'_>,
    record: &Record,
) -> Result<Content, Refusal> {
    if body.has_ended() {
        return Ok(Content::Inline { data: Bytes::new(), _held: None });
    }
    let is_ample = outbound.context.link.budget.is_ample();
    let fits = |length: &u64| {
        let is_small = *length <= ALWAYS_INLINE && head::weight(parts) <= head::ORDINARY_BYTES;
        is_small || (*length <= STOCK_CHUNK as u64 && is_ample && outbound.admission.lobby.is_ample())
    };
    let must_stream = body.awaits_invitation() || parts.headers.contains_key(header::TRAILER) || grpc::is_call(parts);
    let Some(length) = body.length().filter(|_| !must_stream).filter(fits) else {
        let most = if is_ample { MOST_KEPT } else { LEAST_KEPT };
        let kept = search.is_wildcard().then(|| Kept::new(most, record.account().hold(0)));
        return Ok(Content::Streamed(Upload::new(body, kept, idle)));
    };
    record.account().renew();
    // Room is set aside at once for the body, and for the buffers that it comes through.
    let mut held = record.account().hold(2 * length as usize);
    let data = Box::pin(body.collect(idle)).await.map_err(Refusal::of_request)?;
    held.set(data.len());
    Ok(Content::Inline { data, _held: Some(held) })
}

async fn learn_instance(search: &mut Search<'_>, stream: &Stream) -> Infallible {
    if search.wants_instance() {
        let instance = match Box::pin(timeout(NAMING_TIME, stream.named())).await {
            Ok(instance) => instance,
            Err(_) => {
                search.learn(None);
                stream.named().await
            }
        };
        // A failure says nothing of whether terminators name themselves.
        if instance.is_some() || !matches!(stream.outcome(), Some(Err(_))) {
            search.learn(instance);
        }
    }
    pending().await
}

/// Sends the body. The timeout, which `section` of the file sets, runs from its end.
async fn overdue(content: &mut Content, stream: &Arc<Stream>, outgoing: &Outgoing<'_>, section: &str) -> Failure {
    if let Content::Streamed(upload) = content {
        Box::pin(upload.send(stream)).await;
    }
    sleep(outgoing.timeout).await;
    let waited = humantime::format_duration(outgoing.timeout);
    let topic = &outgoing.destination.topic;
    FailureKind::Timeout.because(format!("no answer from {topic} within {waited} ({section}.timeout_ms)"))
}

async fn accept(head: &pb::ProxyHttpResponse, stream: Arc<Stream>, content: Content) -> Result<Answer, Failure> {
    // A backend that accepts a request without inviting its body still wants it.
    if let Content::Streamed(mut upload) = content
        && (200..300).contains(&head.status_code)
    {
        upload.start_if_unsent(&stream);
    }
    Answer::new(head, stream).await
}

/// The Python SDK's terminator says so before it runs anything, so the request can be sent again.
fn refuses_to_stream(failure: &Failure) -> bool {
    failure.kind == FailureKind::Unknown && failure.reason.contains("stream_response_indefinitely")
}
