//! One HTTP request to the executor, in whichever form its caller speaks.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use serde::Serialize;
use tokio::time::timeout;

use super::shared::{Settings, Shared};
use crate::exchange::Stage;
use crate::failure::{Failure, FailureKind};
use crate::flow::Segment;
use crate::link::Stream;
use crate::opening::byte_limit;
use crate::orders::{Ground, Refusal};
use crate::wire::{VERSION, ext, headers, pb};

/// Whoever sends a body has not shown a signature yet, and gets little time.
const BODY_TIME: Duration = Duration::from_secs(10);

/// Why a request goes no further.
pub enum Halt {
    Refused(Refusal),
    Broken(Failure),
}

impl From<Refusal> for Halt {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Self {
        Self::Broken(failure)
    }
}

pub struct Call {
    pub shared: Arc<Shared>,
    pub settings: Arc<Settings>,
    pub stream: Arc<Stream>,
    pub head: pb::ProxyHttpRequest,
    pub headers: HeaderMap,
    /// As the gateway vouches for it. Empty if it does not.
    pub caller: String,
    /// This node's own identity.
    pub node: String,
    /// The body, unless it comes in chunks.
    pub inline: Bytes,
    /// The memory that the request takes, without a body that is still to be read.
    pub cost: usize,
}

impl Call {
    /// Empty if it is absent.
    pub fn header(&self, name: &HeaderName) -> &[u8] {
        self.headers.get(name).map_or(&[], HeaderValue::as_bytes)
    }

    /// Lets a client that waits for `100 Continue` send its body.
    pub fn invite(&self) {
        self.stream.announce(Stage::Invited);
    }

    pub async fn next_segment(&self) -> Result<Segment, Failure> {
        if self.head.body_chunked { self.stream.read().await } else { Ok(Segment::last(self.inline.clone())) }
    }

    /// The whole body. `what` names it in a refusal.
    pub async fn body(&self, what: &str, most: usize) -> Result<Bytes, Halt> {
        self.invite();
        let read = async {
            let mut body = Vec::new();
            loop {
                let segment = self.next_segment().await?;
                if body.len() + segment.data.len() > most {
                    return Err(Ground::TooLarge
                        .because(format_args!("{what} is too large: it may have {most} bytes"))
                        .into());
                }
                if !self.head.body_chunked {
                    return Ok(segment.data);
                }
                body.extend_from_slice(&segment.data);
                self.stream.carry(self.cost + body.capacity());
                if segment.end {
                    return Ok(body.into());
                }
            }
        };
        let late = |_| Ground::Malformed.because(format_args!("{what} took over {} s to arrive", BODY_TIME.as_secs()));
        timeout(BODY_TIME, read).await.map_err(late)?
    }

    pub async fn answer_json(&self, status: u16, body: &impl Serialize) -> Result<(), Failure> {
        let body = format!("{}\n", serde_json::json!(body));
        self.stream.respond(self.response(status, "application/json", HeaderMap::new()), Some(body.into()))?;
        self.stream.acknowledged().await
    }

    /// Starts an answer of events, which [`Self::send`] goes on with.
    pub fn begin_events(&self, headers: HeaderMap) -> Result<(), Failure> {
        self.stream.respond(self.response(200, "application/octet-stream", headers), None)
    }

    pub async fn send(&self, segment: Segment) -> Result<(), Failure> {
        let most = byte_limit(self.head.max_response_body_bytes);
        let (sent, _) = self.stream.totals();
        if sent.saturating_add(segment.data.len() as u64) > most {
            let reason = format!("the job's output is over the caller's max_response_body_bytes ({most})");
            return Err(FailureKind::TooLarge.because(reason));
        }
        let is_last = segment.end;
        self.stream.send(segment).await?;
        if is_last { self.stream.acknowledged().await } else { Ok(()) }
    }

    fn response(&self, status: u16, content_type: &'static str, mut all: HeaderMap) -> pb::ProxyHttpResponse {
        all.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
        let mut head = pb::ProxyHttpResponse { status_code: status.into(), ..Default::default() };
        match &self.head.offer {
            Some(offer) => {
                let instance = if offer.wants_instance { self.node.clone() } else { String::new() };
                let headers = headers::to_block(&all);
                head.answer = Some(ext::Answer { version: VERSION, headers, instance, ..Default::default() });
            }
            None => head.headers = headers::to_map(&all),
        }
        head
    }
}
