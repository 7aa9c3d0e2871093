//! The bytes of a connection, inside a WebSocket.

use std::convert::Infallible;
use std::future::ready;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use http::{Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use crate::failure::with_causes;
use crate::limits::lock;
use crate::net::{Io, Socket};
use crate::policy::HttpUrl;

const MAX_HEAD: usize = 16 << 10;
const MAX_MESSAGE: usize = 128 << 10;
/// The most that we put in one message. Each connection keeps buffers of about this size.
const PIECE: usize = 32 << 10;
const READ_SIZE: usize = 16 << 10;

const FROM_A_PAGE: &str = "a web page may not open this gateway's WebSocket: the request has an Origin header";
const NO_UPGRADE: &str = "this is a gateway of proxy-sidecar, which takes only gRPC and WebSocket upgrades; a proxy in \
                          between must use HTTP/1.1, and pass the Upgrade and Connection headers on";

fn settings() -> Option<WebSocketConfig> {
    let settings = WebSocketConfig::default()
        .read_buffer_size(READ_SIZE)
        .write_buffer_size(PIECE)
        // Answers to pings would otherwise pile up for a peer that does not read.
        .max_write_buffer_size(4 * PIECE)
        .max_message_size(Some(MAX_MESSAGE))
        .max_frame_size(Some(MAX_MESSAGE));
    Some(settings)
}

/// The client's side. `socket` leads to the URL's server, and has the outer TLS if there is any.
pub async fn open(socket: Socket, url: &HttpUrl) -> Result<Socket, String> {
    let target = format!("ws://{}{}", url.host.to_str().unwrap_or_default(), url.path);
    let mut request = target.into_client_request().map_err(|_| "it cannot be written as a request")?;
    if let Some(credentials) = &url.basic_auth {
        request.headers_mut().insert(header::AUTHORIZATION, credentials.clone());
    }
    match tokio_tungstenite::client_async_with_config(request, socket, settings()).await {
        Ok((messages, _)) => Ok(Box::new(Unwrapped { messages, arrived: Bytes::new() })),
        Err(Error::Http(response)) => Err(describe_refusal(response.status(), url)),
        Err(error) => {
            let advice = if url.tls { "" } else { "if it serves TLS, write wss://; " };
            Err(format!(
                "it gave no answer to the WebSocket upgrade ({error}); {advice}a gateway must be ours, and \
                         later than version 0.1.0"
            ))
        }
    }
}

fn describe_refusal(status: StatusCode, url: &HttpUrl) -> String {
    let advice = match status.as_u16() {
        300..=399 => "redirects are not followed, so write the address that it leads to",
        400 if !url.tls => "if that port has TLS, write wss://",
        401 | 403 => "something in between wants a login, or adds an Origin header",
        404 => "check the path against the ingress's routes",
        500.. => "the ingress cannot reach the gateway",
        _ => "an ingress must use HTTP/1.1 to the gateway, and pass the Upgrade and Connection headers on",
    };
    format!("it answered the WebSocket upgrade with {status}; {advice}")
}

/// The gateway's side. The caller bounds the time.
pub async fn accept(socket: impl Io + 'static) -> Result<Socket, String> {
    let verdict = Mutex::new(Err("it sent no request"));
    let service = service_fn(|mut request| {
        let (response, refusal) = answer(&request);
        *lock(&verdict) = refusal.map_or_else(|| Ok(hyper::upgrade::on(&mut request)), Err);
        ready(Ok::<_, Infallible>(response))
    });
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder.max_buf_size(MAX_HEAD).auto_date_header(false).header_read_timeout(None);
    let served = builder.serve_connection(TokioIo::new(socket), service).with_upgrades().await;
    served.map_err(|error| with_causes(&error))?;
    let upgrade = std::mem::replace(&mut *lock(&verdict), Err(""))?;
    let upgraded = TokioIo::new(upgrade.await.map_err(|error| with_causes(&error))?);
    Ok(accepted(Box::new(upgraded)).await)
}

/// The gateway's side, on a connection whose upgrade has been answered.
pub async fn accepted(socket: Socket) -> Socket {
    let messages = WebSocketStream::from_raw_socket(socket, Role::Server, settings()).await;
    Box::new(Unwrapped { messages, arrived: Bytes::new() })
}

/// The response, and why it is a refusal if it is one.
fn answer<B>(request: &Request<B>) -> (Response<Full<Bytes>>, Option<&'static str>) {
    let (status, reason) = match create_response_with_body(request, Full::default) {
        _ if request.headers().contains_key(header::ORIGIN) => (StatusCode::FORBIDDEN, FROM_A_PAGE),
        Ok(response) => return (response, None),
        Err(_) => (StatusCode::UPGRADE_REQUIRED, NO_UPGRADE),
    };
    let mut response = Response::new(Full::from(format!("{reason}\n")));
    *response.status_mut() = status;
    for (name, value) in [(header::CONNECTION, "close"), (header::CONTENT_TYPE, "text/plain")] {
        response.headers_mut().insert(name, header::HeaderValue::from_static(value));
    }
    (response, Some(reason))
}

/// Binary messages as a stream of bytes. It sends no pings: those of HTTP/2 inside it keep an ingress awake.
struct Unwrapped {
    messages: WebSocketStream<Socket>,
    /// What is left of the last message.
    arrived: Bytes,
}

fn as_io(error: Error) -> io::Error {
    if let Error::Io(error) = error { error } else { io::Error::other(error) }
}

impl AsyncRead for Unwrapped {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        while self.arrived.is_empty() {
            // An empty remainder would keep the read buffer from being used again.
            self.arrived = Bytes::new();
            match ready!(self.messages.poll_next_unpin(cx)) {
                Some(Ok(Message::Binary(data))) => self.arrived = data,
                Some(Ok(Message::Text(_))) => return Poll::Ready(Err(io::Error::other("a WebSocket message is text"))),
                // What travels inside knows whether it has been cut short.
                None
                | Some(Ok(Message::Close(_)) | Err(Error::Protocol(ProtocolError::ResetWithoutClosingHandshake))) => {
                    return Poll::Ready(Ok(()));
                }
                Some(Ok(_)) => {}
                Some(Err(error)) => return Poll::Ready(Err(as_io(error))),
            }
        }
        let length = self.arrived.len().min(buf.remaining());
        buf.put_slice(&self.arrived.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Unwrapped {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.messages.poll_ready_unpin(cx)).map_err(as_io)?;
        let length = bufs.iter().map(|buf| buf.len()).sum::<usize>().min(PIECE);
        let mut piece = Vec::with_capacity(length);
        for buf in bufs {
            piece.extend_from_slice(&buf[..buf.len().min(length - piece.len())]);
        }
        self.messages.start_send_unpin(Message::Binary(piece.into())).map_err(as_io)?;
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.messages.poll_flush_unpin(cx).map_err(as_io)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.messages.poll_close_unpin(cx).map_err(as_io)
    }
}
