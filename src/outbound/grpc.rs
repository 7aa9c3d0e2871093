//! What a gRPC client needs beyond HTTP/2: its deadline is kept, and our failures reach it as statuses.

use std::fmt::Write;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Version};

use crate::config::UNLIMITED_TIME;
use crate::failure::{Failure, FailureKind};
use crate::policy::headers::is_grpc;

pub const STATUS: HeaderName = HeaderName::from_static("grpc-status");
const MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
const TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");

pub fn is_call(request: &Parts) -> bool {
    request.version == Version::HTTP_2 && is_grpc(&request.headers)
}

/// The call's `grpc-timeout`: up to eight digits and a unit. A malformed one is left for the backend to refuse.
pub fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(TIMEOUT)?.to_str().ok()?;
    let (digits, unit) = text.split_at(text.len().checked_sub(1)?);
    if digits.len() > 8 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    // The wire counts milliseconds, and takes 0 for no timeout.
    Some((unit * digits.parse().ok()?).clamp(Duration::from_millis(1), UNLIMITED_TIME))
}

pub fn deadline_passed() -> Failure {
    FailureKind::Timeout.because("the call's deadline has passed (grpc-timeout)")
}

/// The fields that end a call with `failure`, as its trailers or in place of its head.
pub fn status(failure: &Failure) -> HeaderMap {
    let code = match failure.kind {
        FailureKind::AclDenied => tonic::Code::PermissionDenied,
        FailureKind::Timeout => tonic::Code::DeadlineExceeded,
        FailureKind::TooLarge => tonic::Code::ResourceExhausted,
        _ => tonic::Code::Unavailable,
    };
    let mut message = String::new();
    for byte in failure.to_string().trim_end().bytes() {
        if matches!(byte, b' '..=b'~') && byte != b'%' {
            message.push(byte.into());
        } else {
            let _ = write!(message, "%{byte:02X}");
        }
    }
    let mut fields = HeaderMap::new();
    fields.insert(STATUS, i32::from(code).into());
    if let Ok(message) = HeaderValue::try_from(message) {
        fields.insert(MESSAGE, message);
    }
    fields
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &'static str) -> Option<Duration> {
        timeout(&HeaderMap::from_iter([(TIMEOUT, HeaderValue::from_static(text))]))
    }

    #[test]
    fn a_timeout_has_a_unit_and_can_neither_vanish_nor_overflow() {
        let millis =
            ["2H", "3M", "4S", "5m", "6000u", "7000000n", "0S", "1n"].map(|text| parsed(text).unwrap().as_millis());
        assert_eq!(millis, [7_200_000, 180_000, 4000, 5, 6, 7, 1, 1]);
        assert_eq!(parsed("99999999H"), Some(UNLIMITED_TIME));
        assert_eq!(["", "S", "1", "1s", "+1S", "-1S", "123456789S"].map(parsed), [None; 7]);
    }

    #[test]
    fn a_message_is_percent_encoded() {
        let fields = status(&FailureKind::AclDenied.because("no façade\r\n100%"));
        assert_eq!(fields[STATUS], "7");
        assert_eq!(fields[MESSAGE], "ACL_DENIED: no fa%C3%A7ade%0D%0A100%25");
    }
}
