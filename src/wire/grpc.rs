//! What our gRPC clients and servers have in common.

use bytes::{Buf, Bytes};
use futures_util::{Stream, StreamExt};
use http::{HeaderValue, Response, header};
use tonic::Status;
use tonic::body::Body;
use tonic::codec::{DecodeBuf, Decoder};
use tonic::metadata::MetadataValue;

use super::batches::{Batches, Payload};

pub const CONNECT: &str = "/aether.v1.AetherGateway/Connect";
/// Our gateway's method for carrying a running session on, on another connection.
pub const MOVE: &str = "/proxy_sidecar.v1.Link/Move";
pub const HEALTH_CHECK: &str = "/grpc.health.v1.Health/Check";

const ACCEPT_ENCODING: &str = "grpc-accept-encoding";

/// Leaves messages encoded, so that a malformed one fails alone instead of ending the stream.
pub(super) struct Reader;

impl Decoder for Reader {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(message.copy_to_bytes(message.remaining())))
    }
}

/// One message as it travels.
pub fn with_prefix(message: &[u8]) -> Bytes {
    [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat().into()
}

/// The answer to a compressed message.
pub fn not_compressed_here() -> Status {
    let mut status = Status::unimplemented("compressed messages are not supported");
    status.metadata_mut().insert(ACCEPT_ENCODING, MetadataValue::from_static("identity"));
    status
}

/// Answers a call with `messages`. An error ends it with that status.
pub fn respond<T: Payload>(messages: impl Stream<Item = Result<T, Status>> + Send + 'static) -> Response<Body> {
    let body = Batches::response(messages.boxed());
    let mut response = Response::new(Body::new(body));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response.headers_mut().insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    response
}
