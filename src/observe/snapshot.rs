//! A copy of all that `/metrics` and `/status` show, so that writing them out holds no lock.

use std::sync::Arc;
use std::time::Duration;

use super::events::Levels;
use super::state::State;
use super::traffic::Row;
use crate::config::{Backend, Config};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

pub struct Snapshot {
    pub config: Arc<Config>,
    pub state: State,
    pub levels: Levels,
    pub traffic: Vec<Row>,
    pub uptime: Duration,
    pub audit_lines_lost: u64,
    pub log_lines_lost: u64,
}

impl Snapshot {
    pub fn backends(&self) -> &[Arc<Backend>] {
        self.config.terminator.as_ref().map_or(&[], |terminator| &terminator.backends)
    }

    /// `None` for a backend that has no health check.
    pub fn is_healthy(&self, backend: &Backend) -> Option<bool> {
        backend.health_check.as_ref().map(|_| !self.state.unhealthy.contains_key(&backend.name))
    }
}
