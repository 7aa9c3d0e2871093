//! An event as it is written down: clipped, and without queries or passwords.

use std::borrow::Cow;
use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::Serialize;

use super::{Cause, HttpEvent, Parties, Person, Surface, TunnelEvent, TunnelStage};

pub const MAX_NAME: usize = 256;
pub const MAX_TEXT: usize = 1024;

#[derive(Debug, Default, Serialize)]
pub struct Record<'a> {
    pub time: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operation: Option<&'static str>,
    pub surface: &'static str,
    pub caller: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_address: Option<IpAddr>,
    pub target: &'a str,
    pub backend: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub authority_mode: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grant_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote_hint: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duration_ms: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<&'a str>,
}

/// Logs a record's fields at a level.
macro_rules! log_record {
    ($level:ident, $record:expr, $($rest:tt)+) => {{
        let record = $record;
        let known = |text| Some(text).filter(|text: &&str| !text.is_empty());
        tracing::$level!(
            surface = record.surface,
            kind = record.kind,
            reason = record.reason,
            caller = known(record.caller),
            user = record.user.and_then(known),
            client_address = record.client_address.map(tracing::field::display),
            target = known(record.target),
            backend = known(record.backend),
            grant_id = record.grant_id,
            method = record.method,
            path = record.path.as_deref(),
            status = record.status,
            protocol = record.protocol,
            remote_hint = record.remote_hint.as_deref(),
            duration_ms = record.duration_ms,
            trace_id = record.trace_id,
            $($rest)+
        )
    }};
}
pub(super) use log_record;

impl<'a> Record<'a> {
    pub fn http(event: &HttpEvent<'a>) -> Self {
        Self {
            method: Some(clip(event.method, MAX_NAME)),
            path: Some(without_secrets(event.path)),
            status: event.status,
            request_bytes: Some(event.request_bytes),
            response_bytes: Some(event.response_bytes),
            duration_ms: Some(event.elapsed.as_micros() as f64 / 1000.0),
            trace_id: trace_id(event.traceparent),
            ..Self::between(event.parties).because(event.failure)
        }
    }

    pub fn tunnel(event: &TunnelEvent<'a>) -> Self {
        let record = Self {
            protocol: Some(event.protocol),
            remote_hint: (!event.remote_hint.is_empty()).then(|| without_secrets(event.remote_hint)),
            ..Self::between(event.parties)
        };
        match event.stage {
            TunnelStage::Opened => record,
            TunnelStage::OpenFailed(cause) => record.because(Some(cause)),
            TunnelStage::Closed { request_bytes, response_bytes, failure } => {
                Self { request_bytes: Some(request_bytes), response_bytes: Some(response_bytes), ..record }
                    .because(failure)
            }
        }
    }

    pub fn refusal(surface: Surface, caller: &'a str, cause: Cause<'a>) -> Self {
        Self::by(surface, caller).because(Some(cause))
    }

    pub fn session(person: Person<'a>) -> Self {
        Self { user: Some(person.user), client_address: Some(person.address), ..Self::by(Surface::Portal, "") }
    }

    fn by(surface: Surface, caller: &'a str) -> Self {
        let time = timestamp(SystemTime::now());
        Self { time, surface: surface.name(), caller: clip(caller, MAX_NAME), ..Self::default() }
    }

    fn between(parties: Parties<'a>) -> Self {
        let grant_id = (!parties.grant_id.is_empty()).then(|| clip(parties.grant_id, MAX_NAME));
        Self {
            target: clip(parties.target, MAX_NAME),
            backend: clip(parties.backend, MAX_NAME),
            authority_mode: Some(if grant_id.is_some() { "on_behalf_of" } else { "direct" }),
            grant_id,
            user: parties.person.map(|person| person.user),
            client_address: parties.person.map(|person| person.address),
            ..Self::by(parties.surface, parties.caller)
        }
    }

    fn because(self, cause: Option<Cause<'a>>) -> Self {
        Self { kind: cause.map(|cause| cause.kind), reason: cause.map(|cause| clip(cause.reason, MAX_TEXT)), ..self }
    }
}

pub fn timestamp(time: SystemTime) -> String {
    // The formatter refuses years outside 1970 to 9999, and certificates can name those.
    let last = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(time.clamp(UNIX_EPOCH, last)).to_string()
}

pub fn clip(text: &str, limit: usize) -> &str {
    &text[..text.floor_char_boundary(limit)]
}

/// A path or a hint without its query and, if it is a URL, its user information.
pub fn without_secrets(text: &str) -> Cow<'_, str> {
    let text = text.split(['?', '#']).next().unwrap_or_default();
    if let Some((scheme, rest)) = text.split_once("://").filter(|(scheme, _)| !scheme.contains('/'))
        && let Some(at) = rest.split('/').next().and_then(|authority| authority.rfind('@'))
    {
        return format!("{}://{}", clip(scheme, MAX_NAME), clip(&rest[at + 1..], MAX_TEXT)).into();
    }
    clip(text, MAX_TEXT).into()
}

/// The trace id of a well-formed W3C `traceparent`.
pub fn trace_id(traceparent: &[u8]) -> Option<&str> {
    let mut parts = str::from_utf8(traceparent).ok()?.trim().split('-');
    let is_hex = |part: &str| part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    let mut hex = |length| parts.next().filter(|part| part.len() == length && is_hex(part));
    let (version, id, _parent, _flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
    (version != "ff" && id.bytes().any(|byte| byte != b'0')).then_some(id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queries_and_passwords_are_left_out() {
        for (given, kept) in [
            ("/a/b?token=1", "/a/b"),
            ("/a#token", "/a"),
            ("wss://user:p@ss@host/a@b?key=1", "wss://host/a@b"),
            ("/go/http://a@b", "/go/http://a@b"),
            ("db-1:5432", "db-1:5432"),
        ] {
            assert_eq!(without_secrets(given), kept);
        }
        assert_eq!(without_secrets(&"€".repeat(1000)).len(), 1023);
    }

    #[test]
    fn only_a_well_formed_traceparent_gives_an_id() {
        let (id, parent) = ("4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7");
        assert_eq!(trace_id(format!("00-{id}-{parent}-01").as_bytes()), Some(id));
        let zero = "0".repeat(32);
        for bad in [String::new(), format!("00-{id}"), format!("ff-{id}-{parent}-01"), format!("00-{zero}-{parent}-01")]
        {
            assert_eq!(trace_id(bad.as_bytes()), None, "{bad}");
        }
        assert_eq!(trace_id(b"00-\xff"), None);
    }
}
