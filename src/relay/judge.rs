//! Decides whether a sandbox's frame may go to the gateway, and in what form. No I/O.
//!
//! Fields are passed on as they were written, so that those of a newer SDK survive. That is safe only if the gateway
//! reads what was judged, so a frame that two readers could take differently is refused.

use bytes::BufMut;
use prost::Message;

use super::ops::{self, Op};
use super::refusal::{Code, Refusal};
use crate::config::Relay as Rules;
use crate::link::MAX_FRAME_WEIGHT;
use crate::wire::authority::on_behalf;
use crate::wire::field::{authorization_context, kv_operation};
use crate::wire::{
    ACCESS_RECEIPT, Direction, Frame, Kind, MAX_ID, Malformed, STAMP, fields, pb, put_bytes, put_varint,
};

/// Leaves room for the id that the relay mints.
const MAX_WEIGHT: usize = MAX_FRAME_WEIGHT - MAX_ID;

/// A value of `KVOperation.op`.
const KV_PURGE_IDENTITY: u64 = 11;

/// The frame to forward, still under the sandbox's own id. `served_depth` is that of the deepest inbound work.
pub fn judge(frame: &Frame, rules: &Rules, served_depth: u32) -> Result<Frame, Refusal> {
    let op = allowed(frame.kind, rules)?;
    frame.check(Direction::Up)?;
    if frame.kind == ops::KV && frame.number(kv_operation::OP) == KV_PURGE_IDENTITY && !rules.allow_kv_purge {
        return Err(Code::OpDenied.because("a KV purge is not allowed (relay.allow_kv_purge)"));
    }
    let mut replaced = Vec::new();
    let mut written = Vec::new();
    if let Some(field) = op.target {
        put_bytes(&mut written, field, clamp(frame.kind, frame.text(field), rules)?.as_bytes());
        replaced.push(field);
    }
    if let Some(field) = op.authorization
        && let Some(claimed) = frame.field(field).and_then(|field| field.content)
    {
        put_bytes(&mut written, field, &authorization(claimed, rules)?);
        replaced.push(field);
    }
    if let Some(field) = op.depth {
        put_varint(&mut written, field, frame.number(field).max(served_depth.saturating_add(1).into()));
        replaced.extend([field, STAMP]);
        replaced.extend((frame.kind == Kind::HttpRequest).then_some(ACCESS_RECEIPT));
    }
    let frame = if replaced.is_empty() { frame.clone() } else { frame.rewrite(&replaced, |out| out.extend(written)) };
    if frame.weight() > MAX_WEIGHT {
        let reason = format!("a frame of {} bytes is over the limit of {MAX_WEIGHT}", frame.weight());
        return Err(Code::TooLarge.because(reason));
    }
    Ok(frame)
}

fn allowed(kind: Kind, rules: &Rules) -> Result<&'static Op, Refusal> {
    let name = match (Op::of(kind), kind) {
        (Some(op), _) if rules.allowed_ops.contains(&op.name) => return Ok(op),
        (Some(op), _) => op.name.into(),
        (None, Kind::Other(payload)) => format!("<unknown> (payload {payload})"),
        (None, _) => return Err(Code::DoubleInit.because("InitConnection was sent already")),
    };
    let mut allowed = [&["InitConnection"], &rules.allowed_ops[..]].concat();
    allowed.sort_unstable();
    Err(Code::OpDenied.because(format!("op {name} is not in relay.allowed_ops: {}", allowed.join(", "))))
}

/// The target to send to.
fn clamp<'a>(kind: Kind, target: &'a str, rules: &'a Rules) -> Result<&'a str, Refusal> {
    let target = target.trim();
    let is_unclamped = !kind.is_exchange() && rules.allowed_targets.is_empty();
    // A report without a recipient goes to the sidecar's own workspace, and so names no target.
    if is_unclamped || (kind == ops::PROGRESS && target.is_empty()) || rules.allowed_targets.matches(target) {
        return Ok(target);
    }
    if target.is_empty() {
        return Err(Code::TargetDenied.because("the target is blank"));
    }
    rules.rewrite_to.as_deref().ok_or_else(|| {
        let target = &target[..target.floor_char_boundary(600)];
        Code::TargetDenied.because(format!("target {target:?} is not in relay.target_topic_clamp.allowed_targets"))
    })
}

/// The authorization context to forward.
fn authorization(claimed: &[u8], rules: &Rules) -> Result<Vec<u8>, Refusal> {
    let mut kept = Vec::with_capacity(claimed.len());
    // Only a gateway may write what a grant resolves to.
    for field in fields(claimed).flatten().filter(|field| field.number != authorization_context::RESOLVED) {
        kept.put_slice(field.raw);
    }
    let context = pb::AuthorizationContext::decode(&kept[..]).map_err(Malformed::from)?;
    if !rules.allow_on_behalf_of && on_behalf(Some(&context)) != Ok(None) {
        return Err(Code::AuthorityDenied.because("only direct calls are allowed (relay.allow_on_behalf_of)"));
    }
    Ok(kept)
}
