//! What the process last said of itself.

use std::collections::BTreeMap;
use std::time::SystemTime;

use super::events::LinkState;

/// How many failing backends `/readyz` names.
const MAX_NAMED: usize = 20;

#[derive(Clone, Default)]
pub struct State {
    /// `None` while the process starts.
    pub link: Option<LinkState>,
    pub connections: u64,
    /// The topic of the latest session, which is known even if the configuration names none.
    pub identity: Option<String>,
    pub draining: bool,
    /// The backends whose health check fails, and why.
    pub unhealthy: BTreeMap<String, String>,
    pub last_reload: Option<(SystemTime, Result<(), String>)>,
}

impl State {
    pub fn reconnects(&self) -> u64 {
        self.connections.saturating_sub(1)
    }

    /// What keeps the process from being ready.
    pub fn missing(&self) -> Vec<String> {
        let mut missing = Vec::new();
        if self.draining {
            missing.push("draining before it exits".into());
        }
        match &self.link {
            None => missing.push("still starting: there is no gateway link yet".into()),
            Some(LinkState::Down { reason }) => missing.push(format!("the gateway link is down: {reason}")),
            Some(LinkState::Unused | LinkState::Up { .. }) => {}
        }
        for (name, why) in self.unhealthy.iter().take(MAX_NAMED) {
            missing.push(format!("backend {name:?} fails its health check: {why}"));
        }
        if self.unhealthy.len() > MAX_NAMED {
            missing.push(format!("so do {} more", self.unhealthy.len() - MAX_NAMED));
        }
        missing
    }
}
