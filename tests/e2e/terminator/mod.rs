//! What the terminator does for real apps, and what it holds to under load.

mod buffered;
mod expect;
mod grpc;
mod health;
mod hosts;
mod memory;
mod retries;
mod shares;

use crate::support::Sidecar;
use crate::support::chain::{GATEWAY_PORT, gateway_yaml, terminator_yaml};
use crate::support::grpc::Peer;

/// A gateway and a terminator, for callers that the test plays.
struct Served {
    terminator: Sidecar,
    gateway: Sidecar,
}

impl Served {
    /// `sections` are for the terminator alone.
    fn start(backends: &str, sections: &str) -> Self {
        let gateway = Sidecar::start(&gateway_yaml(""));
        let terminator = Sidecar::start(&(terminator_yaml(gateway.address(GATEWAY_PORT), backends) + sections));
        Self { terminator, gateway }
    }

    fn caller(&self, name: &str) -> Peer {
        Peer::join(self.gateway.address(GATEWAY_PORT), &format!("sv::{name}::one"))
    }
}
