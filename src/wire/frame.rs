//! One envelope, opened just far enough to be routed.

use std::fmt::Display;

use bytes::{BufMut, Bytes};
use prost::Message;
use prost::encoding::{encoded_len_varint, key_len};

use super::field::{self, downstream_message as down, upstream_message as up};
use super::scan::{Field, Malformed, fields, find, put_bytes, put_prefix};
use super::shape::{self, Shape};
use super::{ID, pb};

/// A frame may keep this much more alive than it weighs, or a sixteenth of its bulk.
pub const SLACK: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// From a client to its gateway.
    Up,
    Down,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// `InitConnection` going up, `ConnectionAck` going down.
    Handshake,
    /// `SendMessage` going up, `IncomingMessage` going down.
    Message,
    Signal,
    Error,
    HttpRequest,
    HttpResponse,
    HttpChunk,
    TunnelOpen,
    TunnelData,
    TunnelAck,
    TunnelClose,
    /// Any other payload, by its number in the envelope.
    Other(u32),
}

/// For a kind that does not travel in one of the directions.
const NONE: u32 = 0;
/// Each kind's number in the upstream and the downstream envelope.
const NUMBERS: [(Kind, u32, u32); 11] = [
    (Kind::HttpRequest, up::PROXY_HTTP_REQUEST, down::PROXY_HTTP_REQUEST),
    (Kind::HttpResponse, up::PROXY_HTTP_RESPONSE, down::PROXY_HTTP_RESPONSE),
    (Kind::HttpChunk, up::PROXY_HTTP_BODY_CHUNK, down::PROXY_HTTP_BODY_CHUNK),
    (Kind::TunnelData, up::TUNNEL_DATA, down::TUNNEL_DATA),
    (Kind::TunnelAck, up::TUNNEL_ACK, down::TUNNEL_ACK),
    (Kind::TunnelOpen, up::TUNNEL_OPEN, NONE),
    (Kind::TunnelClose, up::TUNNEL_CLOSE, down::TUNNEL_CLOSE),
    (Kind::Message, up::SEND, down::MSG),
    (Kind::Handshake, up::INIT, down::CONNECTION_ACK),
    (Kind::Signal, NONE, down::SIGNAL),
    (Kind::Error, NONE, down::ERROR),
];

impl Direction {
    fn pick(self, up: u32, down: u32) -> u32 {
        if self == Self::Up { up } else { down }
    }
}

impl Kind {
    pub fn from_number(number: u32, direction: Direction) -> Self {
        NUMBERS
            .iter()
            .find(|(_, up, down)| direction.pick(*up, *down) == number)
            .map_or(Self::Other(number), |row| row.0)
    }

    /// `None` for a kind that never travels in that direction.
    pub fn number(self, direction: Direction) -> Option<u32> {
        match self {
            Self::Other(number) => Some(number),
            _ => NUMBERS.iter().find(|row| row.0 == self).map(|(_, up, down)| direction.pick(*up, *down)),
        }
        .filter(|number| *number != NONE)
    }

    /// Whether it belongs to a request or a tunnel, whose id is then in the field [`ID`].
    pub fn is_exchange(self) -> bool {
        !matches!(self, Self::Handshake | Self::Message | Self::Signal | Self::Error | Self::Other(_))
    }

    pub(super) fn shape(self, direction: Direction) -> Shape {
        match (self, direction) {
            // It travels down inside tunnel data.
            (Self::TunnelOpen, _) => field::tunnel_open::SHAPE,
            (_, Direction::Up) => shape::nested(up::SHAPE, self.number(direction).unwrap_or(NONE)),
            (_, Direction::Down) => shape::nested(down::SHAPE, self.number(direction).unwrap_or(NONE)),
        }
    }

    fn data_field(self) -> Option<u32> {
        match self {
            Self::HttpRequest => Some(field::proxy_http_request::BODY),
            Self::HttpResponse => Some(field::proxy_http_response::BODY),
            Self::HttpChunk => Some(field::proxy_http_body_chunk::DATA),
            Self::TunnelData => Some(field::tunnel_data::DATA),
            Self::Message => Some(field::send_message::PAYLOAD),
            _ => None,
        }
    }
}

/// A payload with its bulk set apart, so that the rest can be rewritten without copying it.
#[derive(Debug, Clone, PartialEq)]
pub struct Frame {
    pub kind: Kind,
    /// Every field but the bulk one, still encoded.
    pub fields: Bytes,
    /// The `body`, `data` or `payload` field.
    pub data: Bytes,
}

impl Frame {
    /// `message` must leave its bulk field empty; see [`Frame::with_data`].
    pub fn new(kind: Kind, message: &impl Message) -> Self {
        Self { kind, fields: message.encode_to_vec().into(), data: Bytes::new() }
    }

    /// An `ErrorResponse`.
    pub fn error(code: &str, message: impl Display, request_id: &str) -> Self {
        let error = pb::ErrorResponse {
            code: code.into(),
            message: message.to_string(),
            request_id: request_id.into(),
            ..Default::default()
        };
        Self::new(Kind::Error, &error)
    }

    pub fn with_data(self, data: Bytes) -> Self {
        Self { data, ..self }
    }

    /// Reads an envelope that holds exactly one payload. Its `active_extensions` are dropped.
    pub fn parse(envelope: &Bytes, direction: Direction) -> Result<Self, Malformed> {
        let active_extensions = direction.pick(up::ACTIVE_EXTENSIONS, down::ACTIVE_EXTENSIONS);
        let mut payload = None;
        for field in fields(envelope) {
            let field = field?;
            if field.number != active_extensions && payload.replace(field).is_some() {
                return Err(Malformed("the envelope holds two payloads".into()));
            }
        }
        let payload = payload.ok_or_else(|| Malformed("the envelope is empty".into()))?;
        let content = payload.content.ok_or_else(|| Malformed("the payload is not a message".into()))?;
        Self::split(Kind::from_number(payload.number, direction), envelope.slice_ref(content), envelope.len())
    }

    fn split(kind: Kind, payload: Bytes, envelope_length: usize) -> Result<Self, Malformed> {
        let mut data = &[][..];
        let mut bulk_length = 0;
        let mut bulk_is_last = true;
        let is_bulk = |field: &Field| field.content.is_some() && Some(field.number) == kind.data_field();
        for field in fields(&payload) {
            let field = field?;
            if is_bulk(&field) {
                // As in any protobuf reader, the last copy counts.
                data = field.content.unwrap_or_default();
                bulk_length += field.raw.len();
            } else if bulk_length > 0 {
                bulk_is_last = false;
            }
        }
        let rest_length = payload.len() - bulk_length;
        let data = payload.slice_ref(data);
        if bulk_is_last && envelope_length <= rest_length + data.len() + SLACK / 4 {
            return Ok(Self { kind, fields: payload.slice(..rest_length), data });
        }
        let mut rest = Vec::with_capacity(rest_length);
        for field in fields(&payload).flatten().filter(|field| !is_bulk(field)) {
            rest.put_slice(field.raw);
        }
        Ok(Self { kind, fields: rest.into(), data: apart(&data, envelope_length - data.len()) })
    }

    /// The typed message, with its bulk field left empty.
    pub fn decode<M: Message + Default>(&self) -> Result<M, Malformed> {
        Ok(M::decode(self.fields.clone())?)
    }

    /// The last copy of a text field; empty if it is absent or not UTF-8.
    pub fn text(&self, number: u32) -> &str {
        let copies = fields(&self.fields).map_while(Result::ok).filter(|field| field.number == number);
        copies.filter_map(|field| field.content).last().and_then(|text| str::from_utf8(text).ok()).unwrap_or_default()
    }

    /// The request or tunnel id.
    pub fn id(&self) -> &str {
        self.text(ID)
    }

    pub fn field(&self, number: u32) -> Option<Field<'_>> {
        find(&self.fields, number)
    }

    /// The value of a field that holds a number or a flag; 0 if it is absent.
    pub fn number(&self, number: u32) -> u64 {
        self.field(number).and_then(|field| field.varint()).unwrap_or_default()
    }

    /// The bulk, for a frame that will not have these fields.
    pub fn data_apart(&self) -> Bytes {
        apart(&self.data, self.fields.len())
    }

    /// A copy without the fields in `dropped`, and with whatever `append` writes.
    pub fn rewrite(&self, dropped: &[u32], append: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut out = Vec::with_capacity(self.fields.len() + SLACK / 4);
        for field in fields(&self.fields).map_while(Result::ok).filter(|field| !dropped.contains(&field.number)) {
            out.put_slice(field.raw);
        }
        append(&mut out);
        if out.capacity() > out.len() + SLACK {
            out.shrink_to_fit();
        }
        Self { kind: self.kind, fields: out.into(), data: self.data_apart() }
    }

    pub fn with_text(&self, number: u32, text: &str) -> Self {
        self.rewrite(&[number], |out| put_bytes(out, number, text.as_bytes()))
    }

    /// A copy that keeps no read buffer alive, for a frame that may be held for long.
    pub fn detached(&self) -> Self {
        Self { kind: self.kind, fields: Bytes::copy_from_slice(&self.fields), data: Bytes::copy_from_slice(&self.data) }
    }

    /// What it costs to hold, and an upper bound on its envelope's size.
    pub fn weight(&self) -> usize {
        self.fields.len() + self.data.len() + 128
    }

    /// Writes the envelope up to its bulk, and returns that. A kind that does not travel in `direction` makes an empty
    /// envelope, which readers ignore.
    pub fn encode_start(self, direction: Direction, out: &mut impl BufMut) -> Bytes {
        let Some(number) = self.kind.number(direction) else { return Bytes::new() };
        let data_field = self.kind.data_field().filter(|_| !self.data.is_empty());
        let data_length =
            data_field.map_or(0, |field| key_len(field) + encoded_len_varint(self.data.len() as u64) + self.data.len());
        put_prefix(out, number, self.fields.len() + data_length);
        out.put_slice(&self.fields);
        let Some(field) = data_field else { return Bytes::new() };
        put_prefix(out, field, self.data.len());
        self.data
    }
}

/// `data`, or a copy if it shares its buffer with so many `others` bytes that it should not keep them alive.
fn apart(data: &Bytes, others: usize) -> Bytes {
    if others > SLACK.max(data.len() / 16) { Bytes::copy_from_slice(data) } else { data.clone() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::text;

    #[test]
    fn a_small_frame_keeps_no_large_envelope_alive() {
        let ballast = vec![b'x'; 100_000];
        let chunk = |parts: &[Vec<u8>]| text(up::PROXY_HTTP_BODY_CHUNK, parts.concat());
        for envelope in [
            [chunk(&[text(1, "id"), text(4, "x")]), text(up::ACTIVE_EXTENSIONS, &ballast)].concat(),
            chunk(&[text(1, "id"), text(4, &ballast), text(4, "x")]),
            chunk(&[text(4, "x"), text(1, &ballast)]),
            chunk(&[text(1, &ballast), text(4, "x")]),
        ] {
            let envelope = Bytes::from(envelope);
            let forwarded = Frame::parse(&envelope, Direction::Up).unwrap().with_text(ID, "new");
            assert!(envelope.is_unique() && forwarded.data == "x");
        }
    }

    #[test]
    fn fields_that_are_read_by_one_name_have_one_number() {
        for (kind, ..) in NUMBERS.into_iter().filter(|(kind, ..)| kind.is_exchange()) {
            let id = kind.shape(Direction::Up).iter().find(|rule| rule.number == ID).unwrap();
            assert!(["request_id", "tunnel_id"].contains(&id.name));
        }
        assert_eq!(field::send_message::PAYLOAD, field::incoming_message::PAYLOAD);
        assert_eq!(crate::wire::STAMP, field::tunnel_open::STAMP);
        assert_eq!(up::WITHDRAWAL, down::WITHDRAWAL);
    }
}
