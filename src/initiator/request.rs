//! One request from a local client: routed, sent, and answered.

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, header};
use http_body::Body;
use hyper::body::Incoming;
use tokio::time::sleep;

use super::record::Record;
use super::reply::{Reply, refusal};
use super::response::Answer;
use super::{Initiator, head, tunnel, upload};
use crate::config;
use crate::failure::{Failure, FailureKind};
use crate::net::ResetSwitch;
use crate::policy::{CleanPath, route};
use crate::wire::pb;

pub async fn answer(initiator: Arc<Initiator>, request: Request<Incoming>, reset: ResetSwitch) -> Response<Reply> {
    let Some(settings) = initiator.context.config.load().initiator.clone() else {
        let mut response = refusal(&FailureKind::Unavailable.because("the initiator has been turned off"));
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        return response;
    };
    let malformed = head::malformed(&request);
    if request.method() == Method::CONNECT && malformed.is_none() {
        return Box::pin(tunnel::connect(&initiator, &settings, request, reset))
            .await
            .unwrap_or_else(|failure| refusal(&failure));
    }
    let (mut parts, body) = request.into_parts();
    let (mut record, mut body) = (Record::begin(initiator, &parts), Some(body));
    let response = match malformed {
        Some((status, failure)) => {
            let mut response = record.refuse(failure);
            *response.status_mut() = status;
            response
        }
        None => match exchange(&settings, &mut parts, &mut body, &mut record).await {
            Ok(answer) => return answer.deliver(record, &settings, &mut parts, reset).await,
            Err(failure) => record.refuse(failure),
        },
    };
    // Reading would invite the body of a client that is waiting to be asked for it.
    if let Some(body) = body.filter(|body| !body.is_end_stream() && !parts.headers.contains_key(header::EXPECT)) {
        tokio::spawn(upload::discard(body));
    }
    response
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
    let inline = upload::goes_inline(length, &parts.headers, &context.link.budget);
    let _held = context.link.budget.charge(length.filter(|_| inline).unwrap_or(0) as usize);
    let content = match body.take_if(|_| inline) {
        Some(body) if !body.is_end_stream() => Box::pin(upload::collect(body, settings.stream_idle_timeout)).await?,
        _ => Bytes::new(),
    };
    if length.is_none() {
        parts.headers.remove(header::CONTENT_LENGTH);
    }
    head::join_cookies(parts);
    let mut streams = true;
    loop {
        let head = pb::ProxyHttpRequest {
            body_chunked: !inline,
            stream_response_indefinitely: streams,
            ..head::for_wire(settings, destination, parts, target.clone())
        };
        let stream = Arc::new(context.link.call(head, content.clone()).await?);
        record.stream = Some(stream.clone());
        let upload = body.take().map(|body| {
            tokio::spawn(upload::send(
                context.link.budget.charge(0),
                stream.clone(),
                body,
                settings.stream_idle_timeout,
            ))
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
            Err(failure) if streams && inline && refuses_to_stream(&failure) => streams = false,
            head => return Answer::new(&head?, stream),
        }
    }
}

/// The Python SDK's terminator says so before it runs anything, so the request can be sent again.
fn refuses_to_stream(failure: &Failure) -> bool {
    failure.kind == FailureKind::Unknown && failure.reason.contains("stream_response_indefinitely")
}
