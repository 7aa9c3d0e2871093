//! Aether's messages, our extension fields, and how frames are put on a gRPC stream.

mod frame;
pub mod grpc;
mod scan;

pub use frame::{Direction, Frame, Kind};
pub use generated::aether::v1 as pb;
pub use generated::proxy_sidecar::v1 as ext;
pub use scan::{Field, Malformed, fields, put_bytes, put_varint};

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
