//! Tunnel opens, as every room reads and delivers them.

use bytes::Bytes;

use super::field::tunnel_data;
use super::pb::{self, tunnel_open::Protocol};
use super::{Frame, Kind};

impl pb::TunnelOpen {
    pub fn protocol_name(&self) -> &'static str {
        protocol_name(self.protocol)
    }
}

/// For metrics and the audit trail.
pub fn protocol_name(protocol: i32) -> &'static str {
    match Protocol::try_from(protocol) {
        Ok(Protocol::Tcp) => "tcp",
        Ok(Protocol::Udp) => "udp",
        Ok(Protocol::Websocket) => "ws",
        Err(_) => "unknown",
    }
}

/// An open has no downstream payload of its own, so it travels as its tunnel's first data.
pub fn wrap_open(open: &Frame) -> Frame {
    let wrapper = pb::TunnelData { tunnel_id: open.id().into(), opens: true, ..Default::default() };
    Frame::new(Kind::TunnelData, &wrapper).with_data(open.fields.clone())
}

/// Whether [`wrap_open`] made it. Only a gateway can rely on this, since it passes on no other frame with the mark.
pub fn is_wrapped_open(frame: &Frame) -> bool {
    frame.kind == Kind::TunnelData && frame.number(tunnel_data::OPENS) != 0
}

/// A frame's data, read as an open.
fn content_as_open(frame: &Frame) -> Frame {
    Frame { kind: Kind::TunnelOpen, fields: frame.data.clone(), data: Bytes::new() }
}

fn wrapper(frame: &Frame) -> Option<pb::TunnelData> {
    if frame.kind == Kind::TunnelData { frame.decode().ok() } else { None }
}

/// The open that a frame wraps. Behind a gateway that does not mark opens, it is known by naming the frame's own id.
pub fn unwrap_open(frame: &Frame, needs_mark: bool) -> Option<Frame> {
    let wrapper = wrapper(frame).filter(|wrapper| wrapper.seq == 0 && (wrapper.opens || !needs_mark))?;
    Some(content_as_open(frame)).filter(|open| open.id() == wrapper.tunnel_id)
}

/// Whether a receiver could take a checked frame for the open of its tunnel: by its mark, or because it names its own id.
pub fn reads_as_open(frame: &Frame) -> bool {
    let is_first_data = || frame.kind == Kind::TunnelData && frame.number(tunnel_data::SEQ) == 0;
    is_wrapped_open(frame) || (is_first_data() && content_as_open(frame).id() == frame.id())
}
