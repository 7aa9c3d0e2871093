//! Tunnel opens, as every room reads and delivers them.

use super::pb::{self, tunnel_open::Protocol};
use super::{Frame, Kind};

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
