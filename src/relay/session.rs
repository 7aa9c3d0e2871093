//! Reads one sandbox's stream, from its init to its end.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::{Status, Streaming};

use super::Relay;
use super::judge::judge;
use super::refusal::{Code, Refusal};
use super::sandbox::Sandbox;
use crate::failure::{Failure, FailureKind};
use crate::limits::{Slot, lock};
use crate::wire::{Direction, Frame, Kind, MAX_ENVELOPE, pb};

const INIT_TIMEOUT: Duration = Duration::from_secs(10);
const LAST_READ: Duration = Duration::from_secs(5);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Session {
    pub relay: Arc<Relay>,
    pub sandbox: Arc<Sandbox>,
    pub envelopes: Streaming<Bytes>,
    /// Under `relay.max_sessions`, and on its connection.
    pub places: [Option<Slot>; 2],
    /// The stream to the sandbox has ended.
    pub written: CancellationToken,
}

impl Session {
    pub async fn run(mut self) {
        let (relay, sandbox) = (self.relay.clone(), self.sandbox.clone());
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
        sandbox.depart();
        sandbox.queue.close(ending);
        drop(self.places);
        // It stays listed while frames wait for it, so that it is the one to be cut off if they are too many.
        if timeout(LAST_READ, self.written.cancelled()).await.is_err() {
            sandbox.queue.abandon(Status::unavailable("the sandbox did not read its last frames"));
        }
        if lock(&relay.sandboxes).remove(&sandbox.number).is_some() {
            tracing::info!(sandbox = sandbox.name, "a sandbox left the relay");
        }
    }

    async fn converse(&mut self) -> Result<(), Status> {
        self.greet().await?;
        // Frames that queued up behind one that waited for the link in vain have had their wait too.
        let mut has_waited = false;
        loop {
            let at_hand = tokio::task::unconstrained(self.next()).now_or_never();
            has_waited &= at_hand.is_some();
            let next = match at_hand {
                Some(next) => next,
                None => self.next().await,
            };
            let Some(envelope) = next? else { return Ok(()) };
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
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        self.envelopes.next().await.transpose().map_err(|status| {
            if status.code() != tonic::Code::OutOfRange {
                return status;
            }
            let refusal = Code::TooLarge.because(format!("the envelope is over {MAX_ENVELOPE} bytes"));
            self.sandbox.refuse(None, &refusal);
            Status::resource_exhausted(refusal.failure.reason)
        })
    }

    /// Nothing in the init is used: not its identity, its credentials or its session id.
    async fn greet(&mut self) -> Result<(), Status> {
        let Ok(first) = timeout(INIT_TIMEOUT, self.next()).await else {
            let reason = format!("no InitConnection within {} s", INIT_TIMEOUT.as_secs());
            self.sandbox.log_refusal(&FailureKind::Timeout.because(&reason));
            return Err(Status::deadline_exceeded(reason));
        };
        let first = first?.and_then(|envelope| Frame::parse(&envelope, Direction::Up).ok());
        if first.is_none_or(|frame| frame.kind != Kind::Handshake) {
            let refusal = Code::InvalidInit.because("the first message must be InitConnection");
            self.sandbox.refuse(None, &refusal);
            return Err(Status::invalid_argument(refusal.failure.reason));
        }
        let ack = pb::ConnectionAck { session_id: self.sandbox.name.clone(), ..Default::default() };
        self.sandbox.tell(Frame::new(Kind::Handshake, &ack));
        lock(&self.relay.sandboxes).insert(self.sandbox.number, self.sandbox.clone());
        tracing::info!(sandbox = self.sandbox.name, "a sandbox joined the relay");
        // The relay may have been turned off while the init was awaited.
        self.relay.rules().map(drop).map_err(|failure| Status::unavailable(failure.reason))
    }

    async fn forward(&mut self, frame: &Frame, has_waited: bool) -> Result<(), Refusal> {
        let (relay, sandbox, link) = (&self.relay, &self.sandbox, &self.relay.context.link);
        let unavailable = |failure: Failure| Code::UpstreamUnavailable.because(failure.reason);
        let _in_hand = relay.frames.take(usize::MAX);
        link.room_for(&sandbox.lane, frame).await;
        let rules = relay.rules().map_err(unavailable)?;
        if frame.kind.is_exchange() && !matches!(frame.kind, Kind::HttpRequest | Kind::TunnelOpen) {
            return sandbox.carry_on(frame, &rules);
        }
        let judged = judge(frame, &rules, relay.context.depths.deepest())?;
        let session = if has_waited { link.up_now() } else { link.up().await }.map_err(unavailable)?;
        sandbox.begin(&judged, rules)?;
        // On another thread, the link may have gone down before it could know of this frame.
        if !link.session().is_some_and(|current| Arc::ptr_eq(&current, &session)) {
            sandbox.fail_all(&FailureKind::Unavailable.because("the link to the gateway was lost"));
        }
        Ok(())
    }
}
