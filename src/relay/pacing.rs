//! Keeps a sandbox's data from overflowing a lossy gateway, which queues 64 frames for each connection. No I/O.
//!
//! Only the chunks of a body are joined. A tunnel's frames may be datagrams, and some SDKs count their credit in frames.

use std::time::Duration;

use bytes::BytesMut;
use tokio::time::Instant;

use crate::wire::field::{proxy_http_body_chunk, tunnel_data};
use crate::wire::{Direction, Frame, Kind, fields, pb, put_varint};

const BURST: u32 = 32;
const INTERVAL: Duration = Duration::from_micros(500);
/// Joining stops at this size. A chunk that is larger by itself is not joined.
const JOINED: usize = 32 << 10;

/// Whether it is data from an SDK. One of our sidecars paces itself, and repeats what is lost.
pub fn is_stock_data(frame: &Frame) -> bool {
    match frame.kind {
        Kind::HttpChunk => frame.field(proxy_http_body_chunk::CONTROL).is_none(),
        Kind::TunnelData => frame.field(tunnel_data::CONTROL).is_none(),
        _ => false,
    }
}

/// The data that a sandbox sends in one request or tunnel.
pub struct Pace {
    /// When the frames so far would have left, had they come at the steady rate.
    paid_until: Instant,
    /// Chunks that were joined to others, and so took no number.
    joined: u32,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self { paid_until: now, joined: 0 }
    }

    /// When the next frame may go, if not now.
    pub fn next_turn(&self, now: Instant) -> Option<Instant> {
        let credit = INTERVAL * (BURST - 1);
        (self.paid_until > now + credit).then(|| self.paid_until - credit)
    }

    /// Counts a frame that `joined` more chunks were joined to. Returns it under the number that it travels with.
    pub fn spend(&mut self, frame: Frame, joined: u32, now: Instant) -> Frame {
        if !is_stock_data(&frame) {
            return frame;
        }
        // Frames that went unpaced, to a lossless gateway, leave no debt.
        self.paid_until = self.paid_until.clamp(now, now + INTERVAL * BURST) + INTERVAL;
        let skipped = self.joined;
        self.joined = self.joined.saturating_add(joined);
        if skipped == 0 {
            return frame;
        }
        let seq = frame.number(proxy_http_body_chunk::SEQ).saturating_sub(skipped.into());
        frame.rewrite(&[proxy_http_body_chunk::SEQ], |out| put_varint(out, proxy_http_body_chunk::SEQ, seq))
    }
}

/// Chunks of one body that follow each other, on their way to becoming one.
pub struct Joint {
    first: pb::ProxyHttpBodyChunk,
    data: BytesMut,
    joined: u32,
}

impl Joint {
    /// `None` for a frame that nothing can be joined to.
    pub fn start(frame: &Frame) -> Option<Self> {
        Some(Self { first: plain_chunk(frame)?, data: frame.data[..].into(), joined: 0 })
    }

    pub fn has_room(&self) -> bool {
        !self.first.fin && self.data.len() < JOINED
    }

    /// Returns false if the frame is not the next chunk.
    pub fn add(&mut self, frame: &Frame) -> bool {
        let follows = |next: &pb::ProxyHttpBodyChunk| {
            next.request_id == self.first.request_id
                && next.is_request == self.first.is_request
                && self.first.seq.checked_add(self.joined + 1) == Some(next.seq)
        };
        let Some(next) = plain_chunk(frame).filter(follows) else { return false };
        self.data.extend_from_slice(&frame.data);
        self.first.fin = next.fin;
        self.joined += 1;
        true
    }

    /// The chunk, and how many were joined to the first.
    pub fn finish(self) -> (Frame, u32) {
        (Frame::new(Kind::HttpChunk, &self.first).with_data(self.data.freeze()), self.joined)
    }
}

/// A small chunk with no field that joining would lose.
fn plain_chunk(frame: &Frame) -> Option<pb::ProxyHttpBodyChunk> {
    if frame.kind != Kind::HttpChunk || frame.data.len() > JOINED || frame.check(Direction::Up).is_err() {
        return None;
    }
    let is_known = |number| proxy_http_body_chunk::SHAPE.iter().any(|rule| rule.number == number);
    let is_plain = fields(&frame.fields).flatten().all(|field| is_known(field.number)) && is_stock_data(frame);
    frame.decode().ok().filter(|_| is_plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_of_32_goes_at_once_and_then_two_frames_a_millisecond() {
        let start = Instant::now();
        let mut pace = Pace::new(start);
        let mut now = start;
        let mut times = Vec::new();
        for _ in 0..52 {
            now = pace.next_turn(now).unwrap_or(now);
            pace.spend(Frame::new(Kind::TunnelData, &()), 0, now);
            times.push(now - start);
        }
        assert_eq!([times[31], times[32], times[51]], [Duration::ZERO, INTERVAL, Duration::from_millis(10)]);
    }
}
