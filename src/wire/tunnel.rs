//! Tunnel opens, as every room reads and delivers them.

use bytes::Bytes;

use super::pb::{self, tunnel_open::Protocol};
use super::{Frame, Kind, WIRE_PREFIX};

impl pb::TunnelOpen {
    /// For metrics and the audit trail.
    pub fn protocol_name(&self) -> &'static str {
        match Protocol::try_from(self.protocol) {
            Ok(Protocol::Tcp) => "tcp",
            Ok(Protocol::Udp) => "udp",
            Ok(Protocol::Websocket) => "ws",
            Err(_) => "unknown",
        }
    }
}

/// An open has no downstream payload of its own, so it travels as its tunnel's first data.
pub fn wrap_open(open: &Frame) -> Frame {
    let wrapper = pb::TunnelData { tunnel_id: open.id().into(), ..Default::default() };
    Frame::new(Kind::TunnelData, &wrapper).with_data(open.fields.clone())
}

/// The data of a frame that is numbered like a wrapped open, read as one.
fn content_as_open(frame: &Frame) -> Option<Frame> {
    let is_first = frame.kind == Kind::TunnelData && frame.decode().is_ok_and(|data: pb::TunnelData| data.seq == 0);
    is_first.then(|| Frame { kind: Kind::TunnelOpen, fields: frame.data.clone(), data: Bytes::new() })
}

/// The open that a frame wraps, if its data names the frame's own id.
pub fn unwrap_open(frame: &Frame) -> Option<Frame> {
    content_as_open(frame).filter(|open| open.id() == frame.id())
}

/// Whether a receiver could take a frame for the open of this tunnel, or of another that a gateway routes.
pub fn reads_as_open(frame: &Frame) -> bool {
    content_as_open(frame).is_some_and(|open| open.id() == frame.id() || open.id().starts_with(WIRE_PREFIX))
}
