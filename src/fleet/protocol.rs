//! What both ends of `proto/enrollment.proto` have to agree on.

use std::time::Duration;

pub mod pb {
    include!(concat!(env!("OUT_DIR"), "/proxy_sidecar.enrollment.v1.rs"));
}

pub const HELLO: &str = "/proxy_sidecar.enrollment.v1.Enrollment/Hello";
pub const ENROLL: &str = "/proxy_sidecar.enrollment.v1.Enrollment/Enroll";
pub const CERTIFY: &str = "/proxy_sidecar.enrollment.v1.Enrollment/Certify";
pub const HEARTBEAT: &str = "/proxy_sidecar.enrollment.v1.Enrollment/Heartbeat";

/// The protocol versions that this build speaks.
pub const VERSIONS: pb::Versions = pb::Versions { oldest: 1, newest: 1 };
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(10);
pub const MAX_PULSE_BYTES: usize = 64 << 10;

pub const NEW_TOKEN: &str = "get a new token from an operator, who makes it with `proxy-sidecar token`";
