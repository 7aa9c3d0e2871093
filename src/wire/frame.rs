//! One envelope, opened just far enough to be routed.

use bytes::{BufMut, Bytes};
use prost::Message;
use prost::encoding::{encoded_len_varint, key_len};

use super::scan::{Malformed, fields, put_bytes, put_prefix};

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

/// Each kind's number in the upstream and the downstream envelope; 0 where it has none.
const NUMBERS: [(Kind, u32, u32); 11] = [
    (Kind::HttpRequest, 20, 28),
    (Kind::HttpResponse, 25, 23),
    (Kind::HttpChunk, 21, 24),
    (Kind::TunnelData, 23, 27),
    (Kind::TunnelAck, 26, 25),
    (Kind::TunnelOpen, 22, 0),
    (Kind::TunnelClose, 24, 26),
    (Kind::Message, 2, 1),
    (Kind::Handshake, 1, 7),
    (Kind::Signal, 0, 3),
    (Kind::Error, 0, 4),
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
        .filter(|number| *number != 0)
    }

    /// Whether it belongs to a request or a tunnel, whose id is then field 1.
    pub fn is_exchange(self) -> bool {
        !matches!(self, Self::Handshake | Self::Message | Self::Signal | Self::Error | Self::Other(_))
    }

    fn data_field(self) -> Option<u32> {
        match self {
            Self::HttpRequest => Some(6),
            Self::HttpResponse | Self::HttpChunk => Some(4),
            Self::TunnelData => Some(3),
            Self::Message => Some(2),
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

    pub fn with_data(self, data: Bytes) -> Self {
        Self { data, ..self }
    }

    /// Reads an envelope that holds exactly one payload.
    pub fn parse(envelope: &Bytes, direction: Direction) -> Result<Self, Malformed> {
        let active_extensions = direction.pick(32, 38);
        let mut payload = None;
        for field in fields(envelope) {
            let field = field?;
            if field.number != active_extensions && payload.replace(field).is_some() {
                return Err(Malformed("the envelope holds two payloads".into()));
            }
        }
        let payload = payload.ok_or_else(|| Malformed("the envelope is empty".into()))?;
        let content = payload.content.ok_or_else(|| Malformed("the payload is not a message".into()))?;
        Self::split(Kind::from_number(payload.number, direction), envelope.slice_ref(content))
    }

    fn split(kind: Kind, payload: Bytes) -> Result<Self, Malformed> {
        let (mut data, mut bulk_length, mut bulk_is_last) = (&[][..], 0, true);
        let is_bulk = |field: &super::Field| field.content.is_some() && Some(field.number) == kind.data_field();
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
        let rest = if bulk_is_last {
            payload.slice(..payload.len() - bulk_length)
        } else {
            let mut rest = Vec::with_capacity(payload.len() - bulk_length);
            fields(&payload).flatten().filter(|field| !is_bulk(field)).for_each(|field| rest.put_slice(field.raw));
            rest.into()
        };
        Ok(Self { kind, fields: rest, data: payload.slice_ref(data) })
    }

    /// The typed message, with its bulk field left empty.
    pub fn decode<M: Message + Default>(&self) -> Result<M, Malformed> {
        Ok(M::decode(self.fields.clone())?)
    }

    /// The last copy of a text field; empty if it is absent or not UTF-8.
    pub fn text(&self, number: u32) -> &str {
        let copies = fields(&self.fields).flatten().filter(|field| field.number == number);
        copies.filter_map(|field| field.content).last().and_then(|text| str::from_utf8(text).ok()).unwrap_or_default()
    }

    /// The request or tunnel id.
    pub fn id(&self) -> &str {
        self.text(1)
    }

    /// A copy without the fields in `dropped`, and with whatever `append` writes.
    pub fn rewrite(&self, dropped: &[u32], append: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut out = Vec::with_capacity(self.fields.len() + 512);
        for field in fields(&self.fields).flatten().filter(|field| !dropped.contains(&field.number)) {
            out.put_slice(field.raw);
        }
        append(&mut out);
        Self { kind: self.kind, fields: out.into(), data: self.data.clone() }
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
