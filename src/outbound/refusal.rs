//! Our own answer to a failure before the response head.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Response, StatusCode, header};

use super::grpc;
use crate::failure::{DialFault, Failure, FailureKind};

const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");
const ERROR_KIND: HeaderName = HeaderName::from_static("x-aether-error");

pub struct Refusal {
    pub failure: Failure,
    /// For a request that is itself at fault, in place of the status of the failure's kind.
    status: Option<StatusCode>,
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self { failure, status: None }
    }
}

impl Refusal {
    pub fn with_status(status: StatusCode, failure: Failure) -> Self {
        Self { failure, status: Some(status) }
    }

    /// What cannot be decoded in a client's own request is a 400, not a bad gateway.
    pub fn of_request(failure: Failure) -> Self {
        let status = (failure.kind == FailureKind::DecodeFailed).then_some(StatusCode::BAD_REQUEST);
        Self { failure, status }
    }

    pub fn status(&self) -> StatusCode {
        self.status_and_error().0
    }

    pub fn to_response(&self, is_grpc: bool) -> Response<Bytes> {
        let (status, error) = self.status_and_error();
        let mut response = Response::new(Bytes::new());
        let headers = response.headers_mut();
        headers.insert(ERROR_KIND, HeaderValue::from_static(self.failure.kind.name()));
        if let Ok(value) = HeaderValue::try_from(format!("proxy-sidecar; error={error}")) {
            headers.insert(PROXY_STATUS, value);
        }
        if is_grpc {
            headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
            headers.extend(grpc::status(&self.failure));
            if status == StatusCode::UNAUTHORIZED {
                headers.insert(grpc::STATUS, i32::from(tonic::Code::Unauthenticated).into());
            }
            return response;
        }
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        if self.failure.kind == FailureKind::Unavailable {
            headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        *response.status_mut() = status;
        *response.body_mut() = format!("{}\n", self.failure.to_string().replace(char::is_control, " ")).into();
        response
    }

    /// The error types are those of RFC 9209.
    fn status_and_error(&self) -> (StatusCode, &'static str) {
        if let Some(status) = self.status {
            return (status, "http_request_error");
        }
        match self.failure.kind {
            FailureKind::AclDenied => (StatusCode::FORBIDDEN, "http_request_denied"),
            FailureKind::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "http_request_error"),
            FailureKind::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "destination_unavailable"),
            FailureKind::Timeout => (StatusCode::GATEWAY_TIMEOUT, "http_response_timeout"),
            FailureKind::DialFailed => (StatusCode::BAD_GATEWAY, dial_error(&self.failure)),
            FailureKind::UpstreamReset | FailureKind::Cancelled => (StatusCode::BAD_GATEWAY, "connection_terminated"),
            FailureKind::DecodeFailed => (StatusCode::BAD_GATEWAY, "http_protocol_error"),
            FailureKind::Unknown => (StatusCode::BAD_GATEWAY, "proxy_internal_error"),
        }
    }
}

fn dial_error(failure: &Failure) -> &'static str {
    match failure.dial_fault() {
        Some(DialFault::Dns) => "dns_error",
        Some(DialFault::Tls) if failure.reason.contains("certificate") => "tls_certificate_error",
        Some(DialFault::Tls) => "tls_protocol_error",
        Some(DialFault::Timeout) => "connection_timeout",
        // Not every terminator says why, and a refusal is the usual cause.
        Some(DialFault::Refused | DialFault::Other) | None => "connection_refused",
    }
}
