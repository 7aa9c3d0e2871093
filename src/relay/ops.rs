//! The payloads that a sandbox can be allowed to send, and where each keeps what the relay judges.

use crate::wire::field::{
    checkpoint_response, downstream_message as down, kv_operation, kv_response, progress_report, proxy_http_request,
    send_message, task_operation_response, task_query_response, tunnel_open, upstream_message as up,
};
use crate::wire::{Direction, ID, Kind, request_id_field};

#[derive(Debug)]
pub struct Op {
    /// As in `relay.allowed_ops`.
    pub name: &'static str,
    /// Its number in the upstream envelope.
    pub payload: u32,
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

pub const KV: Kind = Kind::Other(up::KV_OP);
pub const PROGRESS: Kind = Kind::Other(up::PROGRESS);

const fn op(name: &'static str, payload: u32) -> Op {
    Op { name, payload, target: None, authorization: None, depth: None, reply: None }
}

const fn reply(payload: u32, id: u32, error: Option<u32>) -> Option<Reply> {
    Some(Reply { payload, id, error })
}

pub static OPS: [Op; 14] = [
    Op {
        target: Some(send_message::TARGET_TOPIC),
        authorization: Some(send_message::AUTHORIZATION),
        ..op("SendMessage", up::SEND)
    },
    op("SwitchWorkspace", up::SWITCH_WORKSPACE),
    Op {
        authorization: Some(kv_operation::AUTHORIZATION),
        reply: reply(down::KV, kv_response::REQUEST_ID, None),
        ..op("KVOperation", up::KV_OP)
    },
    Op {
        reply: reply(down::CHECKPOINT, checkpoint_response::REQUEST_ID, Some(checkpoint_response::ERROR)),
        ..op("CheckpointOperation", up::CHECKPOINT_OP)
    },
    Op {
        reply: reply(down::TASK_QUERY, task_query_response::REQUEST_ID, Some(task_query_response::ERROR)),
        ..op("TaskQuery", up::TASK_QUERY)
    },
    Op {
        reply: reply(down::TASK_OP, task_operation_response::REQUEST_ID, Some(task_operation_response::ERROR)),
        ..op("TaskOp", up::TASK_OP)
    },
    Op { target: Some(progress_report::RECIPIENT), ..op("ProgressReport", up::PROGRESS) },
    Op {
        target: Some(proxy_http_request::TARGET_TOPIC),
        authorization: Some(proxy_http_request::AUTHORIZATION),
        depth: Some(proxy_http_request::PROXY_CHAIN_DEPTH),
        ..op("ProxyHttpRequest", up::PROXY_HTTP_REQUEST)
    },
    op("ProxyHttpBodyChunk", up::PROXY_HTTP_BODY_CHUNK),
    Op {
        target: Some(tunnel_open::TARGET_TOPIC),
        authorization: Some(tunnel_open::AUTHORIZATION),
        depth: Some(tunnel_open::PROXY_CHAIN_DEPTH),
        ..op("TunnelOpen", up::TUNNEL_OPEN)
    },
    op("TunnelData", up::TUNNEL_DATA),
    op("TunnelClose", up::TUNNEL_CLOSE),
    op("ProxyHttpResponse", up::PROXY_HTTP_RESPONSE),
    op("TunnelAck", up::TUNNEL_ACK),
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
        _ => kind.is_exchange().then_some(ID),
    }
}
