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
}

impl Field<'_> {
    /// The value of a varint field.
    pub fn varint(&self) -> Option<u64> {
        let mut rest = self.raw;
        decode_key(&mut rest).ok().filter(|(_, wire_type)| *wire_type == WireType::Varint)?;
        decode_varint(&mut rest).ok()
    }

    pub fn wire_type(&self) -> WireType {
        WireType::try_from(u64::from(self.raw[0] & 7)).unwrap_or(WireType::Varint)
    }

    /// Whether its key, and its length or value, take no more bytes than they need.
    pub fn is_shortest(&self) -> bool {
        let after_key = match (self.content, self.wire_type()) {
            (Some(content), _) => encoded_len_varint(content.len() as u64) + content.len(),
            (_, WireType::ThirtyTwoBit) => 4,
            (_, WireType::SixtyFourBit) => 8,
            _ => encoded_len_varint(self.varint().unwrap_or_default()),
        };
        self.raw.len() == key_len(self.number) + after_key
    }
}

/// The fields of one message, in order. The first error ends it.
pub fn fields(mut rest: &[u8]) -> impl Iterator<Item = Result<Field<'_>, Malformed>> {
    std::iter::from_fn(move || {
        if let Some(field) = short_field(rest) {
            rest = &rest[field.raw.len()..];
            return Some(Ok(field));
        }
        (!rest.is_empty()).then(|| {
            let field = first_field(rest);
            rest = field.as_ref().map_or(&[], |field| &rest[field.raw.len()..]);
            field
        })
    })
}

/// The usual field, whose key and length take one byte each.
fn short_field(message: &[u8]) -> Option<Field<'_>> {
    let [key @ 8..0x80, length @ ..0x80, ..] = *message else { return None };
    let raw = message.get(..2 + usize::from(length)).filter(|_| key & 7 == WireType::LengthDelimited as u8)?;
    Some(Field { number: (key >> 3).into(), raw, content: Some(&raw[2..]) })
}

/// The first copy of a field. A checked frame has no other.
pub fn find(message: &[u8], number: u32) -> Option<Field<'_>> {
    fields(message).flatten().find(|field| field.number == number)
}

fn first_field(message: &[u8]) -> Result<Field<'_>, Malformed> {
    let mut rest = message;
    let (number, wire_type) = decode_key(&mut rest)?;
    let length = match wire_type {
        WireType::Varint => decode_varint(&mut rest).map(|_| 0)?,
        WireType::ThirtyTwoBit => 4,
        WireType::SixtyFourBit => 8,
        WireType::LengthDelimited => usize::try_from(decode_varint(&mut rest)?).unwrap_or(usize::MAX),
        WireType::StartGroup | WireType::EndGroup => return Err(Malformed(format!("field {number} is a group"))),
    };
    let (content, after) =
        rest.split_at_checked(length).ok_or_else(|| Malformed(format!("field {number} is cut short")))?;
    let content = (wire_type == WireType::LengthDelimited).then_some(content);
    Ok(Field { number, raw: &message[..message.len() - after.len()], content })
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
