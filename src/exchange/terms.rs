//! What goes into an exchange, and what comes out.

use std::time::Duration;

use tokio::time::Instant;

use crate::failure::{Failure, FailureKind};
use crate::flow::{Broken, Room};
use crate::wire::{Frame, MAX_ENVELOPE, pb};

/// A gateway adds its stamps to a frame, and the result must still fit an envelope.
pub const MAX_FRAME_WEIGHT: usize = MAX_ENVELOPE - (64 << 10);

/// The arrival of a whole body of more than this is confirmed, so that its sender can keep such bodies from piling up.
pub const SMALL_BODY: usize = 32 << 10;

/// A stream that a gateway has accepted, and what that gateway promises.
#[derive(Debug, Clone)]
pub struct Session {
    pub topic: String,
    /// The gateway writes the `Stamp` on each head and open itself.
    pub stamps: bool,
    /// The gateway may drop and reorder frames.
    pub lossy: bool,
    /// A lossy gateway that names its version, as Aether's does. Any other is a stand-in, and may have no log.
    pub is_aether: bool,
    pub paces: bool,
    pub marks_opens: bool,
    pub takes_health: bool,
    pub has_directory: bool,
    pub restores_maps: bool,
}

impl Session {
    /// All that can be assumed before the gateway's ack.
    pub const UNACKNOWLEDGED: Self = Self {
        topic: String::new(),
        stamps: false,
        lossy: true,
        is_aether: false,
        paces: false,
        marks_opens: false,
        takes_health: false,
        has_directory: false,
        restores_maps: false,
    };

    /// `claimed` is our identity, unless the gateway names another.
    pub fn new(claimed: &str, ack: &pb::ConnectionAck) -> Self {
        let promises = ack.promises.clone().unwrap_or_default();
        Self {
            topic: if promises.topic.is_empty() { claimed.into() } else { promises.topic },
            is_aether: !promises.lossless && !ack.server_version.is_empty(),
            stamps: promises.stamps,
            lossy: !promises.lossless,
            paces: promises.paces,
            marks_opens: promises.marks_opens,
            takes_health: promises.health,
            has_directory: promises.directory,
            restores_maps: promises.restores_maps,
        }
    }

    /// How long a request may hope to be one frame each way. Behind a lossy gateway, callers wait to hear from us.
    pub fn first_look(&self) -> Duration {
        Duration::from_millis(if self.lossy { 20 } else { 200 })
    }
}

/// The time of an event, and what the process can afford at that time.
#[derive(Debug, Clone, Copy)]
pub struct Moment {
    pub now: Instant,
    pub room: Room,
}

/// What an exchange needs its driver to do.
#[derive(Debug)]
pub enum Effect {
    /// Send it after the exchange's earlier frames.
    Send(Frame),
    /// It may pass them.
    SendAtOnce(Frame),
    /// A tunnel close. While the link is down it is kept, since Aether keeps tunnels across a disconnect.
    Close(Frame),
    /// So many bytes of a body have gone to a stock peer, through a gateway that may drop them.
    SentUnguarded(usize),
    /// The exchange has a new id.
    Moved {
        from: String,
    },
    /// It is over on the wire, and needs its id no more.
    Released,
    Resumed,
    Resent,
}

/// What an event did to an exchange. An `Err` beside it is a failure of which the peer must be told.
#[derive(Debug)]
pub(super) enum Turn {
    GoesOn,
    /// The peer knows, or cannot be told.
    Over(Result<(), Failure>),
}

impl From<Broken> for Failure {
    fn from(broken: Broken) -> Self {
        match broken {
            Broken::Gap(_) => FailureKind::UpstreamReset,
            Broken::Overflow | Broken::Silent => FailureKind::Unavailable,
            Broken::Misnumbered => FailureKind::DecodeFailed,
        }
        .because(broken)
    }
}
