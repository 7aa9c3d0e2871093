//! WebSocket messages in a tunnel's byte stream: each is a 4-byte big-endian length, then that many bytes.

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::failure::{Failure, FailureKind};

pub const MAX_RECORD: usize = 16 << 20;

/// With `tag`, the record's body starts with that byte.
pub fn encode(tag: Option<u8>, payload: &[u8]) -> Bytes {
    let length = payload.len() + usize::from(tag.is_some());
    let mut record = BytesMut::with_capacity(4 + length);
    record.put_u32(length as u32);
    record.extend(tag);
    record.put_slice(payload);
    record.freeze()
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
        if self.0.is_empty() {
            // Lets go of the buffer, which an idle tunnel should not hold.
            self.0 = BytesMut::new();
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
