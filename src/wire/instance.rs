//! The fields in which a terminator names itself. Its caller comes back to that name, so it must be the true one.

use bytes::BufMut;

use super::field::{answer, control, proxy_http_body_chunk, proxy_http_response, tunnel_ack, tunnel_data};
use super::{Frame, Kind, fields, find, put_bytes};

/// A checked frame with `topic` in place of any other name that its sender gives itself. `None` if it gives no other.
///
/// It is corrected rather than refused, because a sidecar behind a relay does not know the identity that it serves.
pub fn with_true_instance(frame: &Frame, topic: &str) -> Option<Frame> {
    let (extension, name) = match frame.kind {
        Kind::HttpResponse => (proxy_http_response::ANSWER, answer::INSTANCE),
        Kind::HttpChunk => (proxy_http_body_chunk::CONTROL, control::DIALLED),
        Kind::TunnelData => (tunnel_data::CONTROL, control::DIALLED),
        Kind::TunnelAck => (tunnel_ack::CONTROL, control::DIALLED),
        _ => return None,
    };
    let written = frame.field(extension)?.content?;
    let claimed = find(written, name)?.content?;
    if claimed.is_empty() || claimed == topic.as_bytes() {
        return None;
    }
    let mut corrected = Vec::new();
    for field in fields(written).flatten().filter(|field| field.number != name) {
        corrected.put_slice(field.raw);
    }
    put_bytes(&mut corrected, name, topic.as_bytes());
    Some(frame.rewrite(&[extension], |out| put_bytes(out, extension, &corrected)))
}
