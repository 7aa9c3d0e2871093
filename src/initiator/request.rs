//! One request from a local client: routed, admitted, sent, and answered.

use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Method, Response, header};
use tokio::time::{sleep, timeout, timeout_at};

use super::account::Held;
use super::body::RequestBody;
use super::client::Client;
use super::head::{self, Outgoing};
use super::record::Record;
use super::refusal::Refusal;
use super::replicas::Search;
use super::reply::Reply;
use super::response::{Answer, Patience};
use super::surface::Initiator;
use super::upload::{Kept, LEAST_KEPT, MOST_KEPT, Upload};
use super::{grpc, tunnel};
use crate::config;
use crate::failure::{Failure, FailureKind};
use crate::flow::STOCK_CHUNK;
use crate::link::Stream;
use crate::policy::{CleanPath, choose_route};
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

pub async fn answer(initiator: Arc<Initiator>, client: Client, mut parts: Parts, body: RequestBody) -> Response<Reply> {
    let is_grpc = grpc::is_call(&parts);
    let refuse = |refusal: &Refusal| refusal.to_response(is_grpc).map(|text| Reply::whole(text, &client.account));
    let (settings, checked) = {
        let config = initiator.context.config.load();
        (config.initiator.clone(), head::check(&parts, &config, client.loopback_port))
    };
    let Some(settings) = settings else {
        let mut response = refuse(&FailureKind::Unavailable.because("the initiator has been turned off").into());
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        return response;
    };
    if parts.method == Method::CONNECT && checked.is_ok() {
        let connected = Box::pin(tunnel::connect(&initiator, &settings, &client, parts)).await;
        return connected.unwrap_or_else(|refusal| refuse(&refusal));
    }
    let mut record = Record::begin(initiator.clone(), &parts, &client.account);
    let patience = Patience {
        idle: if is_grpc { settings.grpc_idle_timeout } else { settings.stream_idle_timeout },
        deadline: is_grpc.then(|| grpc::timeout(&parts.headers)).flatten().map(|timeout| record.started + timeout),
    };
    let answered = async {
        checked?;
        let sent = send(&initiator, &settings, &mut parts, body, patience, &mut record);
        match patience.deadline {
            Some(deadline) => timeout_at(deadline, sent).await.map_err(|_| grpc::deadline_passed())?,
            None => sent.await,
        }
    };
    match answered.await {
        Ok(answer) => answer.deliver(record, patience, &mut parts, &client.reset),
        Err(refusal) => {
            let response = refuse(&refusal);
            record.outcome = Some(Err(refusal.failure));
            response
        }
    }
}

/// Sends the request, to one instance after another if need be, and waits for the response head.
async fn send(
    initiator: &Initiator,
    settings: &config::Initiator,
    parts: &mut Parts,
    body: RequestBody,
    patience: Patience,
    record: &mut Record,
) -> Result<Answer, Refusal> {
    if body.length().is_none() {
        parts.headers.remove(header::CONTENT_LENGTH);
    }
    head::join_cookies(parts);
    let target = parts.uri.path_and_query().map_or("/", |target| target.as_str());
    let path = CleanPath::parse(target).map_err(Refusal::of_request)?;
    let routed = choose_route(&settings.routes, head::host(parts), Some(&path))?;
    let destination = &*routed.destination;
    record.destination = destination.clone();
    record.admitted = Some(initiator.admission.request(&initiator.work, destination, record.account())?);

    let timeout = patience.deadline.map_or(routed.route.timeout, |deadline| deadline - record.started);
    let mut search = initiator.replicas.search(&destination.topic, routed.route.sticky, timeout);
    let mut content = content(initiator, parts, body, patience.idle, &search, record).await?;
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
        let topic = search.next_topic(&initiator.context.link).await?;
        let inline = match &content {
            Content::Inline { data, .. } => data.clone(),
            Content::Streamed(_) => Bytes::new(),
        };
        let stream =
            Arc::new(initiator.context.link.call(outgoing.for_wire(topic, search.wants_instance()), inline).await?);
        record.account().bill_exchange(&stream, destination);
        record.stream = Some(stream.clone());
        search.follow(&stream);
        let head = tokio::select! {
            biased;
            never = learn_instance(&mut search, &stream) => match never {},
            head = stream.head() => head,
            failure = overdue(&mut content, &stream, &outgoing) => Err(failure),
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
    initiator: &Initiator,
    parts: &Parts,
    body: RequestBody,
    idle: Duration,
    search: &Search<'_>,
    record: &Record,
) -> Result<Content, Refusal> {
    if body.has_ended() {
        return Ok(Content::Inline { data: Bytes::new(), _held: None });
    }
    let is_ample = initiator.context.link.budget.is_ample();
    let fits = |length: &u64| {
        let is_small = *length <= ALWAYS_INLINE && head::weight(parts) <= head::ORDINARY_BYTES;
        is_small || (*length <= STOCK_CHUNK as u64 && is_ample && initiator.admission.lobby.is_ample())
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

/// Sends the body. The timeout runs from its end.
async fn overdue(content: &mut Content, stream: &Arc<Stream>, outgoing: &Outgoing<'_>) -> Failure {
    if let Content::Streamed(upload) = content {
        Box::pin(upload.send(stream)).await;
    }
    sleep(outgoing.timeout).await;
    let waited = humantime::format_duration(outgoing.timeout);
    let topic = &outgoing.destination.topic;
    FailureKind::Timeout.because(format!("no answer from {topic} within {waited} (initiator.timeout_ms)"))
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
