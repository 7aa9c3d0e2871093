//! What a node streams about a job. Each event is a line with its kind and its length, and then that many bytes.
//!
//! A job's output is stored in the same form, so a place in it is a count of the bytes of `stdout` and `stderr` events.

use std::io::{self, BufRead, BufReader, Read, Seek};

use bytes::{Buf, Bytes, BytesMut};

use super::status::Status;

/// The most data in one event. With its line, it fits one frame.
pub const MAX_EVENT: usize = 252 << 10;
/// Sent while a job is quiet, so that its reader can tell that from a dead node.
pub const WAIT: &[u8] = b"wait 0\n";
const MAX_LINE: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Channel {
    Stdout,
    Stderr,
}

#[derive(Debug, PartialEq)]
pub enum Event {
    Output(Channel, Bytes),
    Wait,
    End(Status),
}

pub fn event_head(channel: Channel, length: usize) -> String {
    match channel {
        Channel::Stdout => format!("stdout {length}\n"),
        Channel::Stderr => format!("stderr {length}\n"),
    }
}

pub fn end_event(status: &Status) -> Bytes {
    let json = serde_json::json!(status).to_string();
    format!("end {}\n{json}\n", json.len() + 1).into()
}

/// The kind and the length in a line, with its line break.
fn read_line(line: &[u8]) -> Option<(&str, usize)> {
    let (kind, length) = str::from_utf8(line).ok()?.strip_suffix('\n')?.split_once(' ')?;
    Some((kind, length.parse().ok().filter(|&length| length <= MAX_EVENT)?))
}

/// How many of the first `size` bytes of stored output are whole events.
pub fn whole_length(stored: impl Read + Seek, size: u64) -> io::Result<u64> {
    let mut stored = BufReader::new(stored);
    let mut whole = 0;
    let mut line = Vec::new();
    loop {
        line.clear();
        stored.by_ref().take(MAX_LINE as u64).read_until(b'\n', &mut line)?;
        match read_line(&line) {
            Some(("stdout" | "stderr", length)) if whole + (line.len() + length) as u64 <= size => {
                whole += (line.len() + length) as u64;
                stored.seek_relative(length as i64)?;
            }
            _ => return Ok(whole),
        }
    }
}

/// Cuts a stream into events.
#[derive(Default)]
pub struct Events {
    pending: BytesMut,
    position: u64,
}

impl Events {
    pub fn push(&mut self, data: &[u8]) {
        self.pending.extend_from_slice(data);
    }

    /// Forgets what is left of a stream that broke. Returns the place in the output from which to go on.
    pub fn rewind(&mut self) -> u64 {
        self.pending.clear();
        self.position
    }

    pub fn pop(&mut self) -> Result<Option<Event>, &'static str> {
        const GARBLED: &str = "the node's answer is garbled";
        let Some(line_end) = self.pending.iter().take(MAX_LINE).position(|&byte| byte == b'\n') else {
            return if self.pending.len() < MAX_LINE { Ok(None) } else { Err(GARBLED) };
        };
        let line = self.pending[..=line_end].to_vec();
        let (kind, length) = read_line(&line).ok_or(GARBLED)?;
        if self.pending.len() < line.len() + length {
            return Ok(None);
        }
        self.pending.advance(line.len());
        let data = self.pending.split_to(length).freeze();
        let channel = match kind {
            "stdout" => Channel::Stdout,
            "stderr" => Channel::Stderr,
            "wait" => return Ok(Some(Event::Wait)),
            "end" => return serde_json::from_slice(&data).map(|status| Some(Event::End(status))).map_err(|_| GARBLED),
            _ => return Err(GARBLED),
        };
        self.position += (line.len() + length) as u64;
        Ok(Some(Event::Output(channel, data)))
    }
}
