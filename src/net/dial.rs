//! Making connections.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};

use super::address::{Endpoint, HostPort};
use super::options::{keep_alive, tuned};
use super::reset::{ResetSwitch, Resettable};

/// How long one address has to answer before the next is tried beside it (RFC 8305).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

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

pub async fn dial_ip(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    keep_alive(&SockRef::from(&stream));
    Ok(tuned(stream))
}

/// Lets IPv4 and IPv6 take turns, so that a family that does not work costs one delay and not one for each address.
pub fn alternate_families(addresses: &mut [SocketAddr]) {
    let mut seen = [0_usize; 2];
    addresses.sort_by_cached_key(|address| {
        let of_its_family = &mut seen[usize::from(address.is_ipv4())];
        *of_its_family += 1;
        *of_its_family
    });
}

impl HostPort {
    /// Connects to whichever address of the name answers first.
    pub async fn dial(&self) -> io::Result<TcpStream> {
        let mut addresses = self.resolve().await?;
        alternate_families(&mut addresses);
        let mut waiting = addresses.into_iter();
        let mut attempts = FuturesUnordered::new();
        let mut first_error = None;
        loop {
            attempts.extend(waiting.next().map(dial_ip));
            match tokio::time::timeout(ATTEMPT_DELAY, attempts.next()).await {
                Ok(Some(Ok(stream))) => return Ok(stream),
                Ok(Some(Err(error))) => first_error = first_error.or(Some(error)),
                Ok(None) => return Err(first_error.unwrap_or_else(|| io::Error::other("the name has no address"))),
                Err(_) => {}
            }
        }
    }
}
