//! The portal's refusals: how each is written down, and how it is shown to a browser, a program or a gRPC client.

use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header};

use super::page;
use super::shared::{MOST_REFUSALS, REFUSAL_WINDOW};
use super::visit::Visit;
use crate::config::Protocol;
use crate::failure::{Failure, FailureKind};
use crate::observe::{HttpEvent, TunnelEvent, TunnelStage};
use crate::outbound::{Refusal, Reply, grpc, head};

/// The request has reached nothing.
pub struct Denial {
    refusal: Refusal,
    /// A token, a cookie or a step of a login was shown, and did not hold.
    is_failed_try: bool,
    /// Where a browser can start over.
    start_over: Option<String>,
}

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, is_failed_try: false, start_over: None }
    }
}

impl From<Failure> for Denial {
    fn from(failure: Failure) -> Self {
        Refusal::of_request(failure).into()
    }
}

impl Denial {
    pub fn new(status: StatusCode, reason: impl Display) -> Self {
        let kind = if status.is_server_error() { FailureKind::Unavailable } else { FailureKind::AclDenied };
        Refusal::with_status(status, kind.because(reason)).into()
    }

    pub fn forbidden(reason: impl Display) -> Self {
        FailureKind::AclDenied.because(reason).into()
    }

    pub fn malformed(reason: impl Display) -> Self {
        FailureKind::DecodeFailed.because(reason).into()
    }

    pub fn failed_try(status: StatusCode, reason: impl Display) -> Self {
        Self { is_failed_try: true, ..Self::new(status, reason) }
    }

    /// Unless it has a place already.
    pub fn starting_over_at(self, url: String) -> Self {
        Self { start_over: self.start_over.or(Some(url)), ..self }
    }

    /// Past the limit, an address's refusals are only counted, and a failed try also costs it an HTTP/1 connection.
    pub fn answer(mut self, visit: &Visit) -> Response<Reply> {
        let is_stranger = visit.user.as_ref().is_none_or(|user| !visit.settings.config.roles.know(user));
        let is_flooding = is_stranger && visit.shared.is_flooding(visit.peer.ip(), self.is_failed_try);
        if is_flooding && self.is_failed_try {
            let (reason, seconds) = (&self.refusal.failure.reason, REFUSAL_WINDOW.as_secs());
            let reason = format!("{reason}, and this address has failed {MOST_REFUSALS} times within {seconds} s");
            self.refusal = Refusal::with_status(StatusCode::TOO_MANY_REQUESTS, FailureKind::AclDenied.because(reason));
        }
        let is_for_proxy = visit.request.method == Method::CONNECT || visit.is_sent_to_a_proxy();
        if is_for_proxy && self.refusal.status() == StatusCode::UNAUTHORIZED {
            self.refusal = Refusal::with_status(StatusCode::PROXY_AUTHENTICATION_REQUIRED, self.refusal.failure);
        }
        self.report(visit, is_flooding);
        let mut response = render(visit, &self.refusal, self.start_over.as_deref());
        self.add_advice(&mut response);
        visit.reply(response)
    }

    fn add_advice(&self, response: &mut Response<Bytes>) {
        let headers = response.headers_mut();
        let (name, value) = match self.refusal.status() {
            StatusCode::UNAUTHORIZED if self.is_failed_try => {
                (header::WWW_AUTHENTICATE, r#"Bearer realm="portal", error="invalid_token""#)
            }
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, r#"Bearer realm="portal""#),
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                (header::PROXY_AUTHENTICATE, r#"Basic realm="portal", Bearer realm="portal""#)
            }
            StatusCode::TOO_MANY_REQUESTS => {
                headers.insert(header::RETRY_AFTER, REFUSAL_WINDOW.as_secs().into());
                (header::CONNECTION, "close")
            }
            _ => return,
        };
        headers.insert(name, HeaderValue::from_static(value));
    }

    fn report(&self, visit: &Visit, is_only_counted: bool) {
        let (outbound, request) = (&visit.shared.outbound, &visit.request);
        let observer = &outbound.context.observer;
        let session = outbound.context.link.session();
        let parties = outbound.parties(session.as_deref(), &visit.wanted, Some(visit.person()));
        let cause = self.refusal.failure.cause();
        if request.method == Method::CONNECT {
            let (protocol, remote_hint) = (Protocol::Tcp.name(), head::host(request));
            let event = TunnelEvent { parties, protocol, remote_hint, stage: TunnelStage::OpenFailed(cause) };
            return if is_only_counted { observer.count_tunnel(&event) } else { observer.tunnel(&event) };
        }
        let event = HttpEvent {
            parties,
            method: request.method.as_str(),
            path: request.uri.path(),
            traceparent: request.headers.get("traceparent").map(HeaderValue::as_bytes).unwrap_or_default(),
            status: Some(self.refusal.status().as_u16()),
            request_bytes: 0,
            response_bytes: 0,
            elapsed: Duration::ZERO,
            streamed: false,
            failure: Some(cause),
        };
        if is_only_counted { observer.count_http(&event) } else { observer.http(&event) }
    }
}

/// Also for a request that was let in, and failed on its way.
pub fn render(visit: &Visit, refusal: &Refusal, start_over: Option<&str>) -> Response<Bytes> {
    let mut response = refusal.to_response(grpc::is_call(&visit.request));
    if visit.takes_html() && !grpc::is_call(&visit.request) {
        *response.body_mut() = page::refusal(refusal, visit.user.as_deref(), start_over).into();
        response.headers_mut().insert(header::CONTENT_TYPE, page::HTML);
    }
    page::guard(response.headers_mut());
    // Its URL may hold a code that is still good, and its link may lead where a stranger has chosen.
    response.headers_mut().insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    response
}
