//! One HTTP/1 connection to a backend.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::reads_first::ReadsFirst;
use crate::config::{Endpoint, HttpUrl};
use crate::failure::{Failure, with_causes};
use crate::flow::CHUNK;
use crate::identity::{Alpn, BackendConnector};
use crate::limits::{MAX_HEAD_BYTES, MAX_HEADERS, Rationed, Slots};
use crate::link::body::StreamBody;
use crate::net::{self, ResetSwitch, Socket};

/// Dropping it closes the connection, even while a backend that does not read holds up a write.
pub struct Connection {
    pub sender: http1::SendRequest<Upload>,
    pub reset: ResetSwitch,
    pub tls: bool,
    pub idle_since: Instant,
    _driver: AbortOnDropHandle<()>,
}

impl Connection {
    pub async fn open(url: &HttpUrl, large_readers: &Arc<Slots>) -> Result<Self, Failure> {
        super::dial_within(&url.endpoint, async {
            let (socket, reset) = dial(url).await?;
            let (sender, driver) = http1::Builder::new()
                .title_case_headers(true)
                .max_buf_size(CHUNK)
                .max_header_size(MAX_HEAD_BYTES)
                .max_headers(MAX_HEADERS)
                .handshake(TokioIo::new(Rationed::new(ReadsFirst::new(socket), large_readers)))
                .await
                .map_err(|error| with_causes(&error))?;
            // Its error also reaches the request or the body that it concerns.
            let _driver = AbortOnDropHandle::new(tokio::spawn(async move { drop(driver.with_upgrades().await) }));
            Ok(Self { sender, reset, tls: url.tls, idle_since: Instant::now(), _driver })
        })
        .await
    }

    /// Waits until the backend has taken the whole upload, or has closed.
    pub async fn upload_ended(&mut self) {
        drop(self.sender.ready().await);
    }
}

/// A socket to the URL's server, with TLS if the URL asks for it.
pub async fn dial(url: &HttpUrl) -> Result<(Socket, ResetSwitch), String> {
    let (socket, reset) = net::dial(&url.endpoint).await.map_err(|error| error.to_string())?;
    match &url.endpoint {
        Endpoint::Tcp(address) if url.tls => {
            Ok((BackendConnector::default().secure(socket, &address.host, Alpn::Http1).await?.0, reset))
        }
        _ => Ok((socket, reset)),
    }
}

/// The body of a request.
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
