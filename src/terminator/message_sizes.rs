//! How much tungstenite sets aside for a backend's WebSocket messages, which it does not say.
//!
//! It makes room for a whole frame as soon as it has the header, and its buffer never shrinks.

use std::io::Cursor;

use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::OpCode;

use super::records::MAX_RECORD;

/// Follows what is read from the socket, from its first byte.
#[derive(Default)]
pub struct MessageSizes {
    handshake_bytes: usize,
    /// The line ends with which the handshake's response has ended so far. Two make its empty line.
    line_ends: u8,
    /// The start of a frame's header.
    header: Vec<u8>,
    payload_left: usize,
    /// The fragments so far of a message that is not finished.
    fragments: usize,
    largest: usize,
}

impl MessageSizes {
    /// The most that has been needed at once.
    pub fn largest(&self) -> usize {
        self.largest.max(self.handshake_bytes)
    }

    pub fn note(&mut self, mut data: &[u8]) {
        loop {
            let skipped = self.payload_left.min(data.len());
            self.payload_left -= skipped;
            let Some((byte, rest)) = data[skipped..].split_first() else { return };
            data = rest;
            if self.line_ends < 2 {
                self.note_handshake(*byte);
            } else {
                self.note_header(*byte);
            }
        }
    }

    fn note_handshake(&mut self, byte: u8) {
        self.handshake_bytes += 1;
        match byte {
            b'\n' => self.line_ends += 1,
            b'\r' => {}
            _ => self.line_ends = 0,
        }
    }

    fn note_header(&mut self, byte: u8) {
        self.header.push(byte);
        let Some(parsed) = FrameHeader::parse(&mut Cursor::new(&self.header)).transpose() else { return };
        self.header.clear();
        // tungstenite ends the connection at an invalid header, and at a frame over the limit.
        let Ok((header, length)) = parsed else { return };
        self.payload_left = usize::try_from(length).unwrap_or(usize::MAX).min(MAX_RECORD);
        if !matches!(header.opcode, OpCode::Data(_)) {
            return;
        }
        // Fragments are copied from the read buffer into one of their own.
        let is_fragment = self.fragments > 0 || !header.is_final;
        let copied = if is_fragment { self.fragments + self.payload_left } else { 0 };
        self.largest = self.largest.max(self.payload_left + copied);
        self.fragments = if header.is_final { 0 } else { copied };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_counts_from_its_header_however_the_reads_fall() {
        let fragment = |first: u8| [&[first, 126, 1, 0][..], &[0x82; 256]].concat();
        let ping = [0x89, 1, 0x82];
        let start = [&b"HTTP/1.1 101 OK\r\nA: b\r\n\r\n"[..], &fragment(0x02), &ping, &fragment(0x80)].concat();
        for cut in 1..20 {
            let mut sizes = MessageSizes::default();
            for piece in start.chunks(cut) {
                sizes.note(piece);
            }
            assert_eq!(sizes.largest(), 3 * 256);
            sizes.note(&[0x82, 126, 0xff, 0xff]);
            assert_eq!(sizes.largest(), 0xffff);
        }
    }
}
