//! Lets Python's gRPC in. On a unix socket it sends the path, percent-encoded, as `:authority`, and h2 resets a
//! stream with such a host before any handler runs.
//!
//! The relay has no use for the value, so it is overwritten on its way in. Its length stays, and with it every frame
//! length and HPACK table size. Python sends it as a plain literal; other clients send a valid name and need no help.

use std::io;

use bytes::BytesMut;
use tokio_util::codec::{Decoder, FramedRead};
use tokio_util::io::StreamReader;

use crate::net::Io;

const PREFACE: usize = 24;
const FRAME_HEAD: usize = 9;
const HEADERS: u8 = 1;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;
/// A larger frame of headers is not collected, and passes as it is.
const MAX_HEADERS: usize = 16 << 10;
/// Of `:authority` in HPACK's static table.
const AUTHORITY_INDEX: usize = 1;

pub fn mend(connection: impl Io) -> impl Io {
    let (reader, writer) = tokio::io::split(connection);
    tokio::io::join(StreamReader::new(FramedRead::new(reader, Mender::new())), writer)
}

/// Cuts a client's bytes into pieces that are ready for h2.
pub struct Mender {
    /// How many bytes may pass before the next frame starts.
    passing: usize,
}

impl Mender {
    pub fn new() -> Self {
        Self { passing: PREFACE }
    }
}

impl Decoder for Mender {
    type Item = BytesMut;
    type Error = io::Error;

    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<BytesMut>> {
        if self.passing == 0 {
            let Some(&[high, middle, low, kind, flags, ..]) = input.first_chunk::<FRAME_HEAD>() else {
                return Ok(None);
            };
            let length = u32::from_be_bytes([0, high, middle, low]) as usize;
            if kind == HEADERS && length <= MAX_HEADERS {
                let Some(payload) = input.get_mut(FRAME_HEAD..FRAME_HEAD + length) else { return Ok(None) };
                let skipped = usize::from(flags & PADDED != 0) + 5 * usize::from(flags & PRIORITY != 0);
                if let Some(value) = payload.get_mut(skipped..).and_then(plain_authority) {
                    value.fill(b'x');
                }
            }
            self.passing = FRAME_HEAD + length;
        }
        let piece = input.split_to(self.passing.min(input.len()));
        self.passing -= piece.len();
        Ok(Some(piece).filter(|piece| !piece.is_empty()))
    }
}

/// The value of `:authority` in a block of headers (RFC 7541, section 6), if it is written out without Huffman coding.
fn plain_authority(mut block: &mut [u8]) -> Option<&mut [u8]> {
    loop {
        let (prefix_bits, is_literal) = match *block.first()? {
            0x80.. => (7, false),
            0x40.. => (6, true),
            0x20.. => (5, false),
            _ => (4, true),
        };
        let index = integer(&mut block, prefix_bits)?;
        if is_literal {
            let is_authority = match index {
                0 => string(&mut block)?.is_some_and(|name| name == b":authority"),
                _ => index == AUTHORITY_INDEX,
            };
            let value = string(&mut block)?;
            if is_authority {
                return value;
            }
        }
    }
}

/// Takes a string off `block`. The inner `None` is one in Huffman coding.
fn string<'a>(block: &mut &'a mut [u8]) -> Option<Option<&'a mut [u8]>> {
    let is_plain = *block.first()? < 0x80;
    let length = integer(block, 7)?;
    Some(Some(block.split_off_mut(..length)?).filter(|_| is_plain))
}

fn integer(block: &mut &mut [u8], prefix_bits: u32) -> Option<usize> {
    let full = (1 << prefix_bits) - 1;
    let mut value = usize::from(*block.split_off_first_mut()?) & full;
    if value < full {
        return Some(value);
    }
    for shift in [0, 7, 14] {
        let byte = *block.split_off_first_mut()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::relay::witness::{http2_frames, mended};

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], payload].concat()
    }

    #[test]
    fn only_the_authority_is_overwritten_however_it_is_written_or_cut() {
        let frames = |value: &[u8; 4], long: u8| {
            let by_name = [b"\x3f\xe1\x1f\x83\x40\x05:path\x02/%\x40\x0a:authority\x04", &value[..]].concat();
            let padded = [b"\x02\0\0\0\0\x10\x41\x04", &value[..], b"\0\0"].concat();
            let unindexed = [&b"\x04\x81\x63\x01\x7f\x01"[..], &[long; 128]].concat();
            let untouched = [frame(0, 0, b"\x41\x04a%2F"), frame(HEADERS, 4, b"\x41\x84a%2F")].concat();
            let headers = [(4, by_name), (PADDED | PRIORITY, padded), (4, unindexed)];
            [untouched, headers.iter().flat_map(|(flags, block)| frame(HEADERS, *flags, block)).collect()].concat()
        };
        for cut in [1, 7, 1000] {
            assert_eq!(mended(&frames(b"a%2F", b'%'), cut), frames(b"xxxx", b'x'));
        }
    }

    proptest! {
        #![proptest_config(crate::flow::seeded(500))]

        #[test]
        fn any_frames_keep_their_length_and_are_mended_alike_at_any_cut(
            frames in prop::collection::vec((0..3u8, any::<u8>(), prop::collection::vec(
                prop_oneof![any::<u8>(), 0..4u8, Just(0x41)], 0..40)), 0..5),
        ) {
            let input: Vec<u8> = frames.iter().flat_map(|(kind, flags, payload)| frame(*kind, *flags, payload)).collect();
            http2_frames(&input);
        }
    }
}
