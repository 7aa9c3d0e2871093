//! Finds out what a TCP connection carries, and unwraps it down to HTTP/2.
//!
//! A WebSocket holds the very bytes that a direct connection would have, so whatever is inside it meets the same TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio_rustls::server::TlsStream;
use tokio_util::io::InspectReader;

use crate::failure::with_causes;
use crate::fleet::{Gatekeeper, Peer};
use crate::link::carrier::websocket;
use crate::net::Socket;
use crate::wire::server::Line;

/// `GET`. HTTP/2 starts with `PRI`, and TLS with 0x16.
const START_OF_UPGRADE: u8 = b'G';
/// The buffers of an outer TLS and of a WebSocket.
const WRAPPING_COST: usize = 48 << 10;

pub enum Turned {
    /// It hung up, as a probe does that only checks the port.
    Quietly,
    Away(String),
}

impl From<io::Error> for Turned {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Quietly,
            _ => Self::Away(format!("the TLS handshake failed: {}", with_causes(&error))),
        }
    }
}

/// `first` is the first byte of `socket`, which is still unread. The caller bounds the time.
pub async fn unwrap(
    socket: Socket,
    first: u8,
    from: SocketAddr,
    gatekeeper: &Gatekeeper,
    line: &Arc<Line>,
) -> Result<(Socket, Peer), Turned> {
    let outer = match gatekeeper.tls() {
        _ if first == START_OF_UPGRADE => socket,
        None => return Ok((socket, Peer::new(from, None)?)),
        Some(tls) => {
            let stream = tls.acceptor.accept(socket).await?;
            let peer = peer_of(&stream, from)?;
            if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
                return Ok((Box::new(stream), peer));
            }
            // With room for one byte, later reads go around the buffer.
            let mut stream = BufReader::with_capacity(1, stream);
            if stream.fill_buf().await?.first() != Some(&START_OF_UPGRADE) {
                return Ok((Box::new(stream), peer));
            }
            Box::new(stream)
        }
    };
    let inner = websocket::accept(counted(outer, line)).await;
    secure(inner.map_err(|cause| Turned::Away(format!("no WebSocket was opened: {cause}")))?, from, gatekeeper).await
}

/// As [`unwrap`], for a WebSocket whose upgrade the portal has answered.
pub async fn unwrap_upgraded(
    socket: Socket,
    from: SocketAddr,
    gatekeeper: &Gatekeeper,
    line: &Arc<Line>,
) -> Result<(Socket, Peer), Turned> {
    secure(websocket::accepted(counted(socket, line)).await, from, gatekeeper).await
}

/// Charges the line with what the wrapping may keep.
fn counted(outer: Socket, line: &Arc<Line>) -> Socket {
    line.hold(WRAPPING_COST);
    let line = line.clone();
    Box::new(InspectReader::new(outer, move |bytes: &[u8]| line.hold(bytes.len())))
}

async fn secure(inner: Socket, from: SocketAddr, gatekeeper: &Gatekeeper) -> Result<(Socket, Peer), Turned> {
    let Some(tls) = gatekeeper.tls() else { return Ok((inner, Peer::new(from, None)?)) };
    let stream = tls.acceptor.accept(inner).await?;
    let peer = peer_of(&stream, from)?;
    Ok((Box::new(stream), peer))
}

fn peer_of(stream: &TlsStream<Socket>, from: SocketAddr) -> io::Result<Peer> {
    Peer::new(from, stream.get_ref().1.peer_certificates().map(<[_]>::to_vec))
}
