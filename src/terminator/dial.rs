//! Connects to a backend, and says why if it cannot.

use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::uri::Scheme;
use http::{HeaderValue, Request, Uri, header};
use tokio::net::TcpStream;

use crate::config::{Endpoint, HttpUrl};
use crate::failure::{DialFault, Failure, FailureKind};
use crate::identity::{Alpn, BackendConnector};
use crate::link::carrier;
use crate::net::{self, AckSwitch, HostPort, ResetSwitch, Resettable, Socket};
use crate::policy::Proxy;

const DIAL_TIMEOUT: Duration = Duration::from_secs(10);
/// What rustls keeps for a connection: its state, and a record or two each way.
const TLS_COST: usize = 40 << 10;

/// The server of a URL, and how to speak to it.
#[derive(Clone, Copy)]
pub struct Server<'a> {
    pub url: &'a HttpUrl,
    /// `None` for a URL without TLS.
    pub tls: Option<&'a Arc<BackendConnector>>,
    pub proxy: Option<&'a Arc<Proxy>>,
    pub http2: bool,
}

pub struct Dialled {
    pub socket: Socket,
    pub reset: ResetSwitch,
    pub acks: AckSwitch,
}

impl Server<'_> {
    /// What a socket to it holds, apart from the protocol above.
    pub fn socket_cost(&self) -> usize {
        if self.tls.is_some() { TLS_COST } else { 0 }
    }

    /// Gives a request its host, and a target below the URL's own path.
    pub fn address<B>(&self, request: &mut Request<B>, host: &HeaderValue, target: &str) -> Result<(), Failure> {
        let mut uri = Uri::builder().path_and_query([&self.url.path, target].concat());
        if self.http2 {
            uri = uri.scheme(if self.url.tls { Scheme::HTTPS } else { Scheme::HTTP }).authority(host.as_bytes());
        } else {
            request.headers_mut().insert(header::HOST, host.clone());
        }
        *request.uri_mut() =
            uri.build().map_err(|error| FailureKind::DecodeFailed.because(format!("invalid path: {error}")))?;
        Ok(())
    }

    /// It has no time limit of its own; see [`within_limit`].
    pub async fn dial(&self) -> Result<Dialled, Failure> {
        self.dial_for(if self.http2 { Alpn::Http2 } else { Alpn::Http1 }).await
    }

    pub async fn dial_for(&self, alpn: Alpn) -> Result<Dialled, Failure> {
        let place = &self.url.endpoint;
        let acks = AckSwitch::default();
        let (mut socket, reset) = match place {
            Endpoint::Tcp(address) => tcp(address, self.proxy, |stream| Resettable::with_acks(stream, &acks)).await?,
            Endpoint::Unix(_) => net::dial(place).await.map_err(|error| failed(place, &error))?,
        };
        if let (Some(tls), Endpoint::Tcp(address)) = (self.tls, place) {
            let secured = Box::pin(tls.secure(socket, &address.host, alpn)).await;
            socket = secured.map_err(|cause| Failure::dial(place, DialFault::Tls, cause))?;
        }
        Ok(Dialled { socket, reset, acks })
    }
}

/// Connects directly or through the proxy. `wrap` decides how the connection ends.
pub async fn tcp(
    address: &HostPort,
    proxy: Option<&Arc<Proxy>>,
    wrap: impl FnOnce(TcpStream) -> (Resettable, ResetSwitch),
) -> Result<(Socket, ResetSwitch), Failure> {
    let Some(proxy) = proxy else {
        let (socket, reset) = wrap(address.dial().await.map_err(|error| failed(address, &error))?);
        return Ok((Box::new(socket), reset));
    };
    let dialled = proxy.address.dial().await;
    let (socket, reset) = wrap(dialled.map_err(|error| failed(&format!("the proxy {}", proxy.address), &error))?);
    let tunnel = Box::pin(carrier::proxy::tunnel(Box::new(socket), proxy, address)).await;
    Ok((tunnel.map_err(|cause| Failure::dial(address, DialFault::Other, cause.to_string()))?, reset))
}

pub fn failed(place: &impl Display, error: &io::Error) -> Failure {
    let fault = match error.kind() {
        io::ErrorKind::ConnectionRefused => DialFault::Refused,
        io::ErrorKind::TimedOut => DialFault::Timeout,
        // The resolver's errors are the only ones that do not come from the kernel.
        _ if error.raw_os_error().is_none() => DialFault::Dns,
        _ => DialFault::Other,
    };
    Failure::dial(place, fault, error)
}

pub async fn within_limit<T>(
    place: &impl Display,
    dial: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    tokio::time::timeout(DIAL_TIMEOUT, dial).await.unwrap_or_else(|_| {
        Err(Failure::dial(place, DialFault::Timeout, format!("no answer within {} s", DIAL_TIMEOUT.as_secs())))
    })
}
