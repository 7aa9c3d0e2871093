//! The life of a tunnel at its caller.

use std::time::Duration;

use tokio::time::Instant;

use super::close_request::{must_answer, requested_close};
use super::frames::{Event, Piece, final_close, moving_close};
use super::outage::{Outage, closed_by, passing_failure};
use super::pipe::Pipe;
use super::reply::Reply;
use super::terms::{Moment, Session, Turn};
use crate::failure::{Failure, FailureKind};
use crate::flow::Peer;
use crate::wire::{Frame, Kind, pb};

/// Aether says nothing of an open that it queues for an offline target, or drops.
const UNANSWERED_ATTEMPT: Duration = Duration::from_secs(3);

pub struct TunnelCaller {
    /// The first open. Once the tunnel can be resumed, its target is the terminator's own topic.
    open: pb::TunnelOpen,
    own_topic: String,
    lossy: bool,
    grace: Duration,
    attempt: u32,
    /// Attempts that a gateway has refused since the tunnel last worked.
    refusals: u64,
    /// Spreads attempts, so that thousands of tunnels do not reach the gateway's queue at once.
    dice: fastrand::Rng,
    phase: Phase,
}

enum Phase {
    /// A stock terminator never says that it has dialled, so its tunnels stay here.
    Dialling,
    /// The terminator gave a name that is not its own, so there is nowhere to resume.
    Unnamed,
    Open,
    /// Our link is down. The gateway may still route the id, unless it was `closed`.
    Offline {
        outage: Outage,
        closed: bool,
    },
    /// The id is closed.
    Pausing {
        outage: Outage,
        retry_at: Instant,
    },
    /// An open has gone out under a new id.
    Reopening {
        outage: Outage,
        retry_at: Instant,
    },
}

impl TunnelCaller {
    pub fn new(open: pb::TunnelOpen, session: &Session, grace: Duration) -> Self {
        let token = open.offer.as_ref().and_then(|offer| offer.resume_token.first_chunk());
        Self {
            dice: fastrand::Rng::with_seed(token.map_or(0, |bytes| u64::from_le_bytes(*bytes))),
            open,
            own_topic: session.topic.clone(),
            lossy: session.lossy,
            grace,
            attempt: 0,
            refusals: 0,
            phase: Phase::Dialling,
        }
    }

    pub fn outage(&self) -> Option<&Outage> {
        match &self.phase {
            Phase::Dialling | Phase::Unnamed | Phase::Open => None,
            Phase::Offline { outage, .. } | Phase::Pausing { outage, .. } | Phase::Reopening { outage, .. } => {
                Some(outage)
            }
        }
    }

    /// Whether the gateway may hold the current id, which it counts against a quota until it is closed.
    fn is_routed(&self) -> bool {
        !matches!(self.phase, Phase::Offline { closed: true, .. } | Phase::Pausing { .. })
    }

    /// The outage that goes on or begins now, if this tunnel can be resumed.
    fn interrupt(&self, cause: &Failure, pipe: &mut Pipe, now: Instant) -> Option<Outage> {
        match self.phase {
            Phase::Open => Some(Outage::begin(cause, self.grace, pipe, now)),
            _ => self.outage().cloned(),
        }
    }

    pub fn on_event(&mut self, event: Event, pipe: &mut Pipe, reply: &mut Reply, at: Moment) -> Result<Turn, Failure> {
        match event {
            Event::Tunnel(piece) => return self.on_piece(piece, pipe, reply, at),
            Event::Credits(credits) => pipe.flow().on_credits(credits, at.now),
            Event::Passed(bytes) => pipe.flow().on_passed(bytes),
            Event::Close(close) => {
                if self.lossy && self.is_routed() && must_answer(&close, &self.own_topic, &self.open.target_topic) {
                    pipe.send_close(&moving_close(&pipe.id));
                }
                return Ok(self.on_close(&close, pipe, at.now));
            }
            _ => {}
        }
        Ok(Turn::GoesOn)
    }

    fn on_piece(&mut self, piece: Piece, pipe: &mut Pipe, reply: &mut Reply, at: Moment) -> Result<Turn, Failure> {
        let Some(control) = &piece.control else {
            if pipe.peer() == Peer::Ours {
                return Err(
                    FailureKind::UpstreamReset.because("another terminator answered when the tunnel was resumed")
                );
            }
            return pipe.receive(piece, at).map(|()| Turn::GoesOn);
        };
        if let Some(closing) = &control.closing {
            let close = requested_close(closing, &pipe.id);
            if self.is_routed() {
                pipe.send_close(&close);
            }
            return Ok(self.on_close(&close, pipe, at.now));
        }
        if let Phase::Reopening { .. } = self.phase {
            self.phase = Phase::Open;
            self.refusals = 0;
            pipe.resume(self.lossy, at);
        }
        if !control.dialled.is_empty() {
            self.on_dialled(&control.dialled, pipe, reply, at.now);
        }
        pipe.receive(piece, at).map(|()| Turn::GoesOn)
    }

    fn on_dialled(&mut self, named: &str, pipe: &mut Pipe, reply: &mut Reply, now: Instant) {
        pipe.recognise(Peer::Ours, now);
        let Some(ours) = pipe.ours() else { return };
        ours.head_received(now);
        let Phase::Dialling = self.phase else { return };
        reply.is_answered = true;
        reply.learn_instance(&self.open.target_topic, named);
        self.phase = match &reply.instance {
            Some(instance) => {
                self.open.target_topic.clone_from(instance);
                Phase::Open
            }
            None => Phase::Unnamed,
        };
    }

    fn on_close(&mut self, close: &pb::TunnelClose, pipe: &mut Pipe, now: Instant) -> Turn {
        let outage = passing_failure(close, pipe.peer()).and_then(|cause| self.interrupt(&cause, pipe, now));
        let Some(outage) = outage else { return closed_by(close, pipe) };
        match &mut self.phase {
            Phase::Offline { closed, .. } => *closed = true,
            Phase::Pausing { .. } => {}
            _ => {
                self.refusals += 1;
                let longest = 100 * self.refusals.min(20);
                let retry_at = now + Duration::from_millis(self.dice.u64(longest / 2..=longest));
                self.phase = Phase::Pausing { outage, retry_at };
            }
        }
        Turn::GoesOn
    }

    pub fn link_down(&mut self, cause: &Failure, pipe: &mut Pipe, now: Instant) -> Result<Turn, Failure> {
        let outage = self.interrupt(cause, pipe, now).ok_or_else(|| cause.clone())?;
        self.phase = Phase::Offline { outage, closed: !self.is_routed() };
        Ok(Turn::GoesOn)
    }

    pub fn link_up(&mut self, session: &Session, pipe: &mut Pipe, now: Instant) {
        self.lossy = session.lossy;
        if let Phase::Offline { outage, closed } = &self.phase {
            if !closed {
                pipe.send_close(&moving_close(&pipe.id));
            }
            let retry_at = now + Duration::from_millis(self.dice.u64(0..100));
            self.phase = Phase::Pausing { outage: outage.clone(), retry_at };
        }
    }

    fn retry_at(&self) -> Option<Instant> {
        match self.phase {
            Phase::Pausing { retry_at, .. } | Phase::Reopening { retry_at, .. } => Some(retry_at),
            _ => None,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.outage().map(|outage| outage.until).into_iter().chain(self.retry_at()).min()
    }

    pub fn on_time(&mut self, pipe: &mut Pipe, now: Instant) -> Result<Turn, Failure> {
        let Some(outage) = self.outage() else { return Ok(Turn::GoesOn) };
        outage.check(now)?;
        if self.retry_at().is_some_and(|at| at <= now) {
            self.reopen(outage.clone(), pipe, now);
        }
        Ok(Turn::GoesOn)
    }

    fn reopen(&mut self, outage: Outage, pipe: &mut Pipe, now: Instant) {
        if self.is_routed() {
            pipe.send_close(&moving_close(&pipe.id));
        }
        self.attempt += 1;
        let mut open = self.open.clone();
        open.tunnel_id = format!("{}.{}", open.tunnel_id, self.attempt);
        open.offer.get_or_insert_default().attempt = self.attempt;
        pipe.move_to(open.tunnel_id.clone());
        pipe.send(Frame::new(Kind::TunnelOpen, &open));
        self.phase = Phase::Reopening { outage, retry_at: now + UNANSWERED_ATTEMPT };
    }

    pub fn tell_end(&self, outcome: &Result<(), Failure>, pipe: &mut Pipe) {
        if self.is_routed() {
            pipe.send_close(&final_close(&pipe.id, outcome));
        }
    }
}
