//! A terminator's response, in the form that the local client can take.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Version, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::record::Record;
use super::reply::{Download, Reply};
use crate::config;
use crate::failure::{Failure, FailureKind};
use crate::link::body::StreamBody;
use crate::link::{Stream, pump};
use crate::net::ResetSwitch;
use crate::policy::headers::{self as rules, end_to_end};
use crate::wire::{headers, pb};

pub struct Answer {
    status: StatusCode,
    headers: HeaderMap,
    stream: Arc<Stream>,
    /// The body came with the head.
    whole: bool,
}

impl Answer {
    pub fn new(head: &pb::ProxyHttpResponse, stream: Arc<Stream>) -> Result<Self, Failure> {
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
        Ok(Self {
            status,
            headers,
            stream,
            whole: !head.body_chunked || head.answer.as_ref().is_some_and(|answer| answer.whole),
        })
    }

    pub async fn deliver(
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
                return record.refuse(FailureKind::DecodeFailed.because("the terminator switched protocols unasked"));
            };
            tokio::spawn(carry_upgraded(record, stream, upgrade, reset, idle));
            Reply::Whole(Bytes::new())
        } else if whole || has_no_body || length == Some(0) {
            let data = if whole {
                match stream.read().await {
                    Ok(segment) => segment.data,
                    Err(failure) => return record.refuse(failure),
                }
            } else {
                tokio::spawn(async move { drop(timeout(idle, stream.received_all()).await) });
                Bytes::new()
            };
            if !has_no_body && length != Some(data.len() as u64) {
                headers.insert(header::CONTENT_LENGTH, data.len().into());
            }
            record.outcome = Some(Ok(()));
            Reply::Whole(if has_no_body { Bytes::new() } else { data })
        } else {
            let reset = (request.version == Version::HTTP_10 && length.is_none())
                .then_some(reset)
                .inspect(|reset| reset.set(true));
            record.streamed = length.is_none();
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
