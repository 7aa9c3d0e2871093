//! A socket, and HTTP/2 on it, with words for what goes wrong.

use crate::config::Endpoint;
use crate::net::{self, Socket};
use crate::wire::channel::Channel;

pub async fn reach(address: &Endpoint) -> Result<Socket, String> {
    net::dial(address).await.map(|(socket, _)| socket).map_err(|error| format!("cannot connect to {address}: {error}"))
}

pub async fn open(socket: Socket, scheme: &str, address: &Endpoint) -> Result<Channel, String> {
    let origin = match address {
        Endpoint::Tcp(address) if !address.host.is_empty() => format!("{scheme}://{address}"),
        _ => format!("{scheme}://localhost"),
    };
    Channel::open(socket, origin).await.map_err(|status| format!("{address} speaks no HTTP/2: {}", status.message()))
}
