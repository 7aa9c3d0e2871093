//! Has the caller send a tunnel's close.
//!
//! Aether counts a tunnel on its opener's node and workspace, and takes it off those of whoever sends the close. So
//! each close from a terminator elsewhere would cost the caller one of its 256 tunnels for good.

use std::time::Duration;

use tokio::time::Instant;

use super::frames::tunnel_control;
use super::pipe::Pipe;
use crate::wire::ext::{Closing, Control, Parting};
use crate::wire::{pb, topic};

const ASK_INTERVAL: Duration = Duration::from_millis(500);
const MOST_ASKS: u32 = 4;

/// How the closes start that Aether makes itself, and has already taken off the count.
const GATEWAY_DETAILS: [&str; 4] = ["tunnel p", "workspace tunnel cap", "per-tunnel byte cap", "SIDECAR_UNAVAILABLE"];

pub struct CloseRequest {
    close: pb::TunnelClose,
    asks: u32,
    pub deadline: Instant,
}

impl CloseRequest {
    pub fn begin(close: pb::TunnelClose, pipe: &mut Pipe, now: Instant) -> Self {
        let mut request = Self { close, asks: 0, deadline: now };
        request.goes_on(pipe, now);
        request
    }

    /// Asks again if it is time to. Returns false once it has given up, and has sent the close itself.
    pub fn goes_on(&mut self, pipe: &mut Pipe, now: Instant) -> bool {
        if now < self.deadline {
            return true;
        }
        if self.asks == MOST_ASKS {
            self.give_up(pipe);
            return false;
        }
        self.asks += 1;
        self.deadline = now + ASK_INTERVAL;
        let moving = self.close.parting.is_some_and(|parting| parting.moving);
        let closing = Some(Closing { reason: self.close.reason, detail: self.close.detail.clone(), moving });
        pipe.send(tunnel_control(&pipe.id, Control { bare: true, closing, ..Control::default() }));
        true
    }

    pub fn give_up(&self, pipe: &mut Pipe) {
        pipe.send_close(&self.close);
    }
}

/// The close that a terminator asks for.
pub fn requested_close(closing: &Closing, id: &str) -> pb::TunnelClose {
    let detail = closing.detail[..closing.detail.floor_char_boundary(2048)].to_owned();
    let parting = Some(Parting { moving: closing.moving });
    pb::TunnelClose { tunnel_id: id.into(), reason: closing.reason, detail, parting }
}

/// Whether a caller behind Aether must answer a close with another, since it came from another workspace.
pub fn must_answer(close: &pb::TunnelClose, own_topic: &str, target: &str) -> bool {
    let from_gateway = close.parting.is_none() && GATEWAY_DETAILS.iter().any(|text| close.detail.starts_with(text));
    !from_gateway && topic::workspace(own_topic) != topic::workspace(target)
}
