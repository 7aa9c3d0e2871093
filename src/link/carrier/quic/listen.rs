//! The gateway's side of a QUIC handshake.

use std::io;
use std::sync::Arc;

use quinn::crypto::rustls::QuicServerConfig;
use quinn::{Endpoint, EndpointConfig, Incoming, ServerConfig, TokioRuntime, VarInt};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;

use super::streams::Streams;
use super::transport::{self, ALPN, ControlStream};
use super::windows::WindowPool;
use crate::identity::Chain;
use crate::net::Socket;

/// First packets that wait to be looked at, and what may arrive for each meanwhile.
const MOST_WAITING: usize = 1024;
const MOST_EARLY_BYTES: u64 = 4 << 10;
/// What a client without a session can make quinn hold unseen, behind a gap in its stream.
pub const STRANGERS_WINDOW: usize = 16 << 10;

pub struct Listener(Endpoint);

fn server_config(tls: &rustls::ServerConfig) -> io::Result<ServerConfig> {
    let mut tls = tls.clone();
    tls.alpn_protocols = vec![ALPN.to_vec()];
    let mut config = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).map_err(io::Error::other)?));
    let mut settings = transport::settings();
    // Until it has a session, a client can open no stream of its own.
    settings.receive_window(VarInt::from_u32(STRANGERS_WINDOW as u32));
    config.transport_config(Arc::new(settings)).max_incoming(MOST_WAITING).incoming_buffer_size(MOST_EARLY_BYTES);
    Ok(config)
}

impl Listener {
    /// With the same `secret` after a restart, it can tell its old clients at once that their connections are gone.
    pub fn new(socket: std::net::UdpSocket, tls: &rustls::ServerConfig, secret: &[u8]) -> io::Result<Self> {
        if let Some(advice) = transport::enlarge_buffers(&socket) {
            tracing::warn!("{advice}");
        }
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
        // Gateways that share a certificate must not be able to reset each other's connections (RFC 9000, 21.11).
        let own = |purpose: &str| {
            hmac::sign(&key, &[purpose.as_bytes(), rustix::system::uname().nodename().to_bytes()].concat())
        };
        let ids = own("connection ids of ").as_ref().first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
        let mut config = EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, own("resets of ").as_ref())));
        config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(ids)));
        Endpoint::new(config, Some(server_config(tls)?), socket, Arc::new(TokioRuntime)).map(Self)
    }

    /// The next client that has shown that its address is its own, as TCP's handshake would. Until then it costs nothing.
    pub async fn next(&self) -> Option<Incoming> {
        loop {
            let incoming = self.0.accept().await?;
            if incoming.remote_address_validated() {
                return Some(incoming);
            }
            // If it cannot be asked, dropping it refuses it.
            let _ = incoming.retry();
            tokio::task::coop::consume_budget().await;
        }
    }

    /// It counts those that have been closed and still linger, too.
    pub fn connections(&self) -> usize {
        self.0.open_connections()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.0.set_server_config(None);
    }
}

/// Completes the handshake, and returns the client's chain if it has shown one. The caller bounds the time.
pub async fn accept(
    incoming: Incoming,
    tls: &rustls::ServerConfig,
    pool: &WindowPool,
) -> io::Result<(Socket, Streams, Option<Chain>)> {
    let connection = incoming.accept_with(Arc::new(server_config(tls)?))?.await?;
    let chain = connection.peer_identity().and_then(|identity| identity.downcast().ok()).map(|chain| *chain);
    let streams = Streams::of_gateway(connection.clone(), pool);
    let control = ControlStream::new(&connection, connection.open_bi().await?);
    Ok((Box::new(control), streams, chain))
}
