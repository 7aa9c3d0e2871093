//! WebSocket messages in a tunnel's byte stream: each is a 4-byte big-endian length, then that many bytes.

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::failure::{Failure, FailureKind};

pub const MAX_RECORD: usize = 16 << 20;

/// What goes before a payload of `length` bytes. With `tag`, the record's body starts with that byte.
pub fn prefix(tag: Option<u8>, length: usize) -> BytesMut {
    let mut prefix = BytesMut::new();
    prefix.put_u32((length + usize::from(tag.is_some())) as u32);
    prefix.extend(tag);
    prefix
}

pub fn encode(tag: Option<u8>, payload: &[u8]) -> Bytes {
    [&prefix(tag, payload.len()), payload].concat().into()
}

/// Cuts a byte stream into records, which may span or share frames.
#[derive(Default)]
pub struct Records(BytesMut);

impl Records {
    pub fn push(&mut self, data: &[u8]) {
        self.0.put_slice(data);
    }

    /// The bytes of a record that is not whole yet.
    pub fn pending(&self) -> usize {
        self.0.len()
    }

    pub fn pop(&mut self) -> Result<Option<Bytes>, Failure> {
        let Some(length) = self.0.first_chunk().map(|prefix| u32::from_be_bytes(*prefix) as usize) else {
            return Ok(None);
        };
        if length > MAX_RECORD {
            return Err(FailureKind::DecodeFailed
                .because(format!("a WebSocket message of {length} bytes is over the limit of {MAX_RECORD}")));
        }
        if self.0.len() < 4 + length {
            return Ok(None);
        }
        self.0.advance(4);
        let record = self.0.split_to(length).freeze();
        if self.0.len() <= length {
            // Lets go of the buffer, which the start of the next record should not keep alive.
            self.0 = BytesMut::from(&self.0[..]);
        }
        Ok(Some(record))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::flow::seeded(200))]

        #[test]
        fn records_survive_any_cut(messages: Vec<Vec<u8>>, cut in 1..50usize) {
            let stream: Vec<u8> = messages.iter().flat_map(|message| encode(None, message)).collect();
            let (mut records, mut found) = (Records::default(), Vec::new());
            for piece in stream.chunks(cut) {
                records.push(piece);
                found.extend(std::iter::from_fn(|| records.pop().unwrap()));
            }
            prop_assert_eq!(records.pending(), 0);
            prop_assert_eq!(found, messages);
        }
    }
}
