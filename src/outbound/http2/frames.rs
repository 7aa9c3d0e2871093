//! Follows the borders of a client's HTTP/2 frames. `h2` does not say when it holds half of a head.

const PREFACE: usize = 24;
const FRAME_HEADER: usize = 9;
const HEADERS: u8 = 1;
const PUSH_PROMISE: u8 = 5;
const CONTINUATION: u8 = 9;
const END_HEADERS: u8 = 4;

pub struct Frames {
    header: [u8; FRAME_HEADER],
    header_length: usize,
    payload_left: usize,
    /// The length so far of a header block that has not ended.
    block: Option<usize>,
    /// The current frame is that block's last.
    ends_block: bool,
    pub largest_block: usize,
}

impl Frames {
    pub fn new() -> Self {
        Self {
            header: [0; FRAME_HEADER],
            header_length: 0,
            payload_left: PREFACE,
            block: None,
            ends_block: false,
            largest_block: 0,
        }
    }

    pub fn unfinished_block(&self) -> Option<usize> {
        self.block
    }

    /// Takes the next bytes of the connection, and says how many frames start in them.
    pub fn pass(&mut self, mut bytes: &[u8]) -> usize {
        let mut started = 0;
        while !bytes.is_empty() {
            if self.payload_left > 0 {
                let length = self.payload_left.min(bytes.len());
                self.payload_left -= length;
                bytes = &bytes[length..];
            } else {
                let length = (FRAME_HEADER - self.header_length).min(bytes.len());
                self.header[self.header_length..][..length].copy_from_slice(&bytes[..length]);
                self.header_length += length;
                bytes = &bytes[length..];
                if self.header_length == FRAME_HEADER {
                    self.start_frame();
                    started += 1;
                }
            }
            if self.payload_left == 0 && std::mem::take(&mut self.ends_block) {
                self.block = None;
            }
        }
        started
    }

    fn start_frame(&mut self) {
        let [high, middle, low, kind, flags, ..] = self.header;
        self.header_length = 0;
        self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
        if matches!(kind, HEADERS | PUSH_PROMISE | CONTINUATION) {
            let length = self.block.unwrap_or(0).saturating_add(self.payload_left);
            self.block = Some(length);
            self.largest_block = self.largest_block.max(length);
            self.ends_block = flags & END_HEADERS != 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, length: u8) -> Vec<u8> {
        [vec![0, 0, length, kind, flags, 0, 0, 0, 1], vec![HEADERS; length.into()]].concat()
    }

    #[test]
    fn a_block_is_unfinished_until_its_last_byte_however_the_reads_fall() {
        let start =
            [vec![0; PREFACE], frame(0, END_HEADERS, 30), frame(HEADERS, 0, 20), frame(CONTINUATION, 0, 0)].concat();
        let last = frame(CONTINUATION, END_HEADERS, 5);
        for size in [1, 2, 7, 1000] {
            let mut frames = Frames::new();
            assert_eq!(start.chunks(size).map(|bytes| frames.pass(bytes)).sum::<usize>(), 3);
            assert_eq!(frames.unfinished_block(), Some(20));
            frames.pass(&last[..last.len() - 1]);
            assert_eq!(frames.unfinished_block(), Some(25));
            frames.pass(&last[last.len() - 1..]);
            assert_eq!(frames.unfinished_block(), None);
        }
    }
}
