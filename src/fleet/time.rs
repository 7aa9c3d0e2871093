//! Times on the wall clock, as they are stored and sent.

use std::time::{Duration, SystemTime};

use crate::wire::{as_millis, unix_ms};

/// Milliseconds since 1970.
pub type UnixMs = i64;

/// The last second that RFC 3339 and X.509 can name.
const END_OF_TIME: UnixMs = 253_402_300_799_000;

pub fn now() -> UnixMs {
    unix_ms(SystemTime::now())
}

pub fn after(start: UnixMs, duration: Duration) -> UnixMs {
    start.saturating_add(as_millis(duration)).min(END_OF_TIME)
}

/// Zero if `end` comes first.
pub fn between(start: UnixMs, end: UnixMs) -> Duration {
    system_time(end).duration_since(system_time(start)).unwrap_or_default()
}

pub fn system_time(time: UnixMs) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(time.clamp(0, END_OF_TIME).unsigned_abs())
}

pub fn rfc3339(time: UnixMs) -> String {
    humantime::format_rfc3339_seconds(system_time(time)).to_string()
}
