//! Whether a node is there, going by its heartbeats.

use std::time::Duration;

use tokio::time::Instant;

use crate::identity::enrollment::{HEARTBEAT_INTERVAL, UnixMs, now};

const MISSED_UNTIL_DEGRADED: u32 = 3;
const MISSED_UNTIL_OFFLINE: u32 = 6;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum State {
    Online,
    Degraded,
    Offline,
    Revoked,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Online => "online",
            Self::Degraded => "degraded",
            Self::Offline => "offline",
            Self::Revoked => "revoked",
        }
    }
}

/// It is worked out when asked for, so it needs no timer.
#[derive(Debug, Clone, Copy, Default)]
pub struct Presence {
    pub has_session: bool,
    heard: Option<(Instant, UnixMs)>,
}

impl Presence {
    pub fn hear(&mut self) {
        self.heard = Some((Instant::now(), now()));
    }

    pub fn last_heard(&self) -> Option<UnixMs> {
        self.heard.map(|(_, time)| time)
    }

    pub fn state(&self) -> State {
        let silence = self.heard.map_or(Duration::MAX, |(instant, _)| instant.elapsed());
        if silence >= HEARTBEAT_INTERVAL * MISSED_UNTIL_OFFLINE {
            State::Offline
        } else if silence >= HEARTBEAT_INTERVAL * MISSED_UNTIL_DEGRADED || !self.has_session {
            State::Degraded
        } else {
            State::Online
        }
    }
}
