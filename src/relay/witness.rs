//! What must hold of the relay's parsers for any input. Property tests and fuzz targets both call it.

use std::sync::{Arc, LazyLock};

use bytes::{Bytes, BytesMut};
use prost::Message;
use tokio_util::codec::Decoder;

use super::judge::judge;
use super::ops::OPS;
use super::pseudo_header::Mender;
use crate::config::{self, Purpose, Relay as Rules};
use crate::wire::authority::on_behalf;
use crate::wire::{Direction, Frame, Kind, pb};

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// Its last brace is left open, for more keys.
pub const CLAMP: &str = "target_topic_clamp: {allowed_targets: ['sv.a.*', 'sv::home::one']";

/// `keys` go into the relay section. Every op is allowed.
pub fn rules(keys: &str) -> Arc<Rules> {
    let ops: Vec<_> = OPS.iter().map(|op| op.name).collect();
    let file = format!(
        "gateway: {{address: 'localhost:1'}}\nservice: {{implementation: a, specifier: b}}\n\
         relay: {{enabled: true, listen: 'unix:///s', allowed_ops: {ops:?}, {keys}}}"
    );
    config::parse(&file, &|_| None, Purpose::Run).config.unwrap().relay.unwrap()
}

/// Whatever the judge passes, a full protobuf reader finds readable and within the rules.
pub fn envelope(input: &[u8]) {
    static RULES: LazyLock<Arc<Rules>> =
        LazyLock::new(|| rules(&format!("{CLAMP}, mode: rewrite_first_match}}, allow_on_behalf_of: false")));
    let Ok(frame) = Frame::parse(&Bytes::copy_from_slice(input), Direction::Up) else { return };
    let sent = match judge(&frame, &RULES, 5) {
        Ok(sent) => sent,
        Err(refusal) => return assert!(refusal.answer(&frame).all(|answer| answer.weight() < 4096)),
    };
    assert_eq!(judge(&sent, &RULES, 5).as_ref(), Ok(&sent), "a second relay would change it");
    let seen = match sent.kind {
        Kind::Message => read(&sent).map(|it: pb::SendMessage| (it.target_topic, it.authorization, u32::MAX, None)),
        Kind::TunnelOpen => {
            read(&sent).map(|it: pb::TunnelOpen| (it.target_topic, it.authorization, it.proxy_chain_depth, it.stamp))
        }
        Kind::HttpRequest => read(&sent).map(|it: pb::ProxyHttpRequest| {
            assert!(it.headers.iter().all(|it| str::from_utf8(&it.key).and(str::from_utf8(&it.value)).is_ok()));
            (it.target_topic, it.authorization, it.proxy_chain_depth, it.stamp)
        }),
        _ => None,
    };
    let Some((target, authorization, depth, stamp)) = seen else { return };
    assert!(RULES.allowed_targets.matches(&target) && depth > 5 && stamp.is_none());
    assert_eq!(on_behalf(authorization.as_ref()), Ok(None));
    assert!(authorization.is_none_or(|context| context.resolved.is_none()));
}

fn read<M: Message + Default>(frame: &Frame) -> Option<M> {
    Some(frame.decode().expect("whatever passes can be decoded"))
}

/// What h2 gets of a client's `frames` when they arrive `cut` bytes at a time, and then what is still held back.
pub fn mended(frames: &[u8], cut: usize) -> Vec<u8> {
    let (mut mender, mut input, mut output) = (Mender::new(), BytesMut::new(), Vec::new());
    for piece in [PREFACE, frames].concat().chunks(cut) {
        input.extend(piece);
        output.extend(std::iter::from_fn(|| mender.decode(&mut input).unwrap()).flatten());
    }
    [&output[PREFACE.len()..], &input].concat()
}

/// Frames keep their length, and are mended alike however they are cut.
pub fn http2_frames(input: &[u8]) {
    let output = mended(input, 1 << 20);
    assert!([1, 7].iter().all(|cut| mended(input, *cut) == output));
    assert_eq!(output.len(), input.len());
    assert!(output.iter().zip(input).all(|(new, old)| new == old || *new == b'x'));
}
