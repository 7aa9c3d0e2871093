//! The payloads that a sandbox can be allowed to send, and where each keeps what the relay judges.

use super::shape::{self, Shape};
use crate::wire::{Direction, Kind, request_id_field};

#[derive(Debug)]
pub struct Op {
    /// As in `relay.allowed_ops`.
    pub name: &'static str,
    /// Its number in the upstream envelope.
    pub payload: u32,
    pub shape: Shape,
    pub target: Option<u32>,
    pub authorization: Option<u32>,
    pub depth: Option<u32>,
    /// Only for an op that is answered by a single frame.
    pub reply: Option<Reply>,
}

/// A reply's number in the downstream envelope, and the numbers of its fields.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Reply {
    pub payload: u32,
    pub id: u32,
    pub error: Option<u32>,
}

pub const KV: Kind = Kind::Other(4);
pub const PROGRESS: Kind = Kind::Other(14);

const fn op(name: &'static str, payload: u32, shape: Shape) -> Op {
    Op { name, payload, shape, target: None, authorization: None, depth: None, reply: None }
}

const fn reply(payload: u32, id: u32, error: Option<u32>) -> Option<Reply> {
    Some(Reply { payload, id, error })
}

pub static OPS: [Op; 14] = [
    Op { target: Some(1), authorization: Some(4), ..op("SendMessage", 2, shape::SEND_MESSAGE) },
    op("SwitchWorkspace", 3, shape::SWITCH_WORKSPACE),
    Op { authorization: Some(9), reply: reply(5, 5, None), ..op("KVOperation", 4, shape::KV_OPERATION) },
    Op { reply: reply(8, 6, Some(4)), ..op("CheckpointOperation", 6, shape::CHECKPOINT_OPERATION) },
    Op { reply: reply(11, 6, Some(2)), ..op("TaskQuery", 9, shape::TASK_QUERY) },
    Op { reply: reply(12, 5, Some(3)), ..op("TaskOp", 10, shape::TASK_OPERATION) },
    Op { target: Some(6), ..op("ProgressReport", 14, shape::PROGRESS_REPORT) },
    Op { target: Some(2), authorization: Some(8), depth: Some(16), ..op("ProxyHttpRequest", 20, shape::HTTP_REQUEST) },
    op("ProxyHttpBodyChunk", 21, shape::ONLY_AN_ID),
    Op { target: Some(2), authorization: Some(6), depth: Some(11), ..op("TunnelOpen", 22, shape::TUNNEL_OPEN) },
    op("TunnelData", 23, shape::ONLY_AN_ID),
    op("TunnelClose", 24, shape::TUNNEL_CLOSE),
    op("ProxyHttpResponse", 25, shape::HTTP_RESPONSE),
    op("TunnelAck", 26, shape::ONLY_AN_ID),
];

impl Op {
    pub fn of(kind: Kind) -> Option<&'static Self> {
        OPS.iter().find(|op| Some(op.payload) == kind.number(Direction::Up))
    }
}

impl Reply {
    /// The reply that a downstream frame of this kind is.
    pub fn of(kind: Kind) -> Option<Self> {
        OPS.iter().filter_map(|op| op.reply).find(|reply| kind == Kind::Other(reply.payload))
    }
}

/// The field that holds an upstream payload's id, whether or not the payload can be allowed.
pub fn id_field(kind: Kind) -> Option<u32> {
    match kind {
        Kind::Other(payload) => request_id_field(payload),
        _ => kind.is_exchange().then_some(1),
    }
}
