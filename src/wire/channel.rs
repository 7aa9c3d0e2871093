//! The client's side of a gRPC connection.

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::{Request, StatusCode, header};
use hyper::client::conn::http2 as client;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio_util::task::AbortOnDropHandle;
use tonic::body::Body;
use tonic::{Code, Status, Streaming};

use super::batches::{Batches, Payload};
use super::grpc::{CONNECTION_WINDOW, H2_FRAME, PING_INTERVAL, PING_TIMEOUT, Reader, SEND_BUFFER};
use crate::net::Socket;

/// Enough for 300 MB/s over a 50 ms path. A reader that keeps up never holds it in memory.
const STREAM_WINDOW: u32 = 16 << 20;
/// Aether sends envelopes of up to this size.
const MAX_FROM_GATEWAY: usize = 16 << 20;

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
