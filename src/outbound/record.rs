//! The record that each request of a client leaves.

use std::sync::Arc;

use http::request::Parts;
use http::{Method, StatusCode};
use tokio::time::Instant;

use super::account::{Account, Held};
use super::admission::Admitted;
use super::client::Visitor;
use super::head;
use super::refusal::Refusal;
use super::shared::Outbound;
use crate::config::Destination;
use crate::failure::Failure;
use crate::link::Stream;
use crate::observe::HttpEvent;

/// What a request keeps until its response head, besides its own head and data: its futures, and an exchange.
const REQUEST_BYTES: usize = 6 << 10;

/// Follows a request to its end, and reports it when dropped, however that comes about.
pub struct Record {
    pub outbound: Arc<Outbound>,
    method: Method,
    /// Copies, as the head's own would keep the buffer that it was read into.
    path: Box<str>,
    traceparent: Vec<u8>,
    pub started: Instant,
    pub destination: Destination,
    pub visitor: Option<Box<dyn Visitor>>,
    pub stream: Option<Arc<Stream>>,
    pub status: Option<StatusCode>,
    pub streamed: bool,
    /// `None` until it is known; a record dropped before then belongs to a client that hung up.
    pub outcome: Option<Result<(), Failure>>,
    pub admitted: Option<Admitted>,
    held: Held,
}

impl Record {
    pub fn begin(outbound: Arc<Outbound>, request: &Parts, account: &Arc<Account>) -> Box<Self> {
        Box::new(Self {
            outbound,
            method: request.method.clone(),
            path: request.uri.path().into(),
            traceparent: request.headers.get("traceparent").map(|value| value.as_bytes().into()).unwrap_or_default(),
            started: Instant::now(),
            destination: Default::default(),
            visitor: None,
            stream: None,
            status: None,
            streamed: false,
            outcome: None,
            admitted: None,
            held: account.hold(REQUEST_BYTES + head::weight(request)),
        })
    }

    /// The request gets no response from a backend.
    pub fn refuse(&mut self, refusal: Refusal) -> Refusal {
        self.outcome = Some(Err(refusal.failure.clone()));
        refusal
    }

    /// The request's head has been let go, and `bytes` are kept for the rest of its response.
    pub fn keep_only(&mut self, bytes: usize) {
        self.held.set(bytes + self.path.len() + self.traceparent.len());
    }

    pub fn account(&self) -> &Arc<Account> {
        self.held.account()
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let outcome = self.outcome.take().unwrap_or_else(|| Err(self.account().why_gone()));
        if let (Some(stream), Err(failure)) = (&self.stream, &outcome) {
            let _ = stream.end(Err(failure.clone()));
        }
        let (request_bytes, response_bytes) = self.stream.as_ref().map_or((0, 0), |stream| stream.totals());
        let context = &self.outbound.context;
        let session = context.link.session();
        let person = self.visitor.as_ref().map(|visitor| visitor.person());
        context.observer.http(&HttpEvent {
            parties: self.outbound.parties(session.as_deref(), &self.destination, person),
            method: self.method.as_str(),
            path: &self.path,
            traceparent: &self.traceparent,
            status: self.status.map(|status| status.as_u16()),
            request_bytes,
            response_bytes,
            elapsed: self.started.elapsed(),
            streamed: self.streamed,
            failure: outcome.as_ref().err().map(Failure::cause),
        });
    }
}
