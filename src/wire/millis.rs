//! Times as messages carry them.

use std::time::{Duration, SystemTime};

pub fn as_millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

pub fn unix_ms(time: SystemTime) -> i64 {
    as_millis(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}
