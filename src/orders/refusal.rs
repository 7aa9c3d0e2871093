//! Why a node has done nothing.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::failure::FailureKind;

/// Reasons quote their input.
const MAX_REASON: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ground {
    Malformed,
    /// The node does not know the key, so another may do.
    UnknownSigner,
    Forbidden,
    NotFound,
    WrongMethod,
    Conflict,
    TooLarge,
    /// The node itself is at fault.
    Broken,
    Busy,
    DiskFull,
}

impl Ground {
    pub fn status(self) -> u16 {
        match self {
            Self::Malformed => 400,
            Self::UnknownSigner | Self::Forbidden => 403,
            Self::NotFound => 404,
            Self::WrongMethod => 405,
            Self::Conflict => 409,
            Self::TooLarge => 413,
            Self::Broken => 500,
            Self::Busy => 503,
            Self::DiskFull => 507,
        }
    }

    /// What it is counted as.
    pub fn failure_kind(self) -> FailureKind {
        match self {
            Self::Malformed | Self::NotFound | Self::WrongMethod => FailureKind::DecodeFailed,
            Self::UnknownSigner | Self::Forbidden | Self::Conflict => FailureKind::AclDenied,
            Self::TooLarge => FailureKind::TooLarge,
            Self::Broken | Self::Busy | Self::DiskFull => FailureKind::Unavailable,
        }
    }

    pub fn because(self, reason: impl fmt::Display) -> Refusal {
        let mut error = reason.to_string();
        error.truncate(error.floor_char_boundary(MAX_REASON));
        Refusal { code: self, error }
    }
}

/// The body of every answer but 200.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    pub code: Ground,
    pub error: String,
}
