//! What travels on the streams of a session: gRPC messages, each an envelope or a note of our own.

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::wire::{Direction, Frame};

/// In each direction.
pub const STREAMS: usize = 16;
/// A larger frame is bulk.
pub const SMALL: usize = 16 << 10;
/// Before each message: a byte that says whether it is compressed, and four for its length.
pub const PREFIX: usize = 5;
/// No envelope starts so, since protobuf has no field 0.
const NOTE: u8 = 0;

/// The point at which so many records of a stream have passed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Mark {
    pub stream: usize,
    pub records: u64,
}

pub enum Record {
    Envelope(Bytes),
    /// What follows on this stream must not be read before that point of another.
    After(Mark),
    /// The sender has ended the session.
    End,
}

impl Record {
    /// `None` for a note that we do not know.
    pub fn read(message: Bytes) -> Option<Self> {
        match message[..] {
            [NOTE] => Some(Self::End),
            [NOTE, stream, ref records @ ..] if usize::from(stream) < STREAMS => {
                Some(Self::After(Mark { stream: stream.into(), records: u64::from_be_bytes(records.try_into().ok()?) }))
            }
            [NOTE, ..] => None,
            _ => Some(Self::Envelope(message)),
        }
    }
}

/// A record as it is written. The bulk of a frame is not copied.
pub type Encoded = bytes::buf::Chain<Bytes, Bytes>;

pub fn envelope(frame: Frame, direction: Direction) -> Encoded {
    encode(frame.weight() - frame.data.len(), |start| frame.encode_start(direction, start))
}

pub fn after(mark: Mark) -> Encoded {
    note(&[&[mark.stream as u8][..], &mark.records.to_be_bytes()].concat())
}

pub fn end() -> Encoded {
    note(&[])
}

fn note(content: &[u8]) -> Encoded {
    encode(1 + content.len(), |start| {
        start.put_u8(NOTE);
        start.put_slice(content);
        Bytes::new()
    })
}

/// `write` writes the start of the message, of about `length` bytes, and returns the rest.
fn encode(length: usize, write: impl FnOnce(&mut BytesMut) -> Bytes) -> Encoded {
    let mut start = BytesMut::with_capacity(PREFIX + length);
    start.put_bytes(0, PREFIX);
    let rest = write(&mut start);
    let length = (start.len() - PREFIX + rest.len()) as u32;
    start[1..PREFIX].copy_from_slice(&length.to_be_bytes());
    start.freeze().chain(rest)
}
