//! Why a request or a tunnel did not succeed, and how each protocol says so.

use std::fmt;

use crate::wire::pb::{self, proxy_error, tunnel_close::Reason};
use crate::wire::{Frame, Kind};

/// Reasons quote their input, and must still fit a frame, a header or a log line.
const MAX_REASON: usize = 1024;
/// How often a call to a wildcard is tried while its dial fails. Aether picks an instance at random, so with one of two
/// down, one call in 65,536 finds no other.
pub const MOST_TRIES: u32 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FailureKind {
    DialFailed,
    Timeout,
    UpstreamReset,
    AclDenied,
    Unavailable,
    TooLarge,
    DecodeFailed,
    /// The caller went away.
    Cancelled,
    /// A peer's error of a kind that we do not know. It is never sent.
    Unknown,
}

impl FailureKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::DialFailed => "DIAL_FAILED",
            Self::Timeout => "TIMEOUT",
            Self::UpstreamReset => "UPSTREAM_RESET",
            Self::AclDenied => "ACL_DENIED",
            Self::Unavailable => "SIDECAR_UNAVAILABLE",
            Self::TooLarge => "PAYLOAD_TOO_LARGE",
            Self::DecodeFailed => "DECODE_FAILED",
            Self::Cancelled => "CANCELLED",
            Self::Unknown => "UNKNOWN",
        }
    }

    pub fn because(self, reason: impl fmt::Display) -> Failure {
        let mut reason = reason.to_string();
        reason.truncate(reason.floor_char_boundary(MAX_REASON));
        Failure { kind: self, reason }
    }
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{}: {reason}", kind.name())]
pub struct Failure {
    pub kind: FailureKind,
    pub reason: String,
}

/// Why something did not succeed.
#[derive(Debug, Clone, Copy)]
pub struct Cause<'a> {
    /// One of a fixed few, such as `ACL_DENIED`, `IDLE_TIMEOUT` or `CANCELLED`, so it can be a label.
    pub kind: &'static str,
    /// It names the rule or the fault, and may hold text from outside.
    pub reason: &'a str,
}

impl Cause<'_> {
    /// A caller that went away was not refused, and nothing failed.
    pub fn is_refusal(&self) -> bool {
        self.kind != FailureKind::Cancelled.name()
    }
}

/// What a terminator refuses new work with while it drains.
const SHUTTING_DOWN: &str = "the terminator is shutting down";
const NO_ACCESS: &str = "no rule of embedded_gateway.access lets";
/// How Aether's sidecar starts the detail of a failed dial, which callers match on.
const DIAL_PREFIX: &str = "backend open failed";

/// Why a backend could not be reached. It travels as the start of the reason.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DialFault {
    Dns,
    Tls,
    Refused,
    Timeout,
    Other,
}

impl DialFault {
    fn words(self) -> &'static str {
        match self {
            Self::Dns => "cannot resolve",
            Self::Tls => "cannot set up TLS with",
            Self::Refused => "refused: cannot connect to",
            Self::Timeout => "timed out: cannot connect to",
            Self::Other => "cannot connect to",
        }
    }
}

impl Failure {
    pub fn dial(place: impl fmt::Display, fault: DialFault, cause: impl fmt::Display) -> Self {
        FailureKind::DialFailed.because(format!("{} {place}: {cause}", fault.words()))
    }

    /// `None` for any failure but that of a dial by one of our terminators.
    pub fn dial_fault(&self) -> Option<DialFault> {
        let all = [DialFault::Dns, DialFault::Tls, DialFault::Refused, DialFault::Timeout, DialFault::Other];
        all.into_iter().find(|fault| self.kind == FailureKind::DialFailed && self.reason.starts_with(fault.words()))
    }

    /// Whether it is certain that no backend got the request.
    pub fn ran_nowhere(&self) -> bool {
        match self.kind {
            // Aether's sidecar uses this kind for a backend that hung up, too. Go words a true dial as here.
            FailureKind::DialFailed => self.dial_fault().is_some() || self.reason.contains("\": dial tcp"),
            FailureKind::Unavailable => self.reason == SHUTTING_DOWN,
            _ => false,
        }
    }

    /// For a call that the gateway's rules do not allow. The words are the same whether or not the target exists.
    pub fn no_access(caller: &str, target: &str) -> Self {
        FailureKind::AclDenied.because(format!("{NO_ACCESS} {caller} call {target:?}"))
    }

    /// Whether our gateway refused it because the instance that it names is not connected, or not there for this caller.
    pub fn found_no_peer(&self) -> bool {
        match self.kind {
            FailureKind::Unavailable => self.reason.ends_with("\" is not connected"),
            FailureKind::AclDenied => self.reason.starts_with(NO_ACCESS),
            _ => false,
        }
    }

    /// Whether a gateway ended it because the other side has left.
    pub fn lost_its_peer(&self) -> bool {
        self.kind == FailureKind::Unavailable && self.reason.starts_with("peer session ended")
    }

    pub fn cause(&self) -> Cause<'_> {
        Cause { kind: self.kind.name(), reason: &self.reason }
    }

    /// The frame that fails request `id`.
    pub fn to_response(&self, id: &str) -> Frame {
        let error = Some(self.to_error());
        Frame::new(Kind::HttpResponse, &pb::ProxyHttpResponse { request_id: id.into(), error, ..Default::default() })
    }

    /// The close that ends tunnel `id` for good.
    pub fn to_parting(&self, id: &str) -> pb::TunnelClose {
        let (reason, detail) = self.to_close();
        pb::TunnelClose { tunnel_id: id.into(), reason: reason.into(), detail, parting: Some(Default::default()) }
    }

    /// A close as a gateway makes it, with no `Parting`: two of our sidecars may still resume the tunnel.
    pub fn to_resumable_close(&self, id: &str) -> pb::TunnelClose {
        pb::TunnelClose { parting: None, ..self.to_parting(id) }
    }

    pub fn to_error(&self) -> pb::ProxyError {
        use {FailureKind as Ours, proxy_error::Kind};
        let kind = match self.kind {
            Ours::DialFailed => Kind::DialFailed,
            Ours::Timeout => Kind::Timeout,
            // The Go SDK takes an error of kind UNKNOWN for success.
            Ours::UpstreamReset | Ours::Cancelled | Ours::Unknown => Kind::UpstreamReset,
            Ours::AclDenied => Kind::AclDenied,
            Ours::Unavailable => Kind::SidecarUnavailable,
            Ours::TooLarge => Kind::PayloadTooLarge,
            Ours::DecodeFailed => Kind::DecodeFailed,
        };
        pb::ProxyError { kind: kind.into(), message: self.reason.clone() }
    }

    pub fn from_error(error: &pb::ProxyError) -> Self {
        use {FailureKind as Ours, proxy_error::Kind};
        let kind = match error.kind() {
            Kind::Unknown => Ours::Unknown,
            Kind::DialFailed => Ours::DialFailed,
            Kind::Timeout => Ours::Timeout,
            Kind::UpstreamReset => Ours::UpstreamReset,
            Kind::AclDenied => Ours::AclDenied,
            Kind::SidecarUnavailable => Ours::Unavailable,
            Kind::PayloadTooLarge => Ours::TooLarge,
            Kind::DecodeFailed => Ours::DecodeFailed,
        };
        kind.because(&error.message)
    }

    /// The reason and detail of a tunnel close.
    pub fn to_close(&self) -> (Reason, String) {
        match self.kind {
            FailureKind::Timeout => (Reason::IdleTimeout, self.reason.clone()),
            FailureKind::TooLarge => (Reason::Quota, self.reason.clone()),
            FailureKind::UpstreamReset | FailureKind::Cancelled => (Reason::PeerReset, self.reason.clone()),
            FailureKind::DialFailed => (Reason::Error, format!("{DIAL_PREFIX}: {}", self.reason)),
            FailureKind::AclDenied | FailureKind::Unavailable => (Reason::Error, self.to_string()),
            FailureKind::DecodeFailed | FailureKind::Unknown => (Reason::Error, self.reason.clone()),
        }
    }

    /// `None` for a normal close.
    pub fn from_close(close: &pb::TunnelClose) -> Option<Self> {
        let detail = close.detail.as_str();
        let prefixed = |prefix: &str, kind: FailureKind| {
            detail.strip_prefix(prefix).and_then(|rest| rest.strip_prefix(": ")).map(|rest| kind.because(rest))
        };
        Some(match Reason::try_from(close.reason).unwrap_or(Reason::Error) {
            Reason::Normal => return None,
            Reason::PeerReset => FailureKind::UpstreamReset.because(detail),
            Reason::IdleTimeout => FailureKind::Timeout.because(detail),
            Reason::Quota if detail.contains("tunnel cap") => FailureKind::Unavailable.because(detail),
            Reason::Quota => FailureKind::TooLarge.because(detail),
            Reason::Error => [FailureKind::AclDenied, FailureKind::Unavailable]
                .into_iter()
                .find_map(|kind| prefixed(kind.name(), kind))
                .or_else(|| prefixed(DIAL_PREFIX, FailureKind::DialFailed))
                .unwrap_or_else(|| FailureKind::Unknown.because(detail)),
        })
    }
}

/// An error and its sources on one line. Libraries often keep the useful part in a source.
pub fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = error.to_string();
    for source in std::iter::successors(error.source(), |error| error.source()) {
        let part = source.to_string();
        if !text.contains(&part) {
            text = format!("{text}: {part}");
        }
    }
    text
}
