//! Who owns which id on the link, and what waits for the next session.

use std::sync::{Arc, Weak};

use super::timers::Ticket;
use crate::exchange::{Replays, Resume, Session, Switchboard};
use crate::failure::Failure;
use crate::limits::{Budget, Charge};
use crate::wire::Frame;

/// A gateway repeats at most the last 50 frames after a reconnect.
const REMEMBERED_IDS: usize = 4096;
const MAX_KEPT_CLOSES: usize = 16384;

/// The owner of one or more ids. It must not wait, and may call back into the link.
pub trait Sink: Send + Sync {
    fn deliver(&self, frame: Frame);
    /// The stream to the gateway has ended. Its ids stay claimed until they are released.
    fn link_down(&self, failure: &Failure);
    fn link_up(&self, _session: &Session) {}
    /// The process is stopping.
    fn abort(&self, failure: &Failure);
}

pub trait Resumable: Send + Sync {
    fn resume(&self, resume: Resume);
}

pub struct Table {
    pub switchboard: Switchboard<Arc<dyn Sink>, Weak<dyn Resumable>>,
    pub replays: Replays,
    /// For the frames that came early.
    pub alarm: Option<Ticket>,
    /// Closes for the next stream; `None` while there is one.
    pub kept_closes: Option<Vec<Frame>>,
    charge: Charge,
}

impl Table {
    pub fn new(own_prefix: String, budget: &Arc<Budget>) -> Self {
        Self {
            switchboard: Switchboard::new(own_prefix, REMEMBERED_IDS),
            replays: Replays::default(),
            alarm: None,
            kept_closes: Some(Vec::new()),
            charge: budget.charge(0),
        }
    }

    /// Returns the frames that came early for the id.
    pub fn claim(&mut self, id: &str, sink: Arc<dyn Sink>) -> Vec<Frame> {
        let early = self.switchboard.claim(id, sink);
        self.update_charge();
        early
    }

    pub fn update_charge(&mut self) {
        self.charge.set(self.switchboard.weight());
    }

    /// Gives the close back if it can be sent now.
    pub fn keep_while_down(&mut self, close: Frame) -> Option<Frame> {
        let Some(kept) = &mut self.kept_closes else { return Some(close) };
        if kept.len() < MAX_KEPT_CLOSES {
            kept.push(close);
        }
        None
    }
}
