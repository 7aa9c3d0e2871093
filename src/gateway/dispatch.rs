//! Takes each frame of a client to the part of the gateway that deals with it, and answers what is refused.

use std::sync::Arc;

use tokio::time::Instant;

use super::Gateway;
use super::client::Client;
use super::forward::Transit;
use super::pins::Use;
use super::pools::Standing;
use crate::failure::Failure;
use crate::limits::lock;
use crate::wire::field::health;
use crate::wire::queues::{Pause, Queues};
use crate::wire::{DIRECTORY, Direction, Frame, HEALTH, Kind, MAX_ID, Malformed, WITHDRAWAL, request_id_field};

/// What became of a frame.
enum Outcome {
    QueuedFor(u64),
    Done,
    /// The sender gets this error.
    Invalid(Frame),
    /// A request head or a tunnel open goes no further.
    Refused(Failure),
}

impl Gateway {
    /// Routes one frame. Then waits, if its sender should be slowed.
    pub(super) async fn route(self: &Arc<Self>, sender: &Arc<Client>, frame: Result<Frame, Malformed>) {
        let receiver = match frame {
            Ok(question) if question.kind == DIRECTORY => {
                self.consult(sender, &question);
                Some(sender.number)
            }
            frame => self.dispatch(sender, frame),
        };
        let Some(receiver) = receiver else { return };
        while let Some(pause) = self.pause(sender, receiver) {
            pause.wait().await;
        }
    }

    fn pause(&self, sender: &Client, receiver: u64) -> Option<Pause> {
        pause(&mut lock(&self.router).queues, sender, receiver, Instant::now())
    }

    /// Returns the receiver to wait for, if any. That is the sender itself if it leaves our answers unread.
    fn dispatch(&self, sender: &Arc<Client>, frame: Result<Frame, Malformed>) -> Option<u64> {
        let settings = self.settings.load();
        let now = Instant::now();
        let mut router = lock(&self.router);
        // On another thread, it may have been sent away since this frame was read.
        let settings = settings.as_deref().filter(|_| router.has(sender))?;
        let outcome = match &frame {
            Ok(frame) => Transit { router: &mut router, settings, sender, now }.take(frame),
            Err(malformed) => Outcome::Invalid(Frame::error("ERR_INVALID_MESSAGE", malformed, "")),
        };
        let mut receiver = sender.number;
        match (&outcome, &frame) {
            (Outcome::QueuedFor(number), _) => receiver = *number,
            (Outcome::Invalid(error), _) => router.queues.answer(sender.number, error.clone()),
            (Outcome::Refused(failure), Ok(opening)) => {
                router.queues.answer(sender.number, Use::of(opening.kind).refusal(opening.id(), failure));
            }
            _ => {}
        }
        let at_fault = router.relieve();
        let must_wait = pause(&mut router.queues, sender, receiver, now).is_some();
        drop(router);
        self.report_slow(at_fault);
        if let (Outcome::Refused(failure), Ok(opening)) = (&outcome, &frame) {
            self.report_refused(sender, opening, failure);
        }
        must_wait.then_some(receiver)
    }
}

fn pause(queues: &mut Queues, sender: &Client, receiver: u64, now: Instant) -> Option<Pause> {
    queues.pause_for_answers(sender.number, now).or_else(|| queues.pause_for_lane(receiver, sender.party, now))
}

impl Transit<'_> {
    fn take(&mut self, frame: &Frame) -> Outcome {
        match frame.kind {
            kind if kind.is_exchange() => self.take_of_exchange(frame),
            WITHDRAWAL => {
                self.router.pools.set_standing(self.sender, Standing::Withdrawn);
                self.router.queues.push_behind_all(self.sender.number, Frame::new(WITHDRAWAL, &()));
                Outcome::Done
            }
            HEALTH => {
                let standing = if frame.number(health::ILL) == 0 { Standing::Well } else { Standing::Ill };
                self.router.pools.set_standing(self.sender, standing);
                Outcome::Done
            }
            Kind::Other(payload) => {
                let id = request_id_field(payload).map(|field| frame.text(field)).filter(|id| id.len() <= MAX_ID);
                let reason =
                    "the embedded gateway routes requests, tunnels and messages only; this needs an Aether gateway";
                Outcome::Invalid(Frame::error("ERR_NOT_IMPLEMENTED", reason, id.unwrap_or_default()))
            }
            _ => match self.send(frame) {
                Ok(receiver) => receiver.map_or(Outcome::Done, Outcome::QueuedFor),
                Err(error) => Outcome::Invalid(error),
            },
        }
    }

    fn take_of_exchange(&mut self, frame: &Frame) -> Outcome {
        let id = frame.id();
        if id.is_empty() || id.len() > MAX_ID {
            let reason = format!("a request_id or tunnel_id of 1 to {MAX_ID} bytes is required");
            return Outcome::Invalid(Frame::error("ERR_INVALID_MESSAGE", reason, ""));
        }
        if !matches!(frame.kind, Kind::HttpRequest | Kind::TunnelOpen) {
            return self.pass_on(id, frame).map_or(Outcome::Done, Outcome::QueuedFor);
        }
        let opened = frame.check(Direction::Up).map_err(Failure::from).and_then(|()| self.open(id, frame));
        opened.map_or_else(Outcome::Refused, Outcome::QueuedFor)
    }
}
