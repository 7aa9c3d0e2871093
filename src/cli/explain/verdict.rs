//! What `explain` answers, and its words for amounts.

use std::fmt::Display;
use std::time::Duration;

use crate::config::UNLIMITED_TIME;

/// How many of the backends or routes that were passed over are listed.
const MAX_PASSED_OVER: usize = 50;

pub struct Verdict {
    pub taken: bool,
    /// The outcome comes first, then its details, and then what was passed over.
    pub lines: Vec<String>,
}

impl Verdict {
    pub fn taken(outcome: String) -> Self {
        Self { taken: true, lines: vec![outcome] }
    }

    pub fn refused(reason: impl Display) -> Self {
        Self { taken: false, lines: vec![format!("refused: {reason}")] }
    }

    pub fn detail(&mut self, text: impl Display) {
        self.lines.push(format!("  {text}"));
    }

    pub fn passed_over(mut self, reasons: impl Iterator<Item = String>) -> Self {
        let mut reasons = reasons.fuse();
        self.lines.extend(reasons.by_ref().take(MAX_PASSED_OVER).map(|reason| format!("passed over {reason}")));
        let unlisted = reasons.count();
        if unlisted > 0 {
            self.lines.push(format!("passed over {unlisted} more"));
        }
        self
    }
}

pub fn time(duration: Duration) -> String {
    if duration == UNLIMITED_TIME { "unlimited".to_owned() } else { humantime::format_duration(duration).to_string() }
}

pub fn size(bytes: u64) -> String {
    if bytes == u64::MAX { "unlimited".to_owned() } else { format!("{bytes} bytes") }
}
