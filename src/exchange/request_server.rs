//! The life of a request at its terminator.

use std::time::Duration;

use bytes::Bytes;

use super::frames::{Event, check_weight, last_chunk};
use super::pipe::Pipe;
use super::terms::{Moment, SMALL_BODY, Turn};
use crate::failure::{Failure, FailureKind};
use crate::flow::Peer;
use crate::wire::ext::{Control, Stage};
use crate::wire::{Frame, Kind, pb};

/// SDKs mishandle a chunk that passes its head, which Aether sends by a slower path.
const AFTER_STOCK_HEAD: Duration = Duration::from_millis(50);
const INVITE_AGAIN: Duration = Duration::from_millis(250);

pub enum RequestServer {
    /// `instance` is our own topic if the caller asked for it, and otherwise empty.
    Working {
        stage: Stage,
        instance: String,
    },
    /// Behind a lossy gateway, the head is kept until the caller confirms it.
    Confirming {
        head: Frame,
    },
    Responding,
}

impl RequestServer {
    pub fn new(head: &pb::ProxyHttpRequest) -> Self {
        let wants_instance = head.offer.as_ref().is_some_and(|offer| offer.wants_instance);
        Self::Working {
            stage: if head.body_chunked { Stage::Accepted } else { Stage::Untold },
            instance: if wants_instance { head.target_topic.clone() } else { String::new() },
        }
    }

    pub fn unconfirmed_head(&self) -> Option<&Frame> {
        match self {
            Self::Confirming { head } => Some(head),
            Self::Working { .. } | Self::Responding => None,
        }
    }

    pub fn annotate(&self, control: &mut Control) {
        if let Self::Working { stage, instance } = self {
            control.set_stage(*stage);
            control.dialled.clone_from(instance);
        }
    }

    pub fn announce(&mut self, reached: Stage, pipe: &mut Pipe, at: Moment) {
        if let Self::Working { stage, .. } = self
            && *stage != Stage::Untold
            && *stage < reached
        {
            *stage = reached;
            pipe.speak(at);
            // A client that waits to be invited sends nothing that would make up for a lost control.
            if reached == Stage::Invited
                && pipe.profile.lossy
                && let Some(ours) = pipe.ours()
            {
                ours.speak_by(at.now + INVITE_AGAIN);
            }
        }
    }

    pub fn on_event(&mut self, event: Event, pipe: &mut Pipe, at: Moment) -> Result<Turn, Failure> {
        match event {
            // That is how a gateway says that the caller has left.
            Event::Response(head, _) => {
                if let Some(error) = head.error {
                    return Ok(Turn::Over(Err(FailureKind::Cancelled.because(error.message))));
                }
            }
            Event::Upload(piece) if piece.control.as_ref().is_some_and(|control| control.cancel) => {
                return Err(FailureKind::Cancelled.because("the caller hung up"));
            }
            Event::Upload(piece) => pipe.receive(piece, at)?,
            Event::Passed(bytes) => pipe.flow().on_passed(bytes),
            _ => {}
        }
        if self.unconfirmed_head().is_some() && pipe.ours().is_some_and(|ours| !ours.is_head_unconfirmed()) {
            *self = Self::Responding;
        }
        Ok(Turn::GoesOn)
    }

    pub fn respond(
        &mut self,
        mut head: pb::ProxyHttpResponse,
        whole_body: Option<Bytes>,
        pipe: &mut Pipe,
        at: Moment,
    ) -> Result<Turn, Failure> {
        let Self::Working { .. } = self else {
            return Err(FailureKind::UpstreamReset.because("the response has a head already"));
        };
        let lossy = pipe.profile.lossy;
        // A caller that has heard from us no longer counts this response when it paces itself, so it may be lost.
        let may_be_lost = lossy && pipe.ours().is_some_and(|ours| ours.has_spoken());
        let may_pile_up = |body: &Bytes| !lossy && body.len() > SMALL_BODY && pipe.peer() == Peer::Ours;
        let is_confirmed = whole_body.as_ref().is_some_and(|body| may_be_lost || may_pile_up(body));
        if let Some(answer) = &mut head.answer {
            answer.whole = is_confirmed;
        }
        head.request_id.clone_from(&pipe.id);
        head.body_chunked = whole_body.is_none() || is_confirmed;
        let frame = Frame::new(Kind::HttpResponse, &head).with_data(whole_body.unwrap_or_default());
        check_weight(&frame)?;
        if !head.body_chunked {
            pipe.send(frame);
            return Ok(Turn::Over(Ok(())));
        }
        pipe.send(frame.clone());
        *self = Self::Responding;
        match pipe.flow().ours() {
            Some(ours) => {
                ours.head_sent(at.now);
                if lossy {
                    *self = Self::Confirming { head: frame };
                }
            }
            None if lossy => pipe.flow().hold(at.now + AFTER_STOCK_HEAD),
            None => {}
        }
        Ok(Turn::GoesOn)
    }

    pub fn tell_end(&self, outcome: &Result<(), Failure>, pipe: &mut Pipe) {
        match outcome {
            Err(failure) => pipe.send(failure.to_response(&pipe.id)),
            Ok(()) if pipe.peer() == Peer::Ours => pipe.send(last_chunk(&pipe.id)),
            Ok(()) => {}
        }
    }
}
