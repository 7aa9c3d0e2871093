//! The life of a tunnel at its terminator.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::close_request::CloseRequest;
use super::frames::{Event, final_close, moving_close};
use super::outage::{Outage, closed_by, passing_failure};
use super::pipe::Pipe;
use super::terms::{Moment, Session, Turn};
use crate::failure::{Failure, FailureKind};
use crate::wire::pb;

/// Ours have 16 bytes.
const MAX_TOKEN: usize = 64;

/// Names a tunnel across its ids. Only its opener, under the same grant, can name it again.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ResumeKey {
    token: Bytes,
    /// Empty if the gateway does not say.
    caller: String,
    grant_id: String,
}

impl ResumeKey {
    pub fn of(open: &pb::TunnelOpen, session: &Session) -> Option<Self> {
        let token = &open.offer.as_ref()?.resume_token;
        let stamp = open.stamp.as_ref().filter(|_| session.stamps);
        (1..=MAX_TOKEN).contains(&token.len()).then(|| Self {
            token: Bytes::copy_from_slice(token),
            caller: stamp.map(|stamp| stamp.caller.clone()).unwrap_or_default(),
            grant_id: open.authorization.as_ref().map(|authority| authority.grant_id.clone()).unwrap_or_default(),
        })
    }
}

/// An open that asks for a tunnel to go on under its id.
#[derive(Debug)]
pub struct Resume {
    pub id: String,
    pub attempt: u32,
    pub lossy: bool,
}

impl Resume {
    /// The answer if the tunnel has ended meanwhile.
    pub fn refusal(&self) -> pb::TunnelClose {
        FailureKind::UpstreamReset.because("the tunnel cannot be resumed: it has ended").to_parting(&self.id)
    }
}

pub struct TunnelServer {
    /// Our own topic, which tells the caller that the backend is connected.
    pub instance: String,
    /// `None` for a tunnel that cannot be resumed.
    grace: Option<Duration>,
    /// The caller sends the close if it is asked to.
    caller_closes: bool,
    attempt: u32,
    phase: Phase,
}

enum Phase {
    Open,
    /// Our link is down, and the gateway may still route the id.
    Offline(Outage),
    /// The caller has been asked to close the id.
    Leaving(Outage, CloseRequest),
    /// The id is closed.
    Waiting(Outage),
}

impl TunnelServer {
    pub fn new(open: &pb::TunnelOpen, grace: Option<Duration>) -> Self {
        // An empty topic would read as "not dialled".
        let instance = if open.target_topic.is_empty() { "?".into() } else { open.target_topic.clone() };
        let caller_closes = open.offer.as_ref().is_some_and(|offer| offer.closes);
        Self { instance, grace, caller_closes, attempt: 0, phase: Phase::Open }
    }

    pub fn outage(&self) -> Option<&Outage> {
        match &self.phase {
            Phase::Open => None,
            Phase::Offline(outage) | Phase::Leaving(outage, _) | Phase::Waiting(outage) => Some(outage),
        }
    }

    fn is_routed(&self) -> bool {
        !matches!(self.phase, Phase::Waiting(_))
    }

    /// The outage that goes on or begins now, if this tunnel can be resumed.
    fn interrupt(&self, cause: &Failure, pipe: &mut Pipe, now: Instant) -> Option<Outage> {
        let grace = self.grace?;
        Some(self.outage().cloned().unwrap_or_else(|| Outage::begin(cause, grace, pipe, now)))
    }

    pub fn on_event(&mut self, event: Event, pipe: &mut Pipe, at: Moment) -> Result<Turn, Failure> {
        match event {
            Event::Tunnel(piece) => pipe.receive(piece, at)?,
            Event::Credits(credits) => pipe.flow().on_credits(credits, at.now),
            Event::Passed(bytes) => pipe.flow().on_passed(bytes),
            Event::Close(close) => {
                let cause = passing_failure(&close, pipe.peer());
                match cause.and_then(|cause| self.interrupt(&cause, pipe, at.now)) {
                    Some(outage) => self.phase = Phase::Waiting(outage),
                    None => return Ok(closed_by(&close, pipe)),
                }
            }
            _ => {}
        }
        Ok(Turn::GoesOn)
    }

    /// Every id but the newest is closed. One that stayed routed would bring us data that belongs to nothing.
    pub fn on_resume(&mut self, resume: Resume, pipe: &mut Pipe, at: Moment) {
        // An older attempt that arrives late has been given up by its caller.
        if resume.attempt <= self.attempt {
            return pipe.send_close(&moving_close(&resume.id));
        }
        if self.is_routed() {
            pipe.send_close(&moving_close(&pipe.id));
        }
        self.attempt = resume.attempt;
        self.phase = Phase::Open;
        pipe.move_to(resume.id);
        pipe.resume(resume.lossy, at);
    }

    pub fn link_down(&mut self, cause: &Failure, pipe: &mut Pipe, now: Instant) -> Result<Turn, Failure> {
        let Some(outage) = self.interrupt(cause, pipe, now) else {
            self.caller_closes = false;
            return Err(cause.clone());
        };
        if self.is_routed() {
            self.phase = Phase::Offline(outage);
        }
        Ok(Turn::GoesOn)
    }

    /// A caller that was quiet during our absence has not noticed it, so it is told to move.
    pub fn link_up(&mut self, session: &Session, pipe: &mut Pipe, now: Instant) {
        pipe.profile.lossy = session.lossy;
        if let Phase::Offline(outage) = &self.phase {
            self.phase = match self.close(moving_close(&pipe.id), pipe, now) {
                Some(request) => Phase::Leaving(outage.clone(), request),
                None => Phase::Waiting(outage.clone()),
            };
        }
    }

    /// Sends the close, or asks the caller to.
    fn close(&self, close: pb::TunnelClose, pipe: &mut Pipe, now: Instant) -> Option<CloseRequest> {
        if self.caller_closes && pipe.profile.lossy {
            return Some(CloseRequest::begin(close, pipe, now));
        }
        pipe.send_close(&close);
        None
    }

    pub fn deadline(&self) -> Option<Instant> {
        match &self.phase {
            Phase::Leaving(outage, request) => Some(outage.until.min(request.deadline)),
            _ => self.outage().map(|outage| outage.until),
        }
    }

    pub fn on_time(&mut self, pipe: &mut Pipe, now: Instant) -> Result<Turn, Failure> {
        if let Phase::Leaving(outage, request) = &mut self.phase
            && !request.goes_on(pipe, now)
        {
            self.phase = Phase::Waiting(outage.clone());
        }
        self.outage().map_or(Ok(()), |outage| outage.check(now))?;
        Ok(Turn::GoesOn)
    }

    /// Returns the request to the caller, if the close is left to it.
    pub fn tell_end(&self, outcome: &Result<(), Failure>, pipe: &mut Pipe, now: Instant) -> Option<CloseRequest> {
        let close = final_close(&pipe.id, outcome);
        match self.phase {
            Phase::Open | Phase::Leaving(..) => return self.close(close, pipe, now),
            Phase::Offline(_) => pipe.send_close(&close),
            Phase::Waiting(_) => {}
        }
        None
    }
}
