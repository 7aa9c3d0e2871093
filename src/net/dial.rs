//! Making connections.

use std::io;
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

impl HostPort {
    /// Connects to whichever address of the name answers first.
    pub async fn dial(&self) -> io::Result<TcpStream> {
        let mut waiting = self.resolve().await?.into_iter();
        let mut attempts = FuturesUnordered::new();
        let mut first_error = None;
        loop {
            attempts.extend(waiting.next().map(TcpStream::connect));
            match tokio::time::timeout(ATTEMPT_DELAY, attempts.next()).await {
                Ok(Some(Ok(stream))) => {
                    keep_alive(&SockRef::from(&stream));
                    return Ok(tuned(stream));
                }
                Ok(Some(Err(error))) => first_error = first_error.or(Some(error)),
                Ok(None) => return Err(first_error.unwrap_or_else(|| io::Error::other("the name has no address"))),
                Err(_) => {}
            }
        }
    }
}
