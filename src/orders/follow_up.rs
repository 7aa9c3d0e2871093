//! A request about a job that has been ordered. The key that the order names signs it.

use bytes::Bytes;
use http::HeaderName;
use serde::{Deserialize, Serialize};

use super::refusal::{Ground, Refusal};
use super::strict;
use super::task::TerminalSize;

/// It holds the follow-up, which leaves the body free for data.
pub const REQUEST_HEADER: HeaderName = HeaderName::from_static("x-request");
/// The most data in one piece of input.
pub const MAX_INPUT: usize = 128 << 10;
/// So many pieces may be on their way at once.
pub const INPUT_AHEAD: usize = 8;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FollowUp {
    pub node: String,
    pub job: String,
    /// The only identity that may deliver it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller: Option<String>,
    pub action: Action,
}

/// Repeating one changes nothing, so none needs to expire.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Action {
    /// Follow the output, leaving out its first bytes.
    Attach {
        from: u64,
    },
    Stop,
    /// The body is a piece of input. Each key numbers its pieces from 0.
    Input {
        number: u64,
        blake3: String,
        #[serde(default)]
        end: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        size: Option<TerminalSize>,
    },
    /// The body is the file, from this place on. The order has its digest.
    Upload {
        from: u64,
    },
}

impl FollowUp {
    pub fn parse(json: &[u8]) -> Result<Self, Refusal> {
        strict::object(json).map_err(|flaw| Ground::Malformed.because(format_args!("X-Request is malformed: {flaw}")))
    }
}

/// Input for a job.
#[derive(Debug, Clone, Default)]
pub struct Piece {
    pub data: Bytes,
    /// No input follows this.
    pub end: bool,
    /// The terminal has this size now.
    pub size: Option<TerminalSize>,
}
