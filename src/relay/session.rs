//! Reads one sandbox's stream, from its init to its end.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::Relay;
use super::judge::judge;
use super::pacing::{Joint, is_stock_data};
use super::refusal::{Code, Refusal};
use super::sandbox::Sandbox;
use crate::failure::{Failure, FailureKind};
use crate::limits::{Slot, lock};
use crate::wire::queues::Pause;
use crate::wire::server::Messages;
use crate::wire::{Direction, Frame, Kind, pb};

const LAST_READ: Duration = Duration::from_secs(5);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Session {
    relay: Arc<Relay>,
    sandbox: Arc<Sandbox>,
    messages: Messages,
    /// What was read to see whether it could be joined, and could not.
    read_ahead: Option<Result<Option<Bytes>, Status>>,
    /// Under `relay.max_sessions`.
    place: Option<Slot>,
}

impl Session {
    pub fn new(relay: Arc<Relay>, sandbox: Arc<Sandbox>, messages: Messages) -> Self {
        Self { relay, sandbox, messages, read_ahead: None, place: None }
    }

    /// `written` is cancelled when the stream to the sandbox has ended.
    pub async fn run(mut self, written: CancellationToken) {
        let relay = self.relay.clone();
        let sandbox = self.sandbox.clone();
        let call = self.messages.call().clone();
        let expire = async {
            loop {
                sleep(EXPIRY_INTERVAL).await;
                sandbox.expire(Instant::now());
            }
        };
        let ending = tokio::select! {
            ending = self.converse() => ending,
            () = sandbox.gone.cancelled() => Ok(()),
            never = expire => never,
        };
        if lock(&relay.sandboxes).remove(&sandbox.number).is_some() {
            tracing::info!(sandbox = sandbox.name, "a sandbox left the relay");
        }
        sandbox.depart();
        // Before the ending is told, so that a sandbox that dials again at once finds its place free.
        drop(self);
        lock(&relay.commons.queues).close(sandbox.number, ending);
        if timeout(LAST_READ, written.cancelled()).await.is_err() {
            call.cut();
        }
    }

    async fn converse(&mut self) -> Result<(), Status> {
        self.greet().await?;
        // Frames that queued up behind one that waited for the link in vain have had their wait too.
        let mut has_waited = false;
        loop {
            has_waited = has_waited && self.messages.has_more_at_hand().await;
            let Some(envelope) = self.next().await? else { return Ok(()) };
            match Frame::parse(&envelope, Direction::Up) {
                Ok(frame) => {
                    if let Err(refusal) = self.forward(&frame, has_waited).await {
                        has_waited |= refusal.code == Code::UpstreamUnavailable;
                        self.sandbox.refuse(Some(&frame), &refusal);
                    }
                }
                Err(_) if envelope.is_empty() => {
                    self.sandbox.refuse(None, &Code::OpDenied.because("op <unknown>: the envelope is empty"));
                }
                Err(malformed) => self.sandbox.refuse(None, &malformed.into()),
            }
            drop(envelope);
            if self.read_ahead.is_none() {
                self.messages.release();
            }
            self.relay.relieve();
            while let Some(pause) = self.pause() {
                pause.wait().await;
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    fn pause(&self) -> Option<Pause> {
        lock(&self.relay.commons.queues).pause_for_answers(self.sandbox.number, Instant::now())
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        let next = match self.read_ahead.take() {
            Some(next) => next,
            None => self.messages.next().await,
        };
        next.inspect_err(|status| match status.code() {
            tonic::Code::ResourceExhausted => self.sandbox.refuse(None, &Code::TooLarge.because(status.message())),
            tonic::Code::DeadlineExceeded | tonic::Code::Aborted => {
                self.sandbox.log_refusal(&FailureKind::Timeout.because(status.message()));
            }
            _ => {}
        })
    }

    /// Nothing in the init is used: not its identity, its credentials or its session id.
    async fn greet(&mut self) -> Result<(), Status> {
        let first = self.next().await?.and_then(|envelope| Frame::parse(&envelope, Direction::Up).ok());
        if first.is_none_or(|frame| frame.kind != Kind::Handshake) {
            let refusal = Code::InvalidInit.because("the first message must be InitConnection");
            self.sandbox.refuse(None, &refusal);
            return Err(Status::invalid_argument(refusal.failure.reason));
        }
        self.place = Some(self.relay.take_place()?);
        self.messages.admit();
        let ack = pb::ConnectionAck { session_id: self.sandbox.name.clone(), ..Default::default() };
        lock(&self.relay.commons.queues).push_behind_all(self.sandbox.number, Frame::new(Kind::Handshake, &ack));
        lock(&self.relay.sandboxes).insert(self.sandbox.number, self.sandbox.clone());
        tracing::info!(sandbox = self.sandbox.name, "a sandbox joined the relay");
        // On another thread, the relay may have been turned off before the sandbox was listed.
        self.relay.rules().map(drop).map_err(|failure| Status::unavailable(failure.reason))
    }

    async fn forward(&mut self, frame: &Frame, has_waited: bool) -> Result<(), Refusal> {
        let _in_hand = self.relay.frames.take(usize::MAX);
        let joint = self.wait_for_turn(frame).await.map(Joint::finish);
        let (frame, joined) = joint.as_ref().map_or((frame, 0), |(frame, joined)| (frame, *joined));
        let Self { relay, sandbox, .. } = self;
        let link = &relay.context.link;
        let unavailable = |failure: Failure| Code::UpstreamUnavailable.because(failure.reason);
        link.room_for(&sandbox.lane, frame).await;
        let rules = relay.rules().map_err(unavailable)?;
        if frame.kind.is_exchange() && !matches!(frame.kind, Kind::HttpRequest | Kind::TunnelOpen) {
            return sandbox.carry_on(frame, joined, &rules);
        }
        let judged = judge(frame, &rules, relay.context.depths.deepest())?;
        // While the link is handed over, a wait would also hold up the frames of the requests that it is waiting for.
        let holds_up_a_hand_over = sandbox.has_requests() && link.session().is_some();
        let session =
            if has_waited || holds_up_a_hand_over { link.up_now() } else { link.up().await }.map_err(unavailable)?;
        sandbox.begin(&judged, rules)?;
        // On another thread, the link may have gone down before it could know of this frame.
        if !link.session().is_some_and(|current| Arc::ptr_eq(&current, &session)) {
            sandbox.fail_all(&FailureKind::Unavailable.because("the link to the gateway was lost"));
        }
        Ok(())
    }

    /// Paces data for a lossy gateway. Returns the frame joined with what became ready while it waited, if it can be.
    async fn wait_for_turn(&mut self, frame: &Frame) -> Option<Joint> {
        if !is_stock_data(frame) || !self.relay.context.link.session()?.lossy {
            return None;
        }
        sleep_until(self.sandbox.turn_of(frame)?).await;
        let mut joint = Joint::start(frame)?;
        while joint.has_room() && self.messages.has_more_at_hand().await {
            let next = self.messages.next().await;
            let parsed = next.as_ref().ok().and_then(|envelope| Frame::parse(envelope.as_ref()?, Direction::Up).ok());
            if !parsed.is_some_and(|next| joint.add(&next)) {
                self.read_ahead = Some(next);
                break;
            }
        }
        Some(joint)
    }
}
