//! What goes into a flow, and what comes out.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use crate::wire::ext::Control;

/// The most data in one frame between our sidecars. With its envelope it fits one HTTP/2 frame.
pub const CHUNK: usize = 254 << 10;
/// The most data in one frame to a stock peer, and in an inline body.
pub const STOCK_CHUNK: usize = 256 << 10;
/// What may be sent before the peer has named a limit.
pub const INITIAL_WINDOW: usize = 512 << 10;
/// Aether forgets a request after 60 s without a frame.
pub const KEEPALIVE: Duration = Duration::from_secs(20);
pub const SILENCE_LIMIT: Duration = Duration::from_secs(90);

pub fn is_due(at: Option<Instant>, now: Instant) -> bool {
    at.is_some_and(|at| at <= now)
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Peer {
    Unknown,
    Ours,
    Stock,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Carrier {
    Http,
    Stream,
    Datagrams,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    Caller,
    Server,
}

#[derive(Debug, Clone, Copy)]
pub struct Profile {
    pub carrier: Carrier,
    pub role: Role,
    /// The gateway may drop frames, and forgets quiet tunnels.
    pub lossy: bool,
    /// The gateway reports how much data has left for a stock peer.
    pub paced: bool,
    /// The most to hold for a peer that cannot be slowed down.
    pub stock_share: usize,
}

/// What the memory budget and the link's other streams allow at this moment.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    pub share: usize,
    pub free: usize,
    /// The streams that are sending bulk, this one included.
    pub bulk_senders: usize,
    /// Much that was sent to this peer still waits, for the link's writer or in the gateway.
    pub congested: bool,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Segment {
    pub data: Bytes,
    pub end: bool,
    /// A header block; only with `end`.
    pub trailers: Bytes,
}

impl Segment {
    pub fn of(data: Bytes) -> Self {
        Self { data, ..Self::default() }
    }

    pub fn last(data: Bytes) -> Self {
        Self { data, end: true, ..Self::default() }
    }

    /// Windows count this, so that a flood of tiny frames is bounded too. It is part of the protocol.
    pub(super) fn weight(&self) -> usize {
        self.data.len() + self.trailers.len() + 128
    }
}

#[derive(Debug, Clone)]
pub enum Output {
    Data {
        seq: u32,
        segment: Segment,
        control: Option<Control>,
    },
    /// It may overtake data, unless it is a probe.
    Control(Control),
    /// A control that must travel as a data frame, because only those renew the gateway's pin.
    Keepalive(Control),
    Credits {
        credits: u32,
        ack_seq: u32,
    },
    /// Send the response head again.
    Head,
    /// The data before this was a repeat.
    Resent,
}

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Broken {
    #[error("frame {0} was lost on the way, and its sender cannot repeat it")]
    Gap(u64),
    #[error("the peer sent more than can be buffered while the reader is slow (see limits.buffer_bytes)")]
    Overflow,
    #[error("the peer numbered some frames and not others")]
    Misnumbered,
    #[error("the peer has not answered for {} s", SILENCE_LIMIT.as_secs())]
    Silent,
}
