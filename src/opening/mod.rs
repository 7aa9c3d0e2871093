//! Decodes a request's head or a tunnel's open, within limits on what that may grow to.

mod known_stamps;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use prost::Message;

pub use self::known_stamps::KnownStamps;
use crate::config::UNLIMITED_TIME;
use crate::failure::{Failure, FailureKind};
use crate::limits::MAX_HEAD_BYTES;
use crate::link::Opening;
use crate::policy::header_map::holds_stamp;
use crate::policy::headers::Stamps;
use crate::wire::{Direction, Frame, Kind, Malformed, ext, fields, headers, pb};

/// What an entry of a few bytes takes once it is decoded: its place in a list or a map, and an allocation or two.
const ENTRY_COST: usize = 160;
/// A head of up to this size is within every limit on the number and the sum of its fields.
const SMALL_HEAD: usize = 4 << 10;
/// Room for those of a direct call.
const STAMP_BYTES: usize = 512;

pub struct Decoded<M> {
    /// It keeps no buffer of the link alive.
    pub message: M,
    /// The memory that it takes.
    pub cost: usize,
}

/// The head keeps only the caller's own headers.
pub fn request(
    opening: &Opening,
    known: &KnownStamps,
) -> Result<(Decoded<pb::ProxyHttpRequest>, Arc<Stamps>), Failure> {
    let frame = &opening.frame;
    if frame.fields.len() > SMALL_HEAD {
        frame.check(Direction::Down)?;
    }
    let (own, stamped) = part_stamps(frame)?;
    let mut head: pb::ProxyHttpRequest = decode(Kind::HttpRequest, own.into())?;
    head.stamp.take_if(|_| !opening.is_stamped());
    let stamps = known.read(stamped, |stamped| {
        decode(Kind::HttpRequest, stamped).map(|stamped: pb::ProxyHttpRequest| Stamps::new(stamped.headers))
    })?;
    // Headers are slices of the frame. All else is a copy beside it.
    let map = || head.headers.iter().chain(stamps.entries());
    let in_map: usize = map().map(|entry| entry.key.len() + entry.value.len()).sum();
    let in_block = head.offer.as_ref().map_or(0, |offer| offer.headers.len());
    let entries = map().count() + scopes(head.authorization.as_ref(), head.stamp.as_ref());
    let cost = 2 * frame.fields.len() - in_map - in_block + entries * ENTRY_COST;
    Ok((Decoded { message: head, cost }, stamps))
}

/// The caller's own headers, from our block or else from the map.
pub fn callers_headers(head: &pb::ProxyHttpRequest) -> Result<HeaderMap, Malformed> {
    match &head.offer {
        Some(offer) => headers::from_block(&offer.headers),
        None => headers::from_map(&head.headers),
    }
}

/// A head's other fields, and the entries that the gateway has stamped on it.
fn part_stamps(frame: &Frame) -> Result<(Vec<u8>, Vec<u8>), Malformed> {
    let mut own = Vec::with_capacity(frame.fields.len());
    let mut stamped = Vec::with_capacity(STAMP_BYTES);
    for field in fields(&frame.fields) {
        let field = field?;
        let part = if holds_stamp(&field) { &mut stamped } else { &mut own };
        part.extend_from_slice(field.raw);
    }
    if stamped.len() > STAMP_BYTES {
        own.shrink_to_fit();
    }
    Ok((own, stamped))
}

pub fn tunnel(opening: &Opening) -> Result<Decoded<pb::TunnelOpen>, Failure> {
    if opening.frame.weight() > MAX_HEAD_BYTES {
        return Err(FailureKind::DecodeFailed.because("the tunnel's metadata is too large"));
    }
    let mut open: pb::TunnelOpen = decode(opening.frame.kind, Bytes::copy_from_slice(&opening.frame.fields))?;
    open.stamp.take_if(|_| !opening.is_stamped());
    // Only a WebSocket has a use for it.
    if open.protocol() != pb::tunnel_open::Protocol::Websocket {
        open.metadata = Default::default();
    }
    let entries = open.metadata.len() + scopes(open.authorization.as_ref(), open.stamp.as_ref());
    Ok(Decoded { message: open, cost: 2 * opening.frame.fields.len() + entries * ENTRY_COST })
}

fn decode<M: Message + Default>(kind: Kind, fields: Bytes) -> Result<M, Failure> {
    let frame = Frame { kind, fields, data: Bytes::new() };
    frame.check(Direction::Down)?;
    Ok(M::decode(frame.fields).map_err(Malformed::from)?)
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
