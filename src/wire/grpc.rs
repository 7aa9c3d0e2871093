//! gRPC over a socket of our own: tonic reads the messages and statuses, and hyper speaks HTTP/2.

use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::{Stream, StreamExt};
use http::{HeaderValue, Response, header};
use hyper::body::Incoming;
use hyper::server::conn::http2 as server;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tonic::body::Body;
use tonic::codec::{DecodeBuf, Decoder};
use tonic::{Status, Streaming};

use super::MAX_ENVELOPE;
use super::batches::{Batches, Payload};

pub const CONNECT: &str = "/aether.v1.AetherGateway/Connect";

const H2_FRAME: u32 = 256 << 10;
/// h2 ends a connection whose small unread frames outweigh half of this.
const CONNECTION_WINDOW: u32 = 64 << 20;
/// Small, because what waits here can no longer be overtaken by a more urgent frame.
const SEND_BUFFER: usize = 128 << 10;
/// Aether refuses pings that are under 10 s apart.
const PING_INTERVAL: Duration = Duration::from_secs(12);
const PING_TIMEOUT: Duration = Duration::from_secs(10);

/// Leaves messages encoded, so that a malformed one fails alone instead of ending the stream.
pub(super) struct Reader;

impl Decoder for Reader {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(message.copy_to_bytes(message.remaining())))
    }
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
