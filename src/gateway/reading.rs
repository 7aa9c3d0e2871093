//! What routing needs to know of a frame that follows a request head or a tunnel open.

use prost::Message;

use crate::failure::{Failure, FailureKind};
use crate::wire::field::proxy_http_response as response;
use crate::wire::{Frame, Kind, LATE_CHUNK, Malformed, pb};

#[derive(Default)]
pub struct Reading {
    /// Who may send it, if only one side may.
    pub from_server: Option<bool>,
    pub is_last: bool,
    pub dial_failed: bool,
    /// Of a response head.
    pub status: Option<u16>,
    /// It is a request's, and has our extension fields.
    pub is_extended: bool,
    /// What its sender is told if the exchange is unknown.
    pub when_unknown: Option<fn() -> Failure>,
}

impl Reading {
    /// The frame must have been checked.
    pub fn of(frame: &Frame) -> Result<Self, Malformed> {
        match frame.kind {
            Kind::HttpResponse => Self::of_response(frame),
            Kind::HttpChunk => Ok(Self::of_chunk(&frame.decode()?)),
            Kind::TunnelData => {
                let unknown = || FailureKind::UpstreamReset.because("tunnel pin expired or unknown");
                Ok(Self { when_unknown: Some(unknown), ..Self::default() })
            }
            Kind::TunnelClose => {
                let failure = Failure::from_close(&frame.decode()?);
                let dial_failed = failure.is_some_and(|failure| failure.kind == FailureKind::DialFailed);
                Ok(Self { is_last: true, dial_failed, ..Self::default() })
            }
            _ => Ok(Self::default()),
        }
    }

    fn of_response(frame: &Frame) -> Result<Self, Malformed> {
        let error =
            frame.field(response::ERROR).and_then(|field| field.content).map(pb::ProxyError::decode).transpose()?;
        Ok(Self {
            from_server: Some(true),
            status: u16::try_from(frame.number(response::STATUS_CODE)).ok().filter(|_| error.is_none()),
            is_last: error.is_some() || frame.number(response::BODY_CHUNKED) == 0,
            dial_failed: error.is_some_and(|error| error.kind() == pb::proxy_error::Kind::DialFailed),
            is_extended: frame.field(response::ANSWER).is_some(),
            when_unknown: None,
        })
    }

    fn of_chunk(chunk: &pb::ProxyHttpBodyChunk) -> Self {
        let wants_answer =
            chunk.is_request && chunk.control.as_ref().is_none_or(|control| !control.bare || control.probe);
        let late: fn() -> Failure = || FailureKind::Unavailable.because(LATE_CHUNK);
        Self {
            from_server: Some(!chunk.is_request),
            is_last: chunk.fin && !chunk.is_request,
            dial_failed: false,
            status: None,
            is_extended: chunk.control.is_some(),
            when_unknown: wants_answer.then_some(late),
        }
    }
}
