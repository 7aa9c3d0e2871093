//! The later frames of requests and tunnels, read into events and written from them.

use bytes::Bytes;

use super::terms::MAX_FRAME_WEIGHT;
use crate::failure::{Failure, FailureKind};
use crate::flow::Segment;
use crate::wire::ext::{Control, Parting};
use crate::wire::{Direction, Frame, Kind, MAX_ID, Malformed, PASSED, ext, pb};

/// Fields of this size cannot grow to much when they are decoded. It is enough for an id and a control.
pub const HARMLESS_FIELDS: usize = 3 * MAX_ID;

/// A body chunk, a tunnel's data, or a control by itself.
pub struct Piece {
    pub seq: u32,
    pub data: Bytes,
    pub fin: bool,
    pub control: Option<Control>,
}

pub enum Event {
    Response(Box<pb::ProxyHttpResponse>, Bytes),
    Upload(Piece),
    Download(Piece),
    Passed(u64),
    Tunnel(Piece),
    Credits(u32),
    Close(pb::TunnelClose),
    /// A head or an open that a gateway repeats.
    Repeat,
}

impl From<Malformed> for Failure {
    fn from(malformed: Malformed) -> Self {
        FailureKind::DecodeFailed.because(malformed)
    }
}

impl Event {
    pub fn read(mut frame: Frame) -> Result<Self, Failure> {
        if frame.fields.len() > HARMLESS_FIELDS {
            frame.check(Direction::Down)?;
            // The data may be held for long, and must not keep the fields alive.
            frame.data = frame.data_apart();
        }
        Ok(match frame.kind {
            Kind::HttpResponse => Self::Response(Box::new(frame.decode()?), frame.data),
            Kind::HttpChunk => {
                let pb::ProxyHttpBodyChunk { is_request, seq, fin, control, .. } = frame.decode()?;
                let piece = Piece { seq, data: frame.data, fin, control };
                if is_request { Self::Upload(piece) } else { Self::Download(piece) }
            }
            Kind::TunnelData => {
                let pb::TunnelData { seq, fin, control, .. } = frame.decode()?;
                Self::Tunnel(Piece { seq, data: frame.data, fin, control })
            }
            Kind::TunnelAck => match frame.decode()? {
                pb::TunnelAck { control: Some(control), .. } => {
                    let control = Some(Control { bare: true, ..control });
                    Self::Tunnel(Piece { seq: 0, data: Bytes::new(), fin: false, control })
                }
                ack => Self::Credits(ack.credits),
            },
            Kind::TunnelClose => Self::Close(frame.decode()?),
            PASSED => Self::Passed(frame.decode::<ext::Passed>()?.bytes),
            _ => Self::Repeat,
        })
    }
}

/// Refuses a frame so large that the gateway would end the stream.
pub fn check_weight(frame: &Frame) -> Result<(), Failure> {
    if frame.weight() > MAX_FRAME_WEIGHT {
        let reason = format!("a frame of {} bytes is over the limit of {MAX_FRAME_WEIGHT}", frame.weight());
        return Err(FailureKind::TooLarge.because(reason));
    }
    Ok(())
}

pub fn chunk(id: &str, is_request: bool, seq: u32, segment: Segment, control: Option<Control>) -> Frame {
    // A response's `fin` makes the gateway forget the request, so ours waits until all has been acknowledged.
    let fin = segment.end && (is_request || control.is_none());
    let control = control.map(|control| Control { end: segment.end && !fin, trailers: segment.trailers, ..control });
    let chunk = pb::ProxyHttpBodyChunk { request_id: id.into(), is_request, seq, data: Bytes::new(), fin, control };
    Frame::new(Kind::HttpChunk, &chunk).with_data(segment.data)
}

/// Tells one of our terminators that the caller has gone. To a stock one it is an empty chunk.
pub fn cancel_frame(id: &str) -> Frame {
    chunk(id, true, 0, Segment::default(), Some(Control { bare: true, cancel: true, ..Control::default() }))
}

/// Lets the gateway forget a response that one of our callers has acknowledged.
pub fn last_chunk(id: &str) -> Frame {
    let control = Some(Control { bare: true, ..Control::default() });
    let chunk = pb::ProxyHttpBodyChunk { request_id: id.into(), fin: true, control, ..Default::default() };
    Frame::new(Kind::HttpChunk, &chunk)
}

pub fn tunnel_data(id: &str, seq: u32, segment: Segment, control: Option<Control>) -> Frame {
    let data = pb::TunnelData { tunnel_id: id.into(), seq, fin: segment.end, control, ..Default::default() };
    Frame::new(Kind::TunnelData, &data).with_data(segment.data)
}

pub fn tunnel_control(id: &str, control: Control) -> Frame {
    Frame::new(Kind::TunnelAck, &pb::TunnelAck { tunnel_id: id.into(), control: Some(control), ..Default::default() })
}

pub fn tunnel_credits(id: &str, credits: u32, ack_seq: u32) -> Frame {
    Frame::new(Kind::TunnelAck, &pb::TunnelAck { tunnel_id: id.into(), ack_seq, credits, control: None })
}

/// Ends a tunnel for good.
pub fn final_close(id: &str, outcome: &Result<(), Failure>) -> pb::TunnelClose {
    match outcome {
        Ok(()) => pb::TunnelClose { tunnel_id: id.into(), parting: Some(Parting::default()), ..Default::default() },
        Err(failure) => failure.to_parting(id),
    }
}

/// Ends one id of a tunnel that goes on under another.
pub fn moving_close(id: &str) -> pb::TunnelClose {
    let close = FailureKind::UpstreamReset.because("the peer reconnected").to_parting(id);
    pb::TunnelClose { parting: Some(Parting { moving: true }), ..close }
}
