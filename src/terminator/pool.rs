//! Connections to HTTP backends, kept for the next request.

use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use crate::config::{Endpoint, HttpUrl};
use crate::failure::{Failure, FailureKind, with_causes};
use crate::limits::{MAX_HEAD_BYTES, MAX_HEADERS, lock};
use crate::link::body::StreamBody;
use crate::net::{self, ResetSwitch, Socket};

const IDLE_LIMIT: Duration = Duration::from_secs(30);
/// A request that cannot be repeated takes only a connection that no backend would have found idle yet.
const CERTAINLY_FRESH: Duration = Duration::from_millis(500);

pub enum Upload {
    Whole(Bytes),
    Streamed(Box<StreamBody>),
}

impl Body for Upload {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match self.get_mut() {
            Self::Whole(data) => Poll::Ready((!data.is_empty()).then(|| Ok(Frame::data(std::mem::take(data))))),
            Self::Streamed(body) => Pin::new(body).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(data) => data.is_empty(),
            Self::Streamed(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(data) => SizeHint::with_exact(data.len() as u64),
            Self::Streamed(body) => body.size_hint(),
        }
    }
}

/// Dropping it closes the connection, once hyper has finished with it.
pub struct Connection {
    sender: http1::SendRequest<Upload>,
    pub reset: ResetSwitch,
    tls: bool,
    idle_since: Instant,
}

#[derive(Default)]
struct Idle {
    /// Oldest first.
    connections: HashMap<Endpoint, Vec<Connection>>,
    reaping: bool,
}

#[derive(Default)]
pub struct Pool(Mutex<Idle>);

impl Pool {
    /// Sends the request that `build` makes. With `repeatable`, it may be built and sent a second time if a kept
    /// connection turns out to be closed.
    pub async fn send(
        &self,
        url: &HttpUrl,
        repeatable: bool,
        mut build: impl FnMut() -> Result<Request<Upload>, Failure>,
    ) -> Result<(Response<Incoming>, Connection), Failure> {
        let mut request = build()?;
        if let Some(mut kept) = self.take(url, if repeatable { IDLE_LIMIT } else { CERTAINLY_FRESH }) {
            request = match kept.sender.try_send_request(request).await {
                Ok(response) => return Ok((response, kept)),
                Err(mut error) => match error.take_message() {
                    Some(unsent) => unsent,
                    None if repeatable && !error.error().is_parse() => build()?,
                    None => return Err(unanswered(&error.into_error())),
                },
            };
        }
        let mut fresh = Box::pin(connect(url)).await?;
        let response = fresh.sender.send_request(request).await.map_err(|error| unanswered(&error))?;
        Ok((response, fresh))
    }

    fn take(&self, url: &HttpUrl, max_idle: Duration) -> Option<Connection> {
        let mut idle = lock(&self.0);
        let connections = idle.connections.get_mut(&url.endpoint)?;
        while connections.pop_if(|connection| connection.sender.is_closed()).is_some() {}
        let index =
            connections.iter().rposition(|connection| connection.tls == url.tls && connection.sender.is_ready())?;
        // One that is too old is closed, or rare POSTs would each leave a connection behind.
        Some(connections.remove(index)).filter(|connection| connection.idle_since.elapsed() < max_idle)
    }

    /// Takes back a connection whose response has been read to its end.
    pub fn keep(self: &Arc<Self>, url: &HttpUrl, mut connection: Connection) {
        connection.idle_since = Instant::now();
        let mut idle = lock(&self.0);
        match idle.connections.get_mut(&url.endpoint) {
            Some(connections) => connections.push(connection),
            None => drop(idle.connections.insert(url.endpoint.clone(), vec![connection])),
        }
        if !std::mem::replace(&mut idle.reaping, true) {
            tokio::spawn(reap(Arc::downgrade(self)));
        }
    }
}

/// Closes connections that have idled too long, for as long as there are any.
async fn reap(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(IDLE_LIMIT / 3).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = lock(&pool.0);
        idle.connections.retain(|_, connections| {
            connections
                .retain(|connection| !connection.sender.is_closed() && connection.idle_since.elapsed() < IDLE_LIMIT);
            !connections.is_empty()
        });
        idle.reaping = !idle.connections.is_empty();
        if !idle.reaping {
            return;
        }
    }
}

/// A socket to the URL's server, with TLS if the URL asks for it.
pub async fn dial(url: &HttpUrl) -> Result<(Socket, ResetSwitch), String> {
    let (socket, reset) = net::dial(&url.endpoint).await.map_err(|error| error.to_string())?;
    match &url.endpoint {
        Endpoint::Tcp(address) if url.tls => {
            Ok((crate::identity::secure(socket, &address.host).await.map_err(|error| with_causes(&error))?, reset))
        }
        _ => Ok((socket, reset)),
    }
}

async fn connect(url: &HttpUrl) -> Result<Connection, Failure> {
    super::dial_within(&url.endpoint, async {
        let (socket, reset) = dial(url).await?;
        let (sender, driver) = http1::Builder::new()
            .title_case_headers(true)
            .max_buf_size(MAX_HEAD_BYTES)
            .max_headers(MAX_HEADERS)
            .handshake(TokioIo::new(socket))
            .await
            .map_err(|error| with_causes(&error))?;
        // Its error also reaches the request or the body that it concerns.
        tokio::spawn(async move { drop(driver.with_upgrades().await) });
        Ok(Connection { sender, reset, tls: url.tls, idle_since: Instant::now() })
    })
    .await
}

fn unanswered(error: &hyper::Error) -> Failure {
    let from_upload = std::error::Error::source(error).and_then(|source| source.downcast_ref::<Failure>());
    let what = if error.is_parse() { "sent an invalid response" } else { "did not answer" };
    from_upload
        .cloned()
        .unwrap_or_else(|| FailureKind::UpstreamReset.because(format!("the backend {what}: {}", with_causes(error))))
}
