//! Addresses and sockets, as every room needs them.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::pin::Pin;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use socket2::{Domain, SockRef, Type};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream, UdpSocket, UnixStream};

/// How long one address has to answer before the next is tried beside it (RFC 8305).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// What waits in the kernel for a slow network can no longer be overtaken by a more urgent frame.
#[cfg(target_os = "linux")]
const MOST_UNSENT: u32 = 256 << 10;
const BACKLOG: i32 = 4096;

/// Somewhere to dial or listen.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Endpoint {
    Tcp(HostPort),
    Unix(PathBuf),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
        }
    }
}

/// A name or an IP address, and a port. An IPv6 address is kept without its brackets.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct HostPort {
    pub host: String,
    pub port: u16,
}

impl FromStr for HostPort {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (host, port) = text.rsplit_once(':').ok_or(match text.bytes().next() {
            Some(b'/') => "it needs a port, as in host:port; where a socket is allowed, write unix:///path",
            _ if text.parse::<u16>().is_ok() => "it needs a host, as in localhost:port",
            _ => "it needs a port, as in host:port",
        })?;
        let digits = port.bytes().all(|byte| byte.is_ascii_digit());
        let port = port.parse().ok().filter(|_| digits).ok_or("the port must be a number up to 65535")?;
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inner) if inner.parse::<Ipv6Addr>().is_ok() => inner,
            None if host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)) => host,
            _ => return Err("the host must be a name, an IPv4 address, or an IPv6 address in brackets"),
        };
        Ok(Self { host: host.to_ascii_lowercase(), port })
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

impl HostPort {
    pub fn is_loopback(&self) -> bool {
        self.literal().is_some_and(|addresses| addresses.iter().all(|address| address.ip().is_loopback()))
    }

    /// The addresses, if no look-up is needed. `localhost` means both families, and no host every interface.
    fn literal(&self) -> Option<Vec<SocketAddr>> {
        let ips: Vec<IpAddr> = match self.host.as_str() {
            "localhost" => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
            "" => vec![Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()],
            host => vec![host.parse().ok()?],
        };
        Some(ips.into_iter().map(|ip| SocketAddr::new(ip, self.port)).collect())
    }

    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        match self.literal() {
            Some(addresses) => Ok(addresses),
            None => Ok(tokio::net::lookup_host((self.host.as_str(), self.port)).await?.collect()),
        }
    }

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
        let (several, mut port) = (addresses.len() > 1, self.port);
        let (mut sockets, mut passed_over) = (Vec::new(), io::Error::other("the name has no address"));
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

    /// Connects to whichever address of the name answers first.
    pub async fn dial(&self) -> io::Result<TcpStream> {
        let mut waiting = self.resolve().await?.into_iter();
        let (mut attempts, mut first_error) = (FuturesUnordered::new(), None);
        loop {
            attempts.extend(waiting.next().map(TcpStream::connect));
            match tokio::time::timeout(ATTEMPT_DELAY, attempts.next()).await {
                Ok(Some(Ok(stream))) => return Ok(tuned(stream)),
                Ok(Some(Err(error))) => first_error = first_error.or(Some(error)),
                Ok(None) => return Err(first_error.unwrap_or_else(|| io::Error::other("the name has no address"))),
                Err(_) => {}
            }
        }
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
        socket.listen(BACKLOG)?;
    }
    Ok(socket)
}

/// A setting fails only on a connection that is already dead, which its first read will tell, or where it is not allowed.
fn tuned(stream: TcpStream) -> TcpStream {
    let _ = stream.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = if stream.peer_addr().is_ok_and(|peer| peer.ip().to_canonical().is_loopback()) {
        // Loopback has no congestion to control, and a host's BBR would spend a timer on pacing each write.
        SockRef::from(&stream).set_tcp_congestion(b"reno")
    } else {
        SockRef::from(&stream).set_tcp_notsent_lowat(MOST_UNSENT)
    };
    stream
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

/// The next datagram and its sender. The buffer is borrowed from the thread, so an idle socket holds none.
pub fn poll_datagram(socket: &UdpSocket, cx: &mut Context<'_>) -> Poll<io::Result<(bytes::Bytes, SocketAddr)>> {
    thread_local!(static BUFFER: std::cell::RefCell<Vec<u8>> = std::cell::RefCell::new(vec![0; 1 << 16]));
    BUFFER.with_borrow_mut(|buffer| {
        let mut buffer = ReadBuf::new(buffer);
        socket.poll_recv_from(cx, &mut buffer).map_ok(|sender| (bytes::Bytes::copy_from_slice(buffer.filled()), sender))
    })
}

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

/// Any connection: TCP or unix, with or without TLS.
pub type Socket = Box<dyn Io>;

/// Connects without TLS. The switch has no effect on a unix socket, which knows no reset.
pub async fn dial(endpoint: &Endpoint) -> io::Result<(Socket, ResetSwitch)> {
    match endpoint {
        Endpoint::Tcp(address) => {
            let (stream, switch) = Resettable::new(address.dial().await?);
            Ok((Box::new(stream), switch))
        }
        Endpoint::Unix(path) => Ok((Box::new(UnixStream::connect(path).await?), ResetSwitch::default())),
    }
}

/// Makes a connection end in a reset, from outside whatever has come to own it.
#[derive(Debug, Clone, Default)]
pub struct ResetSwitch(Arc<AtomicBool>);

impl ResetSwitch {
    pub fn set(&self, reset: bool) {
        self.0.store(reset, Ordering::Relaxed);
    }

    fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// A TCP connection that is reset when dropped, if its switch is set by then.
pub struct Resettable {
    stream: TcpStream,
    switch: ResetSwitch,
    armed: bool,
}

impl Resettable {
    pub fn new(stream: TcpStream) -> (Self, ResetSwitch) {
        let switch = ResetSwitch::default();
        (Self { stream, switch: switch.clone(), armed: false }, switch)
    }

    /// Starts with the switch set, and in the kernel too, so that not even a crash looks like the end of input.
    pub fn armed(stream: TcpStream) -> (Self, ResetSwitch) {
        let (mut this, switch) = Self::new(stream);
        switch.set(true);
        this.follow_switch();
        (this, switch)
    }

    fn follow_switch(&mut self) {
        if self.armed != self.switch.is_set() {
            self.armed = !self.armed;
            // It fails only on a connection that is already dead.
            let _ = SockRef::from(&self.stream).set_linger(self.armed.then_some(Duration::ZERO));
        }
    }
}

impl Drop for Resettable {
    fn drop(&mut self) {
        self.follow_switch();
    }
}

impl AsyncRead for Resettable {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Resettable {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match bufs {
            // `send` goes straight to the socket, where `writev` passes through the file layer.
            [only] => Pin::new(&mut self.stream).poll_write(cx, only),
            _ => Pin::new(&mut self.stream).poll_write_vectored(cx, bufs),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
