//! Why the gateway turns a node down. The status code tells the node whether to ask again.

use std::time::Duration;

use tonic::Status;

use crate::fleet::protocol::NEW_TOKEN;
use crate::fleet::time::{UnixMs, rfc3339};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Refusal {
    Revoked(UnixMs),
    Replaced,
    /// As after an old copy of the store was put back.
    Unknown,
    /// The certificate has expired, and has to be renewed before anything else.
    Expired,
    /// Its last certificate expired at this time, longer ago than the grace.
    PastGrace(UnixMs),
    NotInForce,
    /// With what it does too often, and the time until it may again.
    TooOften(&'static str, Duration),
}

impl Refusal {
    /// Only UNAUTHENTICATED ends a node.
    pub fn of(self, identity: &str) -> Status {
        match self {
            Self::Revoked(at) => Status::unauthenticated(format!(
                "{identity} was revoked at {}; to bring it back, {NEW_TOKEN}",
                rfc3339(at)
            )),
            Self::Replaced => Status::unauthenticated(format!(
                "this key of {identity} has been replaced, by a rotation or by a later enrollment; {NEW_TOKEN}"
            )),
            Self::Unknown => Status::permission_denied(format!("the gateway has no record of {identity}; {NEW_TOKEN}")),
            Self::Expired => Status::permission_denied(format!(
                "the certificate of {identity} expired without being renewed, and is now good only for renewing"
            )),
            Self::PastGrace(at) => Status::permission_denied(format!(
                "the certificate of {identity} expired at {}, which by the gateway's clock is longer ago than \
                 embedded_gateway.enrollment.renewal_grace_ms; raise that, or {NEW_TOKEN}",
                rfc3339(at)
            )),
            Self::NotInForce => Status::permission_denied("only the key in force can be renewed or rotated"),
            Self::TooOften(act, wait) => {
                Status::resource_exhausted(format!("{identity} {act} too often; try again in {} s", wait.as_secs() + 1))
            }
        }
    }
}
