//! A terminator's response, in the form that the client can take.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Version, header};
use hyper::upgrade::OnUpgrade;
use tokio::time::{Instant, timeout};

use super::admission::TUNNEL_BYTES;
use super::record::Record;
use super::refusal::Refusal;
use super::reply::{Cut, Download, Reply};
use super::tunnel::carry_upgraded;
use super::{grpc, head};
use crate::failure::{Failure, FailureKind};
use crate::link::Stream;
use crate::link::body::StreamBody;
use crate::net::ResetSwitch;
use crate::policy::headers::{self as rules, end_to_end};
use crate::wire::{headers, pb};

/// What a streamed response keeps besides its head and its data.
const DOWNLOAD_BYTES: usize = 3 << 10;

/// How long a request's bodies may take.
#[derive(Clone, Copy)]
pub struct Patience {
    pub idle: Duration,
    /// A gRPC call's own.
    pub deadline: Option<Instant>,
}

impl Patience {
    /// `idle` is the quiet that a body is allowed, and `grpc_idle` that of a gRPC call.
    pub fn new(request: &Parts, record: &Record, idle: Duration, grpc_idle: Duration) -> Self {
        if !grpc::is_call(request) {
            return Self { idle, deadline: None };
        }
        Self { idle: grpc_idle, deadline: grpc::timeout(&request.headers).map(|timeout| record.started + timeout) }
    }
}

pub struct Answer {
    status: StatusCode,
    headers: HeaderMap,
    stream: Arc<Stream>,
    /// The body, if it came with the head.
    whole: Option<Bytes>,
}

impl Answer {
    pub async fn new(head: &pb::ProxyHttpResponse, stream: Arc<Stream>) -> Result<Self, Failure> {
        let is_final = |status: &StatusCode| {
            !status.is_informational() || (*status == StatusCode::SWITCHING_PROTOCOLS && head.answer.is_some())
        };
        let status =
            u16::try_from(head.status_code).ok().and_then(|code| StatusCode::from_u16(code).ok()).filter(is_final);
        let status = status.ok_or_else(|| {
            FailureKind::DecodeFailed.because(format!("the terminator answered with status {}", head.status_code))
        })?;
        let mut headers = match &head.answer {
            Some(answer) => headers::from_block(&answer.headers),
            None => headers::from_map(&head.headers),
        }?;
        if status == StatusCode::SWITCHING_PROTOCOLS {
            headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
        } else if end_to_end(&headers).count() < headers.len() {
            headers = end_to_end(&headers).map(|(name, value)| (name.clone(), value.clone())).collect();
        }
        let is_whole = !head.body_chunked || head.answer.as_ref().is_some_and(|answer| answer.whole);
        let whole = if is_whole { Some(stream.read().await?.data) } else { None };
        Ok(Self { status, headers, stream, whole })
    }

    pub fn deliver(
        self,
        mut record: Box<Record>,
        patience: Patience,
        request: &Parts,
        reset: &ResetSwitch,
    ) -> Result<Response<Reply>, Refusal> {
        let Self { status, mut headers, stream, whole } = self;
        let Patience { idle, deadline } = patience;
        let length = rules::content_length(&headers);
        if length.is_none() {
            headers.remove(header::CONTENT_LENGTH);
        }
        let is_grpc = grpc::is_call(request) && rules::is_grpc(&headers);
        let has_no_body = request.method == Method::HEAD
            || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
            // A gRPC status in the head must end the stream with it.
            || (is_grpc && headers.contains_key(grpc::STATUS));
        record.status = Some(status);
        let reply = if status == StatusCode::SWITCHING_PROTOCOLS {
            let Some(upgrade) = request.extensions.get::<OnUpgrade>().cloned() else {
                let unasked = FailureKind::DecodeFailed.because("the terminator switched protocols unasked");
                return Err(record.refuse(unasked.into()));
            };
            let reset = reset.clone();
            tokio::spawn(async move {
                record.streamed = true;
                record.keep_only(TUNNEL_BYTES);
                record.outcome = Some(carry_upgraded(&stream, upgrade, record.account(), &reset, Some(idle)).await);
            });
            Reply::Whole(None)
        } else if whole.is_some() || has_no_body || (length == Some(0) && !is_grpc) {
            if whole.is_none() {
                tokio::spawn(async move { timeout(idle, stream.received_all()).await });
            }
            let data = whole.filter(|_| !has_no_body).unwrap_or_default();
            if !has_no_body && length != Some(data.len() as u64) {
                headers.insert(header::CONTENT_LENGTH, data.len().into());
            }
            record.outcome = Some(Ok(()));
            Reply::whole(data, record.account())
        } else {
            let cut = if is_grpc {
                Cut::GrpcStatus
            } else if request.version == Version::HTTP_10 && length.is_none() {
                reset.set(true);
                Cut::Reset(reset.clone())
            } else {
                Cut::Short
            };
            record.streamed = length.is_none();
            record.keep_only(DOWNLOAD_BYTES + head::fields_weight(&headers));
            let body = StreamBody::new(stream.clone(), length, u64::MAX, |_| true);
            Reply::Streamed(Box::new(Download { body, stream, record, idle, deadline, timer: None, cut }))
        };
        let mut response = Response::new(reply);
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Ok(response)
    }
}
