//! How a job stands.

use std::fmt;

use serde::{Deserialize, Serialize};

const MAX_ERROR: usize = 1024;

/// A node reports the first seven. The rest are what a sender concludes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Running,
    Paused,
    Succeeded,
    Failed,
    TimedOut,
    Cancelled,
    Lost,
    Refused,
    Unreachable,
    Skipped,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Paused => "paused",
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::TimedOut => "timed_out",
            Self::Cancelled => "cancelled",
            Self::Lost => "lost",
            Self::Refused => "refused",
            Self::Unreachable => "unreachable",
            Self::Skipped => "skipped",
        }
    }

    pub fn is_over(self) -> bool {
        !matches!(self, Self::Running | Self::Paused)
    }

    pub fn because(self, reason: impl fmt::Display) -> Status {
        Status { error: Some(reason.to_string()), ..self.into() }.clipped()
    }
}

/// It is part of a job's record, so a change here is a change of that format.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Status {
    pub state: State,
    /// For a program that a signal has ended, 128 plus the signal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exit_code: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl Status {
    pub fn exited(code: u8) -> Self {
        let state = if code == 0 { State::Succeeded } else { State::Failed };
        Self { state, exit_code: Some(code), error: None }
    }

    /// With an error that is short enough to keep and to show.
    pub fn clipped(mut self) -> Self {
        if let Some(error) = &mut self.error {
            error.truncate(error.floor_char_boundary(MAX_ERROR));
            error.shrink_to_fit();
        }
        self
    }
}

impl From<State> for Status {
    fn from(state: State) -> Self {
        Self { state, exit_code: None, error: None }
    }
}

/// One line of what `job.list` answers.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Listed {
    pub id: String,
    #[serde(flatten)]
    pub status: Status,
    pub signer: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    pub context: String,
    pub tool: String,
    pub summary: String,
    pub started_at: String,
}
