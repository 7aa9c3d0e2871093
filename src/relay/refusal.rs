//! Why a sandbox's frame goes no further, and the frames that tell the sandbox.

use std::fmt::Display;

use super::ops::{Op, Reply, id_field};
use crate::failure::{Failure, FailureKind};
use crate::wire::{Flaw, Frame, Kind, MAX_ID, Malformed, pb, put_bytes};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Code {
    InvalidInit,
    DoubleInit,
    OpDenied,
    TargetDenied,
    AuthorityDenied,
    BadEnvelope,
    TooLarge,
    Busy,
    UpstreamUnavailable,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Refusal {
    pub code: Code,
    pub failure: Failure,
}

impl Code {
    fn spelling(self) -> (&'static str, FailureKind) {
        match self {
            Self::InvalidInit => ("RELAY_INVALID_INIT", FailureKind::DecodeFailed),
            Self::DoubleInit => ("RELAY_DOUBLE_INIT", FailureKind::DecodeFailed),
            Self::OpDenied => ("RELAY_OP_DENIED", FailureKind::AclDenied),
            Self::TargetDenied => ("RELAY_TARGET_DENIED", FailureKind::AclDenied),
            Self::AuthorityDenied => ("RELAY_AUTHORITY_DENIED", FailureKind::AclDenied),
            Self::BadEnvelope => ("RELAY_BAD_ENVELOPE", FailureKind::DecodeFailed),
            Self::TooLarge => ("RELAY_FRAME_TOO_LARGE", FailureKind::TooLarge),
            Self::Busy => ("RELAY_BUSY", FailureKind::Unavailable),
            Self::UpstreamUnavailable => ("RELAY_UPSTREAM_UNAVAILABLE", FailureKind::Unavailable),
        }
    }

    pub fn because(self, reason: impl Display) -> Refusal {
        Refusal { code: self, failure: self.spelling().1.because(reason) }
    }
}

impl From<Malformed> for Refusal {
    fn from(malformed: Malformed) -> Self {
        Code::BadEnvelope.because(malformed)
    }
}

impl From<Flaw> for Refusal {
    fn from(flaw: Flaw) -> Self {
        match flaw {
            Flaw::Malformed(malformed) => malformed.into(),
            Flaw::TooLarge => Code::TooLarge.because(flaw),
        }
    }
}

impl Refusal {
    pub fn to_error(&self, id: &str) -> Frame {
        let error = pb::ErrorResponse {
            code: self.code.spelling().0.into(),
            message: self.failure.reason.clone(),
            retryable: self.failure.kind == FailureKind::Unavailable,
            request_id: id.into(),
            ..Default::default()
        };
        Frame::new(Kind::Error, &error)
    }

    /// The error for `refused`, and then the failed reply that its sender waits for. SDKs differ in which they heed.
    pub fn answer(&self, refused: &Frame) -> impl Iterator<Item = Frame> {
        let id = id_field(refused.kind).map(|field| refused.text(field)).filter(|id| id.len() <= MAX_ID);
        let id = id.unwrap_or_default();
        let reply = match refused.kind {
            Kind::HttpRequest => Some(self.failure.to_response(id)),
            Kind::TunnelOpen => Some(Frame::new(Kind::TunnelClose, &self.failure.to_resumable_close(id))),
            kind => Op::of(kind).and_then(|op| op.reply).map(|reply| failed_reply(reply, id, &self.failure)),
        };
        std::iter::once(self.to_error(id)).chain(reply)
    }
}

/// Every reply starts with a `success` field, which is false when it is left out.
pub fn failed_reply(reply: Reply, id: &str, failure: &Failure) -> Frame {
    Frame::new(Kind::Other(reply.payload), &()).rewrite(&[], |out| {
        put_bytes(out, reply.id, id.as_bytes());
        if let Some(field) = reply.error {
            put_bytes(out, field, failure.reason.as_bytes());
        }
    })
}
