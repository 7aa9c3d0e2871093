//! gRPC over a socket of our own: tonic reads the messages and statuses, and hyper speaks HTTP/2.

use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::{Stream, StreamExt};
use http::{HeaderValue, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use hyper::client::conn::http2 as client;
use hyper::server::conn::http2 as server;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio_util::task::AbortOnDropHandle;
use tonic::body::Body;
use tonic::codec::{DecodeBuf, Decoder};
use tonic::{Code, Status, Streaming};

use super::MAX_ENVELOPE;
use super::batches::{Batches, Payload};
use crate::net::Socket;

pub const CONNECT: &str = "/aether.v1.AetherGateway/Connect";

const H2_FRAME: u32 = 256 << 10;
/// Enough for 300 MB/s over a 50 ms path. A reader that keeps up never holds it in memory.
const STREAM_WINDOW: u32 = 16 << 20;
/// h2 ends a connection whose small unread frames outweigh half of this.
const CONNECTION_WINDOW: u32 = 64 << 20;
/// Small, because what waits here can no longer be overtaken by a more urgent frame.
const SEND_BUFFER: usize = 128 << 10;
/// Aether refuses pings that are under 10 s apart.
const PING_INTERVAL: Duration = Duration::from_secs(12);
const PING_TIMEOUT: Duration = Duration::from_secs(10);
/// Aether sends envelopes of up to this size.
const MAX_FROM_GATEWAY: usize = 16 << 20;

/// Leaves messages encoded, so that a malformed one fails alone instead of ending the stream.
pub(super) struct Reader;

impl Decoder for Reader {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(message.copy_to_bytes(message.remaining())))
    }
}

/// One HTTP/2 connection to a gRPC server. Dropping it closes the connection.
pub struct Channel {
    sender: client::SendRequest<Body>,
    origin: String,
    /// The connection's driver, and whatever runs alongside.
    tasks: Vec<AbortOnDropHandle<()>>,
}

impl Channel {
    /// `origin` is the scheme and authority, such as `https://gateway:50051`.
    pub async fn open(socket: Socket, origin: String) -> Result<Self, Status> {
        let (sender, connection) = client::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .max_frame_size(H2_FRAME)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(SEND_BUFFER)
            .keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .handshake(TokioIo::new(socket))
            .await
            .map_err(|error| unavailable(&error))?;
        // Its error also reaches whichever call is open.
        let driver = tokio::spawn(async move { drop(connection.await) });
        Ok(Self { sender, origin, tasks: vec![AbortOnDropHandle::new(driver)] })
    }

    /// Runs `work`, which makes calls of its own on this connection, until this channel is dropped.
    pub fn alongside<F: Future<Output = ()> + Send + 'static>(&mut self, work: impl FnOnce(Self) -> F) {
        let shared = Self { sender: self.sender.clone(), origin: self.origin.clone(), tasks: Vec::new() };
        self.tasks.push(AbortOnDropHandle::new(tokio::spawn(work(shared))));
    }

    /// Starts a call. `messages` are sent at once, without waiting for the server's headers.
    pub async fn call<T: Payload>(
        &mut self,
        path: &str,
        metadata: &[(&'static str, &'static str)],
        messages: impl Stream<Item = T> + Send + 'static,
    ) -> Result<Streaming<Bytes>, Status> {
        let mut request = Request::post(format!("{}{path}", self.origin))
            .header(header::CONTENT_TYPE, "application/grpc")
            .header(header::TE, "trailers");
        for (name, value) in metadata {
            request = request.header(*name, *value);
        }
        let body = Body::new(Batches::request(messages.map(Ok).boxed()));
        let request = request.body(body).map_err(|error| unavailable(&error))?;
        let response = self.sender.send_request(request).await.map_err(|error| unavailable(&error))?;
        match Status::from_header_map(response.headers()) {
            Some(status) if status.code() == Code::Ok => Ok(Streaming::new_empty(Reader, response.into_body())),
            Some(status) => Err(status),
            None if response.status() != StatusCode::OK => {
                Err(Status::unavailable(format!("it answered with HTTP status {}, not with gRPC", response.status())))
            }
            None => {
                Ok(Streaming::new_response(Reader, response.into_body(), StatusCode::OK, None, Some(MAX_FROM_GATEWAY)))
            }
        }
    }
}

fn unavailable(error: &(dyn std::error::Error + 'static)) -> Status {
    Status::unavailable(crate::failure::with_causes(error))
}

/// HTTP/2 settings for a listener. `stream_window` is what one client can make us hold while we push back.
pub fn server(stream_window: u32) -> server::Builder<TokioExecutor> {
    let mut builder = server::Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .auto_date_header(false)
        .max_frame_size(H2_FRAME)
        .initial_stream_window_size(stream_window)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(64)
        .max_send_buf_size(SEND_BUFFER)
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT);
    builder
}

/// The messages of an incoming call.
pub fn messages(body: Incoming) -> Streaming<Bytes> {
    Streaming::new_request(Reader, body, None, Some(MAX_ENVELOPE))
}

/// Answers a call with `messages`. An error ends it with that status.
pub fn respond<T: Payload>(messages: impl Stream<Item = Result<T, Status>> + Send + 'static) -> Response<Body> {
    let body = Batches::response(messages.boxed());
    let mut response = Response::new(Body::new(body));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}
