//! The sidecar's side of a QUIC handshake.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, ConnectionError, Endpoint, EndpointConfig, TokioRuntime, VarInt};
use tokio::time::timeout;

use super::record::STREAMS;
use super::streams::Streams;
use super::transport::{self, ALPN, ControlStream};
use super::windows::WIDEST;
use crate::identity::GatewayTls;
use crate::net::Socket;

/// It keeps a NAT's mapping alive, and shows the gateway our new address soon after one has changed.
const KEEPALIVE: Duration = Duration::from_secs(3);
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const SILENCE: &str =
    "no answer over UDP; a firewall may block it, or the gateway may lack embedded_gateway.quic: true";
/// QUIC reports a TLS alert as its number plus this.
const FIRST_ALERT: u64 = 0x100;

/// An error of the kind `InvalidData` holds that of TLS, as it would on TCP.
pub async fn dial(address: SocketAddr, tls: &GatewayTls, host: &str) -> io::Result<(Socket, Streams)> {
    let (mut crypto, verdict) = tls.config_with_verdict()?;
    crypto.alpn_protocols = vec![ALPN.to_vec()];
    let mut config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(crypto).map_err(io::Error::other)?));
    let mut settings = transport::settings();
    settings
        .keep_alive_interval(Some(KEEPALIVE))
        .receive_window(VarInt::from_u32(2 * WIDEST as u32))
        .max_concurrent_bidi_streams(VarInt::from_u32(1))
        .max_concurrent_uni_streams(VarInt::from_u32(STREAMS as u32));
    config.transport_config(Arc::new(settings));

    // It is bound to no address of ours, so that it follows the host from one network to the next.
    let anywhere: IpAddr = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((anywhere, 0))?;
    let advice = transport::enlarge_buffers(&socket);
    let endpoint = Endpoint::new(EndpointConfig::default(), None, socket, Arc::new(TokioRuntime))?;
    let connecting = endpoint.connect_with(config, address, &tls.name_at(host)?.to_str()).map_err(io::Error::other)?;
    let handshake = async {
        let connection = connecting.await?;
        // The gateway opens this stream, which shows that it has accepted our certificate.
        let control = ControlStream::new(&connection, connection.accept_bi().await?);
        Ok((Box::new(control) as Socket, Streams::of_sidecar(connection, advice)))
    };
    let shaken = timeout(HANDSHAKE_TIME, handshake).await.map_err(|_| io::Error::other(SILENCE))?;
    shaken.map_err(|error| match verdict.get().cloned().or_else(|| alert_in(&error)) {
        Some(cause) => io::Error::new(io::ErrorKind::InvalidData, cause),
        None => io::Error::other(error),
    })
}

fn alert_in(error: &ConnectionError) -> Option<rustls::Error> {
    let ConnectionError::ConnectionClosed(close) = error else { return None };
    let alert = u8::try_from(u64::from(close.error_code).checked_sub(FIRST_ALERT)?).ok()?;
    Some(rustls::Error::AlertReceived(alert.into()))
}
