//! Whether a node is there, going by its heartbeats.

use std::time::Duration;

use tokio::time::Instant;

use crate::fleet::directory::NodeState;
use crate::fleet::protocol::HEARTBEAT_INTERVAL;
use crate::fleet::time::UnixMs;

const MISSED_UNTIL_DEGRADED: u32 = 3;
const MISSED_UNTIL_OFFLINE: u32 = 6;

/// It is worked out when asked for, so it needs no timer.
#[derive(Debug, Clone, Copy, Default)]
pub struct Presence {
    /// It has started a session, and has not hung up.
    has_joined: bool,
    heard: Option<(Instant, UnixMs)>,
}

impl Presence {
    pub fn hear(&mut self, now: UnixMs) {
        self.heard = Some((Instant::now(), now));
    }

    pub fn last_heard(&self) -> Option<UnixMs> {
        self.heard.map(|(_, time)| time)
    }

    /// A session that ends after a silence was given up by the gateway, so the count of missed heartbeats goes on.
    pub fn session_changed(&mut self, connected: bool) {
        if connected || self.silence() < HEARTBEAT_INTERVAL * 2 {
            self.has_joined = connected;
        }
    }

    fn silence(&self) -> Duration {
        self.heard.map_or(Duration::MAX, |(instant, _)| instant.elapsed())
    }

    pub fn state(&self) -> NodeState {
        let silence = self.silence();
        if silence >= HEARTBEAT_INTERVAL * MISSED_UNTIL_OFFLINE || !self.has_joined {
            NodeState::Offline
        } else if silence >= HEARTBEAT_INTERVAL * MISSED_UNTIL_DEGRADED {
            NodeState::Degraded
        } else {
            NodeState::Online
        }
    }
}
