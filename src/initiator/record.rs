//! The record that each request of a local client leaves.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode, Uri};
use tokio::time::Instant;

use super::reply::{Reply, refusal};
use super::{Initiator, parties};
use crate::config::Destination;
use crate::failure::{Failure, FailureKind};
use crate::limits::Slot;
use crate::link::Stream;
use crate::observe::HttpEvent;

/// Follows a request to its end, and reports it when dropped, however that comes about.
pub struct Record {
    pub initiator: Arc<Initiator>,
    method: Method,
    uri: Uri,
    traceparent: Option<HeaderValue>,
    started: Instant,
    pub destination: Destination,
    pub stream: Option<Arc<Stream>>,
    pub status: Option<StatusCode>,
    pub streamed: bool,
    /// `None` until it is known; a record dropped before then belongs to a client that hung up.
    pub outcome: Option<Result<(), Failure>>,
    pub slot: Option<Slot>,
}

impl Record {
    pub fn begin(initiator: Arc<Initiator>, request: &Parts) -> Box<Self> {
        Box::new(Self {
            initiator,
            method: request.method.clone(),
            uri: request.uri.clone(),
            traceparent: request.headers.get("traceparent").cloned(),
            started: Instant::now(),
            destination: Default::default(),
            stream: None,
            status: None,
            streamed: false,
            outcome: None,
            slot: None,
        })
    }

    /// Records a failure before the response head, and makes the answer to it.
    pub fn refuse(&mut self, failure: Failure) -> Response<Reply> {
        let response = refusal(&failure);
        self.outcome = Some(Err(failure));
        response
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let outcome = self.outcome.take().unwrap_or_else(|| Err(FailureKind::Cancelled.because("the client hung up")));
        if let (Some(stream), Err(failure)) = (&self.stream, &outcome) {
            drop(stream.end(Err(failure.clone())));
        }
        let (request_bytes, response_bytes) = self.stream.as_ref().map_or((0, 0), |stream| stream.totals());
        let session = self.initiator.context.link.session();
        self.initiator.context.observer.http(&HttpEvent {
            parties: parties(session.as_ref().map_or("", |session| &session.topic), &self.destination),
            method: self.method.as_str(),
            path: self.uri.path(),
            traceparent: self.traceparent.as_ref().map_or(&[], HeaderValue::as_bytes),
            status: self.status.map(|status| status.as_u16()),
            request_bytes,
            response_bytes,
            elapsed: self.started.elapsed(),
            streamed: self.streamed,
            failure: outcome.as_ref().err().map(Failure::cause),
        });
    }
}
