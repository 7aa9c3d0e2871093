//! The options of TCP sockets.
//!
//! Setting one fails only on a connection that is already dead, which its first read will tell, or where it is not
//! allowed.

use std::time::Duration;

use socket2::{Socket, TcpKeepalive};
use tokio::net::TcpStream;

/// What waits in the kernel for a slow network can no longer be overtaken by a more urgent frame.
#[cfg(target_os = "linux")]
const MOST_UNSENT: u32 = 256 << 10;
/// Finds a peer that has vanished within two minutes, and is often enough for a NAT to keep a quiet connection.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(15)).with_retries(4);

pub fn keep_alive(socket: &Socket) {
    let _ = socket.set_tcp_keepalive(&KEEPALIVE);
}

pub fn tuned(stream: TcpStream) -> TcpStream {
    let _ = stream.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = if stream.peer_addr().is_ok_and(|peer| peer.ip().to_canonical().is_loopback()) {
        // Loopback has no congestion to control, and a host's BBR would spend a timer on pacing each write.
        socket2::SockRef::from(&stream).set_tcp_congestion(b"reno")
    } else {
        socket2::SockRef::from(&stream).set_tcp_notsent_lowat(MOST_UNSENT)
    };
    stream
}
