//! The life of a request at its caller.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::frames::{Event, Piece, cancel_frame};
use super::pipe::Pipe;
use super::reply::{Reply, Whole};
use super::terms::{Moment, Turn};
use crate::failure::{Failure, FailureKind};
use crate::flow::{Peer, detached};
use crate::wire::{LATE_CHUNK, pb};

/// How long the next frame of a response may still take once the gateway has forgotten its request.
const LAST_FRAMES: Duration = Duration::from_secs(5);

pub struct RequestCaller {
    target: String,
    route: Route,
}

enum Route {
    Open,
    /// The response has ended at the gateway, and may still be on its way. Nothing more is sent.
    Forgotten {
        until: Instant,
    },
}

impl RequestCaller {
    pub fn new(target: String) -> Self {
        Self { target, route: Route::Open }
    }

    pub fn is_forgotten(&self) -> bool {
        self.deadline().is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.route {
            Route::Open => None,
            Route::Forgotten { until } => Some(until),
        }
    }

    pub fn on_time(&self, now: Instant) -> Turn {
        if self.deadline().is_some_and(|until| until <= now) {
            return Turn::Over(Err(FailureKind::Unavailable.because(LATE_CHUNK)));
        }
        Turn::GoesOn
    }

    pub fn on_event(&mut self, event: Event, pipe: &mut Pipe, reply: &mut Reply, at: Moment) -> Result<Turn, Failure> {
        if let Route::Forgotten { until } = &mut self.route {
            *until = at.now + LAST_FRAMES;
        }
        match event {
            Event::Response(head, body) => return Ok(self.on_response(head, body, pipe, reply, at)),
            Event::Download(piece) => return self.on_piece(piece, pipe, reply, at),
            Event::Passed(bytes) => pipe.flow().on_passed(bytes),
            _ => {}
        }
        Ok(Turn::GoesOn)
    }

    fn on_response(
        &mut self,
        head: Box<pb::ProxyHttpResponse>,
        body: Bytes,
        pipe: &mut Pipe,
        reply: &mut Reply,
        at: Moment,
    ) -> Turn {
        match &head.error {
            Some(error) if error.message == LATE_CHUNK => self.route = Route::Forgotten { until: at.now + LAST_FRAMES },
            Some(error) => return Turn::Over(Err(Failure::from_error(error))),
            None if !reply.is_answered => return self.on_head(head, body, pipe, reply, at),
            // The terminator has missed our word that it arrived.
            None => confirm_head(pipe, at.now),
        }
        Turn::GoesOn
    }

    fn on_head(
        &mut self,
        head: Box<pb::ProxyHttpResponse>,
        body: Bytes,
        pipe: &mut Pipe,
        reply: &mut Reply,
        at: Moment,
    ) -> Turn {
        reply.is_answered = true;
        pipe.recognise(if head.answer.is_some() { Peer::Ours } else { Peer::Stock }, at.now);
        if let Some(answer) = &head.answer {
            reply.learn_instance(&self.target, &answer.instance);
        }
        let is_only_frame = !head.body_chunked;
        let has_whole_body = is_only_frame || head.answer.as_ref().is_some_and(|answer| answer.whole);
        reply.head = Some(head);
        if has_whole_body {
            reply.whole = Whole::Unread(detached(body));
        }
        if is_only_frame {
            return Turn::Over(Ok(()));
        }
        confirm_head(pipe, at.now);
        if has_whole_body || pipe.flow().has_received_all() {
            pipe.speak(at);
        }
        Turn::GoesOn
    }

    fn on_piece(&mut self, piece: Piece, pipe: &mut Pipe, reply: &mut Reply, at: Moment) -> Result<Turn, Failure> {
        match &piece.control {
            Some(control) if control.bare && piece.fin => {
                let is_whole = !matches!(reply.whole, Whole::Absent) || pipe.flow().has_received_all();
                let cut = || FailureKind::UpstreamReset.because("the response was closed before its end");
                return Ok(Turn::Over(if is_whole { Ok(()) } else { Err(cut()) }));
            }
            Some(control) => {
                reply.stage = reply.stage.max(Some(control.stage()));
                reply.learn_instance(&self.target, &control.dialled);
            }
            // Ours never sends this. A gateway does, after the error that tells of a departed peer.
            None if pipe.peer() == Peer::Ours => return Ok(Turn::GoesOn),
            None => {}
        }
        pipe.receive(piece, at)?;
        Ok(Turn::GoesOn)
    }

    pub fn tell_end(&self, outcome: &Result<(), Failure>, pipe: &mut Pipe) {
        if outcome.is_err() && !self.is_forgotten() {
            pipe.send(cancel_frame(&pipe.id));
        }
    }
}

fn confirm_head(pipe: &mut Pipe, now: Instant) {
    if let Some(ours) = pipe.flow().ours() {
        ours.head_received(now);
    }
}
