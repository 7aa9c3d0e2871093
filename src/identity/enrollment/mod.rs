//! Enrollment: a one-time token becomes a certificate that renews itself.

mod files;
mod node;
mod registrar;
mod token;

use std::time::{Duration, SystemTime};

pub use node::{Node, NodeReport, Reporter};
pub use registrar::{NodeStatus, Pass, Registrar, operator};

use crate::wire::{as_millis, unix_ms};

mod pb {
    include!(concat!(env!("OUT_DIR"), "/proxy_sidecar.enrollment.v1.rs"));
}

const HELLO: &str = "/proxy_sidecar.enrollment.v1.Enrollment/Hello";
const ENROLL: &str = "/proxy_sidecar.enrollment.v1.Enrollment/Enroll";
const CERTIFY: &str = "/proxy_sidecar.enrollment.v1.Enrollment/Certify";
const HEARTBEAT: &str = "/proxy_sidecar.enrollment.v1.Enrollment/Heartbeat";

/// The protocol versions that this build speaks.
const VERSIONS: pb::Versions = pb::Versions { oldest: 1, newest: 1 };
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(10);
const NEW_TOKEN: &str = "get a new token with `proxy-sidecar token` on the gateway's host";

/// A time as it is stored and sent: milliseconds since 1970.
type UnixMs = i64;

fn now() -> UnixMs {
    unix_ms(SystemTime::now())
}

/// The last second that RFC 3339 and X.509 can name.
const END_OF_TIME: UnixMs = 253_402_300_799_000;

fn after(start: UnixMs, duration: Duration) -> UnixMs {
    start.saturating_add(as_millis(duration)).min(END_OF_TIME)
}

fn system_time(time: UnixMs) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(time.clamp(0, END_OF_TIME).unsigned_abs())
}

fn time_until(time: UnixMs) -> Duration {
    system_time(time).duration_since(SystemTime::now()).unwrap_or_default()
}

fn rfc3339(time: UnixMs) -> String {
    humantime::format_rfc3339_seconds(system_time(time)).to_string()
}

fn certificate_expired(identity: &str, at: UnixMs) -> String {
    format!("the certificate of {identity} expired at {} without being renewed; {NEW_TOKEN}", rfc3339(at))
}

fn newer_format(path: &std::path::Path, found: i64, known: i64) -> String {
    format!(
        "{} is in format {found}, and this proxy-sidecar reads only format {known}; run the version that wrote it",
        path.display()
    )
}
