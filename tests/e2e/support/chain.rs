//! Initiator, gateway and terminator, as three processes.

use std::net::SocketAddr;

use super::grpc::Peer;
use super::http::Connection;
use super::{Port, Sidecar};

pub const HTTP_PORT: &str = "initiator.listen.bind";
pub const GATEWAY_PORT: &str = "embedded_gateway.listen";

/// `keys` go into the `embedded_gateway` section, in YAML's flow style.
pub fn gateway_yaml(keys: &str) -> String {
    format!("embedded_gateway: {{enabled: true, listen: '127.0.0.1:0', {keys}}}\n")
}

/// The service `sv::api::one`.
pub fn terminator_yaml(gateway: SocketAddr, backends: &str) -> String {
    client_yaml(gateway, "api") + &format!("terminator: {{enabled: true, backends: [{backends}]}}\n")
}

/// The service `sv::web::one`, which calls `sv::api`.
pub fn initiator_yaml(gateway: SocketAddr, keys: &str) -> String {
    let section = format!("enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::api'}}, {keys}");
    client_yaml(gateway, "web") + &format!("initiator: {{{section}}}\n")
}

pub fn client_yaml(gateway: SocketAddr, implementation: &str) -> String {
    format!(
        "gateway: {{address: '{gateway}', insecure: true}}\n\
         service: {{implementation: {implementation}, specifier: one}}\n"
    )
}

/// Initiator keys for one forwarded TCP port.
pub const FORWARD: &str = "forwards: [{listen: '127.0.0.1:0'}]";

pub fn http_backend(address: SocketAddr, keys: &str) -> String {
    format!("{{name: api, url: 'http://{address}', {keys}}}")
}

pub fn tcp_backend(address: SocketAddr, keys: &str) -> String {
    format!("{{name: db, kind: tcp, url: '{address}', {keys}}}")
}

pub struct Chain {
    pub initiator: Sidecar,
    pub terminator: Sidecar,
    pub gateway: Sidecar,
}

impl Chain {
    #[track_caller]
    pub fn start(backends: &str, initiator_keys: &str) -> Self {
        Self::with(backends, initiator_keys, "")
    }

    /// `sections` are added to all three files.
    #[track_caller]
    pub fn with(backends: &str, initiator_keys: &str, sections: &str) -> Self {
        let gateway = Sidecar::start(&(gateway_yaml("") + sections));
        let address = gateway.address(GATEWAY_PORT);
        let terminator = Sidecar::start(&(terminator_yaml(address, backends) + sections));
        Self { initiator: Sidecar::start(&(initiator_yaml(address, initiator_keys) + sections)), terminator, gateway }
    }

    /// A chain to an HTTP backend that the test plays.
    #[track_caller]
    pub fn to_http(backend_keys: &str) -> (Self, Port) {
        let backend = Port::open();
        (Self::start(&http_backend(backend.address, backend_keys), ""), backend)
    }

    /// A chain from a forwarded port to a TCP backend that the test plays.
    #[track_caller]
    pub fn to_tcp(backend_keys: &str) -> (Self, Port) {
        let backend = Port::open();
        (Self::start(&tcp_backend(backend.address, backend_keys), FORWARD), backend)
    }

    pub fn http(&self) -> SocketAddr {
        self.initiator.address(HTTP_PORT)
    }

    pub fn forward(&self, index: usize) -> SocketAddr {
        self.initiator.address(&format!("initiator.forwards[{index}].listen"))
    }

    pub fn hub(&self) -> SocketAddr {
        self.gateway.address(GATEWAY_PORT)
    }

    /// A new client that has sent `request`.
    #[track_caller]
    pub fn client(&self, request: impl AsRef<[u8]>) -> Connection {
        let mut client = Connection::open(self.http());
        client.send(request);
        client
    }

    /// A caller that knows nothing of our extension fields.
    #[track_caller]
    pub fn stock_caller(&self) -> Peer {
        Peer::join(self.hub(), "sv::sdk::one")
    }

    /// Waits until no process holds a request, a tunnel or a byte for anyone.
    #[track_caller]
    pub fn wait_idle(&self) {
        for process in [&self.initiator, &self.terminator, &self.gateway] {
            for level in ["http_requests_open", "tunnels_open", "buffered_bytes"] {
                super::wait_until(&format!("{level} to be 0"), || process.metric(level, &[]) == 0.0);
            }
        }
    }
}
