//! What the metrics, the log and the audit trail learn of a sandbox's requests and tunnels.

use std::time::Instant;

use crate::failure::Failure;
use crate::observe::{HttpEvent, Observer, Parties, Surface, TunnelEvent, TunnelStage};
use crate::policy::headers::Stamp;
use crate::wire::pb;

/// The observer records no more of any text.
const MAX_TEXT: usize = 1024;

#[derive(Default)]
pub struct Report {
    /// `None` for a call, which is not reported.
    subject: Option<Box<Subject>>,
    /// The other end: the target, or the caller of inbound work if the gateway names it.
    pub peer: String,
    pub depth: u32,
    pub status: Option<u16>,
    inbound: bool,
    grant_id: String,
    request_bytes: u64,
    response_bytes: u64,
}

enum Subject {
    Request { method: String, path: String, traceparent: String, streamed: bool, started: Instant },
    Tunnel { protocol: &'static str, remote_hint: String },
}

fn clip(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT)].into()
}

impl Report {
    pub fn of_request(head: &pb::ProxyHttpRequest, body_bytes: usize, inbound: bool) -> Self {
        let header = |name: &str| {
            let entry = head.headers.iter().find(|entry| entry.key.eq_ignore_ascii_case(name.as_bytes()));
            entry.and_then(|entry| str::from_utf8(&entry.value).ok()).unwrap_or_default()
        };
        let subject = Subject::Request {
            method: clip(&head.method),
            path: clip(&head.path),
            traceparent: clip(header("traceparent")),
            streamed: head.stream_response_indefinitely,
            started: Instant::now(),
        };
        let peer = if inbound { header(Stamp::CallerTopic.spelling()) } else { &head.target_topic };
        let report = Self::new(subject, peer, head.authorization.as_ref(), inbound);
        Self { depth: head.proxy_chain_depth, request_bytes: body_bytes as u64, ..report }
    }

    pub fn of_tunnel(open: pb::TunnelOpen, inbound: bool) -> Self {
        let subject = Subject::Tunnel { protocol: open.protocol_name(), remote_hint: clip(&open.remote_hint) };
        let peer = if inbound { open.stamp.as_ref().map_or("", |stamp| &stamp.caller) } else { &open.target_topic };
        Self { depth: open.proxy_chain_depth, ..Self::new(subject, peer, open.authorization.as_ref(), inbound) }
    }

    fn new(subject: Subject, peer: &str, authorization: Option<&pb::AuthorizationContext>, inbound: bool) -> Self {
        let grant_id = clip(authorization.map_or("", |context| &context.grant_id));
        Self { subject: Some(Box::new(subject)), peer: clip(peer), grant_id, inbound, ..Self::default() }
    }

    /// The bytes of text that it keeps.
    pub fn weight(&self) -> usize {
        let of_subject = match self.subject.as_deref() {
            Some(Subject::Request { method, path, traceparent, .. }) => method.len() + path.len() + traceparent.len(),
            Some(Subject::Tunnel { remote_hint, .. }) => remote_hint.len(),
            None => 0,
        };
        of_subject + self.peer.len() + self.grant_id.len()
    }

    pub fn count(&mut self, from_caller: bool, bytes: usize) {
        *if from_caller { &mut self.request_bytes } else { &mut self.response_bytes } += bytes as u64;
    }

    pub fn began(&self, observer: &Observer, sandbox: &str) {
        self.tunnel_stage(observer, sandbox, TunnelStage::Opened);
    }

    pub fn ended(&self, observer: &Observer, sandbox: &str, failure: Option<&Failure>) {
        let Self { request_bytes, response_bytes, .. } = *self;
        let failure = failure.map(Failure::cause);
        self.tunnel_stage(observer, sandbox, TunnelStage::Closed { request_bytes, response_bytes, failure });
        if let Some(Subject::Request { method, path, traceparent, streamed, started }) = self.subject.as_deref() {
            observer.http(&HttpEvent {
                parties: self.parties(sandbox),
                method,
                path,
                traceparent: traceparent.as_bytes(),
                status: self.status,
                request_bytes,
                response_bytes,
                elapsed: started.elapsed(),
                streamed: *streamed && self.status.is_some(),
                failure,
            });
        }
    }

    fn tunnel_stage(&self, observer: &Observer, sandbox: &str, stage: TunnelStage) {
        if let Some(Subject::Tunnel { protocol, remote_hint }) = self.subject.as_deref() {
            observer.tunnel(&TunnelEvent { parties: self.parties(sandbox), protocol, remote_hint, stage });
        }
    }

    fn parties<'a>(&'a self, sandbox: &'a str) -> Parties<'a> {
        let (caller, target) = if self.inbound { (&*self.peer, sandbox) } else { (sandbox, &*self.peer) };
        Parties { surface: Surface::Relay, caller, target, backend: "", grant_id: &self.grant_id, person: None }
    }
}
