//! Frames written field by field, for tests and for fuzzing.

#![cfg_attr(not(test), allow(dead_code))]

use super::{Frame, Kind, put_bytes, put_varint};

pub fn text(number: u32, content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut out = Vec::new();
    put_bytes(&mut out, number, content.as_ref());
    out
}

pub fn number(field: u32, value: u64) -> Vec<u8> {
    let mut out = Vec::new();
    put_varint(&mut out, field, value);
    out
}

pub fn frame(kind: Kind, fields: &[Vec<u8>]) -> Frame {
    Frame { kind, fields: fields.concat().into(), data: Default::default() }
}
