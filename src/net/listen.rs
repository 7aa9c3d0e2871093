//! Binding ports, and accepting connections on them.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::task::Poll;
use std::time::Duration;

use socket2::{Domain, Type};
use tokio::net::{TcpListener, TcpStream, UdpSocket};

use super::address::HostPort;
use super::options::{keep_alive, tuned};

const BACKLOG: i32 = 4096;
/// Holds a burst of datagrams while the thread is busy. The kernel may grant less.
const DATAGRAM_BUFFER: usize = 4 << 20;

impl HostPort {
    pub fn bind_tcp(&self) -> io::Result<Vec<TcpListener>> {
        self.bind(Type::STREAM)?.into_iter().map(|socket| TcpListener::from_std(socket.into())).collect()
    }

    pub fn bind_udp(&self) -> io::Result<Vec<UdpSocket>> {
        self.bind(Type::DGRAM)?.into_iter().map(|socket| UdpSocket::from_std(socket.into())).collect()
    }

    /// Binds every address of the name. A family that the host lacks is passed over; a taken port is an error.
    fn bind(&self, kind: Type) -> io::Result<Vec<socket2::Socket>> {
        let mut addresses = match self.literal() {
            Some(addresses) => addresses,
            None => (self.host.as_str(), self.port).to_socket_addrs()?.collect(),
        };
        addresses.dedup();
        let several = addresses.len() > 1;
        let mut port = self.port;
        let mut sockets = Vec::new();
        let mut passed_over = io::Error::other("the name has no address");
        for mut address in addresses {
            address.set_port(port);
            match bind_one(address, kind, several) {
                Ok(socket) => {
                    port = socket.local_addr()?.as_socket().map_or(port, |bound| bound.port());
                    sockets.push(socket);
                }
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(error),
                Err(error) => passed_over = error,
            }
        }
        if sockets.is_empty() { Err(passed_over) } else { Ok(sockets) }
    }
}

fn bind_one(address: SocketAddr, kind: Type, only_its_family: bool) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_its_family)?;
    }
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.bind(&address.into())?;
    if kind == Type::STREAM {
        // Accepted connections inherit it.
        keep_alive(&socket);
        socket.listen(BACKLOG)?;
    } else {
        let _ = socket.set_recv_buffer_size(DATAGRAM_BUFFER);
    }
    Ok(socket)
}

/// The next connection on any of `listeners`. Running out of descriptors is waited out.
pub async fn accept(listeners: &[TcpListener]) -> (TcpStream, SocketAddr) {
    loop {
        let any = std::future::poll_fn(|cx| {
            listeners.iter().map(|listener| listener.poll_accept(cx)).find(Poll::is_ready).unwrap_or(Poll::Pending)
        });
        match any.await {
            Ok((stream, peer)) => return (tuned(stream), peer),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
