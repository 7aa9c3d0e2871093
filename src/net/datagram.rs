//! Receiving datagrams, and answering them from the address that they were sent to.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

#[cfg(target_os = "linux")]
use super::packet_info::{self, PacketInfo};

/// The next datagram and its sender. The buffer is borrowed from the thread, so an idle socket holds none.
pub fn poll_datagram(socket: &UdpSocket, cx: &mut Context<'_>) -> Poll<io::Result<(Bytes, SocketAddr)>> {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; 1 << 16]));
    BUFFER.with_borrow_mut(|buffer| {
        let mut buffer = ReadBuf::new(buffer);
        socket.poll_recv_from(cx, &mut buffer).map_ok(|sender| (Bytes::copy_from_slice(buffer.filled()), sender))
    })
}

/// Who sent a datagram, and to which of this host's addresses.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ReturnPath {
    sender: SocketAddr,
    #[cfg(target_os = "linux")]
    asked: Option<PacketInfo>,
}

/// A UDP port that clients send to. On every interface, the kernel would choose a reply's source by its route, and
/// a client that had asked another address would ignore it.
pub struct DatagramPort {
    socket: UdpSocket,
    #[cfg(target_os = "linux")]
    has_packet_info: bool,
}

impl DatagramPort {
    pub fn new(socket: UdpSocket) -> Self {
        Self {
            #[cfg(target_os = "linux")]
            has_packet_info: socket.local_addr().is_ok_and(|address| {
                address.ip().is_unspecified() && packet_info::enable(&socket, address.is_ipv6()).is_ok()
            }),
            socket,
        }
    }

    /// Only one task may wait here.
    pub async fn receive(&self) -> io::Result<(Bytes, ReturnPath)> {
        #[cfg(target_os = "linux")]
        let asked = if self.has_packet_info { packet_info::peek(&self.socket).await? } else { None };
        let (datagram, sender) = poll_fn(|cx| poll_datagram(&self.socket, cx)).await?;
        let path = ReturnPath {
            sender,
            #[cfg(target_os = "linux")]
            asked,
        };
        Ok((datagram, path))
    }

    pub async fn reply(&self, datagram: &[u8], path: &ReturnPath) -> io::Result<usize> {
        // It fails for a multicast address, which cannot be a source.
        #[cfg(target_os = "linux")]
        if let Some(asked) = &path.asked
            && let Ok(sent) = packet_info::send(&self.socket, datagram, path.sender, asked).await
        {
            return Ok(sent);
        }
        self.socket.send_to(datagram, path.sender).await
    }
}
