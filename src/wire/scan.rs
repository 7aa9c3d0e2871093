//! Reads and writes protobuf one field at a time, so that fields we do not know survive.

use bytes::BufMut;
use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint, encoded_len_varint, key_len};

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("malformed frame: {0}")]
pub struct Malformed(pub String);

impl From<prost::DecodeError> for Malformed {
    fn from(error: prost::DecodeError) -> Self {
        Self(error.to_string())
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Field<'a> {
    pub number: u32,
    /// The field with its key, as it was written.
    pub raw: &'a [u8],
    /// The content of a length-delimited field.
    pub content: Option<&'a [u8]>,
    /// Whether its key, and its length or value, take no more bytes than they need.
    pub is_shortest: bool,
}

impl Field<'_> {
    /// The value of a varint field.
    pub fn varint(&self) -> Option<u64> {
        let key_length = self.raw.iter().position(|byte| *byte < 0x80)? + 1;
        decode_varint(&mut &self.raw[key_length..]).ok().filter(|_| self.wire_type() == WireType::Varint)
    }

    pub fn wire_type(&self) -> WireType {
        WireType::try_from(u64::from(self.raw[0] & 7)).unwrap_or(WireType::Varint)
    }
}

/// The fields of one message, in order. The first error ends it.
pub fn fields(message: &[u8]) -> impl Iterator<Item = Result<Field<'_>, Malformed>> {
    Fields { rest: message }
}

struct Fields<'a> {
    rest: &'a [u8],
}

impl<'a> Iterator for Fields<'a> {
    type Item = Result<Field<'a>, Malformed>;

    // A frame is scanned several times at each stop, and a call for each field would cost more than the field.
    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        let message = std::mem::take(&mut self.rest);
        let field = match usual_field(message) {
            Some(field) => field,
            None => match any_field(message) {
                Ok(field) => field,
                Err(malformed) => return Some(Err(malformed)),
            },
        };
        self.rest = &message[field.raw.len()..];
        Some(Ok(field))
    }
}

/// The first copy of a field. A checked frame has no other.
pub fn find(message: &[u8], number: u32) -> Option<Field<'_>> {
    fields(message).map_while(Result::ok).find(|field| field.number == number)
}

/// A number or a run of bytes, written in the shortest way, and with a key of one or two bytes.
#[inline(always)]
fn usual_field(message: &[u8]) -> Option<Field<'_>> {
    const NUMBER: usize = WireType::Varint as usize;
    const RUN: usize = WireType::LengthDelimited as usize;
    let (key, rest) = small_number(message).filter(|(key, _)| *key >= 8)?;
    let (content, after) = match key & 7 {
        RUN => {
            let (length, rest) = small_number(rest)?;
            let (content, after) = rest.split_at_checked(length)?;
            (Some(content), after)
        }
        NUMBER => {
            // Only a tenth byte could overflow.
            let last =
                rest.iter().take(9).position(|byte| *byte < 0x80).filter(|last| *last == 0 || rest[*last] > 0)?;
            (None, &rest[last + 1..])
        }
        _ => return None,
    };
    Some(Field { number: key as u32 >> 3, raw: &message[..message.len() - after.len()], content, is_shortest: true })
}

/// A varint of one or two bytes that is not padded, and what follows it.
#[inline(always)]
fn small_number(bytes: &[u8]) -> Option<(usize, &[u8])> {
    match bytes {
        [low @ ..0x80, rest @ ..] => Some((usize::from(*low), rest)),
        [low, high @ 1..0x80, rest @ ..] => Some((usize::from(low & 0x7f) | usize::from(*high) << 7, rest)),
        _ => None,
    }
}

#[cold]
fn any_field(message: &[u8]) -> Result<Field<'_>, Malformed> {
    let mut rest = message;
    let (number, wire_type) = decode_key(&mut rest)?;
    let (varint_length, length) = match wire_type {
        WireType::Varint => (encoded_len_varint(decode_varint(&mut rest)?), 0),
        WireType::ThirtyTwoBit => (0, 4),
        WireType::SixtyFourBit => (0, 8),
        WireType::LengthDelimited => {
            let length = decode_varint(&mut rest)?;
            (encoded_len_varint(length), usize::try_from(length).unwrap_or(usize::MAX))
        }
        WireType::StartGroup | WireType::EndGroup => return Err(Malformed(format!("field {number} is a group"))),
    };
    let is_shortest = message.len() - rest.len() == key_len(number) + varint_length;
    let (content, after) =
        rest.split_at_checked(length).ok_or_else(|| Malformed(format!("field {number} is cut short")))?;
    let content = (wire_type == WireType::LengthDelimited).then_some(content);
    Ok(Field { number, raw: &message[..message.len() - after.len()], content, is_shortest })
}

/// Writes the key and length of a length-delimited field.
pub fn put_prefix(out: &mut impl BufMut, number: u32, length: usize) {
    encode_key(number, WireType::LengthDelimited, out);
    encode_varint(length as u64, out);
}

pub fn put_bytes(out: &mut impl BufMut, number: u32, content: &[u8]) {
    put_prefix(out, number, content.len());
    out.put_slice(content);
}

pub fn put_varint(out: &mut impl BufMut, number: u32, value: u64) {
    encode_key(number, WireType::Varint, out);
    encode_varint(value, out);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::flow::seeded(5000))]

        #[test]
        fn the_quick_way_reads_a_field_as_prost_does(
            start in prop::collection::vec(prop_oneof![0..20u8, 0x80..0x94u8, any::<u8>()], 0..12),
            filler in prop_oneof![Just(0u8), Just(1), Just(0xff)],
            length in 0..600usize,
        ) {
            let message = [start, vec![filler; length]].concat();
            if let Some(quick) = usual_field(&message) {
                let parts = |field: Field<'_>| (field.number, field.raw.len(), field.content.map(<[u8]>::len), field.is_shortest);
                prop_assert_eq!(Ok(parts(quick)), any_field(&message).map(parts));
            }
        }
    }
}
