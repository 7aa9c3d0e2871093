//! Decodes a request's head or a tunnel's open, within limits on what that may grow to.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use crate::config::UNLIMITED_TIME;
use crate::failure::{Failure, FailureKind};
use crate::limits::MAX_HEAD_BYTES;
use crate::link::Opening;
use crate::wire::{Direction, Frame, Malformed, ext, pb};

/// What an entry of a few bytes takes once it is decoded: its place in a list or a map, and an allocation or two.
const ENTRY_COST: usize = 160;

pub struct Decoded<M> {
    /// It keeps no buffer of the link alive.
    pub message: M,
    /// The memory that it takes.
    pub cost: usize,
}

pub fn request(opening: &Opening) -> Result<Decoded<pb::ProxyHttpRequest>, Failure> {
    let mut head: pb::ProxyHttpRequest = decode(&opening.frame)?;
    head.stamp.take_if(|_| !opening.is_stamped());
    // Headers are slices of the frame. All else is a copy beside it.
    let in_map: usize = head.headers.iter().map(|entry| entry.key.len() + entry.value.len()).sum();
    let in_block = head.offer.as_ref().map_or(0, |offer| offer.headers.len());
    let entries = head.headers.len() + scopes(head.authorization.as_ref(), head.stamp.as_ref());
    let cost = 2 * opening.frame.fields.len() - in_map - in_block + entries * ENTRY_COST;
    Ok(Decoded { message: head, cost })
}

pub fn tunnel(opening: &Opening) -> Result<Decoded<pb::TunnelOpen>, Failure> {
    if opening.frame.weight() > MAX_HEAD_BYTES {
        return Err(FailureKind::DecodeFailed.because("the tunnel's metadata is too large"));
    }
    let mut open: pb::TunnelOpen = decode(&opening.frame)?;
    open.stamp.take_if(|_| !opening.is_stamped());
    // Only a WebSocket has a use for it.
    if open.protocol() != pb::tunnel_open::Protocol::Websocket {
        open.metadata = Default::default();
    }
    let entries = open.metadata.len() + scopes(open.authorization.as_ref(), open.stamp.as_ref());
    Ok(Decoded { message: open, cost: 2 * opening.frame.fields.len() + entries * ENTRY_COST })
}

fn decode<M: Message + Default>(frame: &Frame) -> Result<M, Failure> {
    frame.check(Direction::Down)?;
    Ok(M::decode(Bytes::copy_from_slice(&frame.fields)).map_err(Malformed::from)?)
}

fn scopes(authority: Option<&pb::AuthorizationContext>, stamp: Option<&ext::Stamp>) -> usize {
    let resolved = authority.and_then(|authority| authority.resolved.as_ref());
    let grant = stamp.and_then(|stamp| stamp.grant.as_ref());
    resolved.map_or(0, |resolved| resolved.workspace_scope.len())
        + grant.map_or(0, |grant| grant.proxy_path.len() + grant.tunnel_target.len())
}

/// A duration from a caller; 0 and less mean none. A year is as good as for ever, and cannot overflow a deadline.
pub fn millis(value: i64) -> Option<Duration> {
    (value > 0).then(|| Duration::from_millis(value.unsigned_abs()).min(UNLIMITED_TIME))
}

/// A size limit from a caller; 0 and less mean none.
pub fn byte_limit(value: i64) -> u64 {
    if value > 0 { value.unsigned_abs() } else { u64::MAX }
}
