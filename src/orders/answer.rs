//! One request to a node's executor, and its answer.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::refusal::{Ground, Refusal};
use crate::config::Executor;
use crate::failure::{Failure, FailureKind};
use crate::flow::Peer;
use crate::link::{Link, Stream};
use crate::wire::{as_millis, ext, headers, pb};

/// Present in the answer to an order whose key is the one that started the job.
pub const STARTED_HEADER: HeaderName = HeaderName::from_static("x-job-started");
/// After this long with no word of a request, a gateway that can lose one is taken to have done so.
pub const ANSWER_TIME: Duration = Duration::from_secs(8);
/// A node says something every 10 s.
const SILENCE_LIMIT: Duration = Duration::from_secs(30);
const MAX_JSON: usize = 16 << 10;

/// The answer to input, or to an upload: how many pieces, or bytes, the job has had.
#[derive(Serialize, Deserialize)]
pub struct Taken {
    pub taken: u64,
}

#[derive(Debug)]
pub enum Trouble {
    Refused(Refusal),
    /// The request or its answer did not get through.
    Lost(Failure),
    /// It was never sent.
    Unsent(String),
}

impl From<Failure> for Trouble {
    fn from(failure: Failure) -> Self {
        Self::Lost(failure)
    }
}

pub struct Request {
    pub method: Method,
    pub path: String,
    pub headers: HeaderMap,
    /// `None` if it is streamed.
    pub body: Option<Bytes>,
}

impl Request {
    pub async fn send(self, link: &Arc<Link>, node: &str) -> Result<Stream, Trouble> {
        let head = pb::ProxyHttpRequest {
            target_topic: node.into(),
            backend_name: Executor::BACKEND.into(),
            method: self.method.as_str().into(),
            path: self.path,
            body_chunked: self.body.is_none(),
            timeout_ms: as_millis(ANSWER_TIME),
            stream_response_indefinitely: true,
            offer: Some(ext::Offer { headers: headers::to_block(&self.headers), ..Default::default() }),
            ..Default::default()
        };
        let stream = link.call(head, Vec::new, self.body.unwrap_or_default()).await;
        let stream = stream.map_err(|failure| Trouble::Unsent(failure.reason))?;
        stream.attribute(node, Executor::BACKEND);
        Ok(stream)
    }

    pub async fn ask(self, link: &Arc<Link>, node: &str) -> Result<Answer, Trouble> {
        Answer::of(self.send(link, node).await?, link).await
    }
}

/// An answer with status 200.
pub struct Answer {
    pub headers: HeaderMap,
    stream: Stream,
    has_ended: bool,
}

impl Answer {
    pub async fn of(stream: Stream, link: &Link) -> Result<Self, Trouble> {
        // To ask again where nothing can have been lost would only add to what keeps the node.
        let may_be_lost = link.session().is_none_or(|session| session.lossy);
        let patience = if may_be_lost { ANSWER_TIME } else { 2 * ANSWER_TIME };
        let head = match timeout(patience, stream.head()).await {
            Ok(head) => head,
            // The node has said that it has the request.
            Err(_) if stream.peer() == Peer::Ours => {
                timeout(SILENCE_LIMIT, stream.head()).await.map_err(|_| silent(patience + SILENCE_LIMIT))?
            }
            Err(_) => Err(silent(patience)),
        }?;
        let headers = head.answer.and_then(|answer| headers::from_block(&answer.headers).ok()).unwrap_or_default();
        let answer = Self { headers, stream, has_ended: false };
        if head.status_code == 200 {
            return Ok(answer);
        }
        let unexplained = || Ground::Broken.because(format_args!("the node answered with status {}", head.status_code));
        Err(Trouble::Refused(answer.json().await?.unwrap_or_else(unexplained)))
    }

    /// The next part of the body, or `None` after the last.
    pub async fn read(&mut self) -> Result<Option<Bytes>, Failure> {
        if self.has_ended {
            return Ok(None);
        }
        let segment = timeout(SILENCE_LIMIT, self.stream.read()).await.map_err(|_| silent(SILENCE_LIMIT))??;
        self.has_ended = segment.end;
        Ok(Some(segment.data))
    }

    /// `None` if the body is anything but a short `T`.
    pub async fn json<T: DeserializeOwned>(mut self) -> Result<Option<T>, Failure> {
        let mut body = Vec::new();
        let read = async {
            while body.len() <= MAX_JSON
                && let Some(data) = self.read().await?
            {
                body.extend_from_slice(&data);
            }
            Ok::<_, Failure>(())
        };
        timeout(ANSWER_TIME, read).await.map_err(|_| silent(ANSWER_TIME))??;
        Ok(serde_json::from_slice(&body).ok())
    }
}

fn silent(time: Duration) -> Failure {
    FailureKind::Timeout.because(format!("the node has not answered for {} s", time.as_secs()))
}
