//! Aether's messages, our extension fields, and how frames are put on a gRPC stream.

pub mod authority;
mod batches;
pub mod baton;
pub mod channel;
mod check;
mod frame;
pub mod grpc;
pub mod headers;
mod instance;
mod millis;
mod oversized;
pub mod queues;
mod scan;
pub mod server;
mod shape;
#[cfg(any(test, fuzzing))]
pub mod testing;
pub mod topic;
mod tunnel;

pub use check::Flaw;
pub use frame::{Direction, Frame, Kind, SLACK};
pub use generated::aether::v1 as pb;
pub use generated::proxy_sidecar::v1 as ext;
pub use instance::with_true_instance;
pub use millis::{as_millis, unix_ms};
pub use scan::{Field, Malformed, fields, find, put_bytes, put_prefix, put_varint};
pub use shape::field;
pub use tunnel::{is_wrapped_open, protocol_name, reads_as_open, unwrap_open, wrap_open};

#[allow(clippy::enum_variant_names)]
mod generated {
    pub mod aether {
        pub mod v1 {
            include!(concat!(env!("OUT_DIR"), "/aether.v1.rs"));
        }
    }
    pub mod proxy_sidecar {
        pub mod v1 {
            include!(concat!(env!("OUT_DIR"), "/proxy_sidecar.v1.rs"));
        }
    }
}

/// The version of the extension fields that this build speaks.
pub const VERSION: u32 = 1;
/// A gateway ends the whole stream at a larger envelope, and so do SDKs.
pub const MAX_ENVELOPE: usize = 4 << 20;
/// Ids that a gateway gave out start with this. Any other id is a caller's own.
pub const WIRE_PREFIX: &str = "_aether/wire/";
/// An empty payload that asks our gateway to route wildcards elsewhere. It answers with the same.
pub const WITHDRAWAL: Kind = Kind::Other(field::upstream_message::WITHDRAWAL);
/// An `ext::Health`, to our gateway.
pub const HEALTH: Kind = Kind::Other(field::upstream_message::HEALTH);
/// An `ext::Passed`, from our gateway.
pub const PASSED: Kind = Kind::Other(field::downstream_message::PASSED);
/// An `ext::DirectoryCall`, to our gateway or from it.
pub const DIRECTORY: Kind = Kind::Other(field::upstream_message::DIRECTORY);
/// A paced sender starts a chunk only while less than this has not been reported as passed.
pub const PACED_WINDOW: usize = 1 << 20;
/// The gateway reports as soon as this much has passed, so a sender may also keep to any window above it.
pub const PASSED_STEP: usize = 16 << 10;
/// No id is longer, so that repeating one cannot make a frame too large.
pub const MAX_ID: usize = 1024;
/// The field that holds the id, in every frame of a request or a tunnel.
pub const ID: u32 = field::proxy_http_request::REQUEST_ID;
/// The field of a head or an open that holds our `Stamp`. Only a gateway may write it.
pub const STAMP: u32 = field::proxy_http_request::STAMP;
/// Newer gateways write an access receipt in this field of a head, so a caller may not.
pub const ACCESS_RECEIPT: u32 = field::proxy_http_request::ACCESS_RECEIPT;
/// What a gateway answers to a request chunk that comes after the response has ended.
pub const LATE_CHUNK: &str = "request pin expired or unknown";

/// `prefix`, then `number` in hexadecimal. Every frame needs one, so it allocates once.
pub fn numbered_id(prefix: &str, number: u64) -> String {
    let mut id = String::with_capacity(prefix.len() + 16);
    id.push_str(prefix);
    let digit = |place: u32| char::from_digit((number >> (4 * place)) as u32 & 15, 16);
    id.extend((0..=number.checked_ilog(16).unwrap_or(0)).rev().filter_map(digit));
    id
}

/// The field that holds the request id in an upstream payload that has a reply, by the payload's number.
pub fn request_id_field(payload: u32) -> Option<u32> {
    let mut rules = Kind::Other(payload).shape(Direction::Up).iter();
    rules.find(|rule| rule.name.ends_with("request_id")).map(|rule| rule.number)
}
