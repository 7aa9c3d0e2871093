//! What a flow does as time passes: it probes, keeps its pin alive, or gives up.

use std::time::Duration;

use tokio::time::Instant;

use super::{Broken, Carrier, Flow, Output, Peer, Role, Room, Segment};
use crate::wire::ext::Control;

const FIRST_PROBE: Duration = Duration::from_millis(150);
const LONGEST_PROBE: Duration = Duration::from_secs(3);
/// Aether forgets a request after 60 s without a frame.
pub const KEEPALIVE: Duration = Duration::from_secs(20);
pub const SILENCE_LIMIT: Duration = Duration::from_secs(90);

impl Flow {
    /// When to call [`Flow::on_time`] next.
    pub fn deadline(&self) -> Option<Instant> {
        let timers = [self.ack_at, self.probe_at, self.stock_at, self.held_until, self.stock.gap_deadline()];
        timers.into_iter().chain([self.keepalive_at()]).flatten().min().filter(|_| !self.suspended)
    }

    pub fn on_time(&mut self, room: Room, now: Instant) -> Result<(), Broken> {
        let due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
        if self.suspended {
            return Ok(());
        }
        self.held_until.take_if(|until| *until <= now);
        if due(self.stock_at) {
            self.recognise(Peer::Stock);
        }
        if due(self.stock.gap_deadline()) {
            return Err(Broken::Gap(self.receiver.received()));
        }
        if self.peer == Peer::Ours && self.keepalive_at().is_some() && now >= self.last_heard + SILENCE_LIMIT {
            return Err(Broken::Silent);
        }
        if due(self.probe_at) {
            (self.probe_at, self.unanswered_probes) = (None, self.unanswered_probes.saturating_add(1));
            if self.is_waiting() {
                self.outputs.extend((self.head_pending && self.profile.role == Role::Server).then_some(Output::Head));
                let probe = Control { bare: true, probe: true, ..self.control(room) };
                self.outputs.push_back(Output::Control(probe));
            }
            self.plan_probe(now);
        }
        if due(self.keepalive_at()) {
            self.last_frame = now;
            if self.peer == Peer::Ours {
                let probe = Control { bare: true, probe: true, ..self.control(room) };
                self.outputs.push_back(Output::Keepalive(probe));
            } else if self.stock.takes_empty_frames(self.sender.has_ended()) {
                self.write(Segment::default(), room, now);
            }
        }
        self.settle(room, now);
        Ok(())
    }

    /// Whether it needs a control from the peer, which may have been lost.
    pub(super) fn is_waiting(&self) -> bool {
        self.peer == Peer::Ours && (!self.is_acknowledged() || (self.sender.credit() == 0 && !self.sender.has_ended()))
    }

    pub(super) fn plan_probe(&mut self, now: Instant) {
        if self.probe_at.is_none() && self.is_waiting() {
            let first = FIRST_PROBE + self.sender.rtt() * 3;
            self.probe_at = Some(now + (first * (1 << self.unanswered_probes.min(5))).min(LONGEST_PROBE));
        }
    }

    fn keepalive_at(&self) -> Option<Instant> {
        (self.profile.lossy || self.profile.carrier == Carrier::Http).then(|| self.last_frame + KEEPALIVE)
    }
}
