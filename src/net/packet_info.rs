//! Linux's `IP_PKTINFO` and `IPV6_PKTINFO`: the kernel says which address a datagram came to, and takes the same
//! control message back as the source of a reply.

#![allow(unsafe_code, reason = "socket2 lacks the option, and hands control messages back as uninitialised bytes")]

use std::io::{self, IoSlice};
use std::mem::{MaybeUninit, offset_of};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use libc::{c_int, cmsghdr, in_pktinfo, in6_pktinfo};
use socket2::{MsgHdr, MsgHdrMut, SockRef};
use tokio::io::Interest;
use tokio::net::UdpSocket;

const HEADER: usize = size_of::<cmsghdr>();
const LONGEST: usize = HEADER + size_of::<in6_pktinfo>().next_multiple_of(size_of::<usize>());

/// One control message.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PacketInfo {
    bytes: [u8; LONGEST],
    length: usize,
}

pub fn enable(socket: &UdpSocket, is_ipv6: bool) -> io::Result<()> {
    let (level, option) =
        if is_ipv6 { (libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO) } else { (libc::IPPROTO_IP, libc::IP_PKTINFO) };
    let on: c_int = 1;
    let size = size_of_val(&on) as libc::socklen_t;
    // SAFETY: the descriptor is open while `socket` is borrowed, and the pointer is to `size` readable bytes.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const on).cast(), size) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Waits for a datagram, and leaves it in the socket.
pub async fn peek(socket: &UdpSocket) -> io::Result<Option<PacketInfo>> {
    let mut control = [MaybeUninit::new(0); LONGEST];
    let read_control = || {
        let mut message = MsgHdrMut::new().with_control(&mut control);
        SockRef::from(socket).recvmsg(&mut message, libc::MSG_PEEK)?;
        Ok(message.control_len())
    };
    let length = socket.async_io(Interest::READABLE, read_control).await?;
    // SAFETY: every byte started as 0, and the kernel writes only initialised ones.
    let mut bytes = control.map(|byte| unsafe { byte.assume_init() });
    // With the interface left out, the reply takes the usual route to its client.
    let is_ipv6 = length >= HEADER + size_of::<in6_pktinfo>();
    let interface = if is_ipv6 { offset_of!(in6_pktinfo, ipi6_ifindex) } else { offset_of!(in_pktinfo, ipi_ifindex) };
    bytes[HEADER + interface..][..size_of::<c_int>()].fill(0);
    Ok((length > HEADER).then_some(PacketInfo { bytes, length }))
}

pub async fn send(socket: &UdpSocket, datagram: &[u8], to: SocketAddr, from: &PacketInfo) -> io::Result<usize> {
    let write = || {
        let to = to.into();
        let buffers = [IoSlice::new(datagram)];
        let message = MsgHdr::new().with_addr(&to).with_buffers(&buffers).with_control(&from.bytes[..from.length]);
        SockRef::from(socket).sendmsg(&message, 0)
    };
    socket.async_io(Interest::WRITABLE, write).await
}
