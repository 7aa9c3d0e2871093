//! Lets a tunnel between two of our sidecars outlive its id.
//!
//! A gateway may forget a tunnel when either end reconnects. The caller then opens it again under a new id, with the
//! secret token from its first open, and the two flows make up for whatever was lost.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::exchange::{Exchange, State};
use super::{Link, Opening, Session};
use crate::failure::{Failure, FailureKind};
use crate::flow::Peer;
use crate::limits::lock;
use crate::wire::ext::{Control, Parting};
use crate::wire::{Frame, Kind, pb, topic};

/// Aether says nothing of an open that it queues for an offline target, or drops.
const UNANSWERED_ATTEMPT: Duration = Duration::from_secs(3);

/// How the closes start that Aether makes itself, and has already taken off the count.
const GATEWAY_DETAILS: [&str; 4] = ["tunnel p", "workspace tunnel cap", "per-tunnel byte cap", "SIDECAR_UNAVAILABLE"];

pub(super) struct Resumption {
    pub token: Bytes,
    /// The terminator's own topic. A caller learns it with the dial, and can resume only from then on.
    pub target: String,
    /// The gateway may still hold the current id, and counts it against its quota until it is closed.
    pub pinned: bool,
    /// What a caller opened it with.
    open: Option<pb::TunnelOpen>,
    /// Who a terminator knows to have opened it, and under which grant.
    opener: String,
    grace: Duration,
    attempt: u32,
    outage: Option<Outage>,
}

struct Outage {
    cause: String,
    until: Instant,
    retry_at: Option<Instant>,
    refusals: u32,
}

impl Resumption {
    pub fn calling(open: &pb::TunnelOpen, grace: Duration) -> Box<Self> {
        Box::new(Self { open: Some(open.clone()), target: String::new(), ..*Self::serving(open, false, grace) })
    }

    pub fn serving(open: &pb::TunnelOpen, stamped: bool, grace: Duration) -> Box<Self> {
        let token = open.offer.as_ref().map(|offer| Bytes::copy_from_slice(&offer.resume_token)).unwrap_or_default();
        // An empty topic would read as "not dialled".
        let target = if open.target_topic.is_empty() { "?".into() } else { open.target_topic.clone() };
        let opener = opener(open, stamped);
        Box::new(Self { token, target, pinned: true, open: None, opener, grace, attempt: 0, outage: None })
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.outage.as_ref().map(|outage| outage.retry_at.map_or(outage.until, |at| at.min(outage.until)))
    }

    pub fn is_suspended(&self) -> bool {
        self.outage.is_some()
    }
}

fn opener(open: &pb::TunnelOpen, stamped: bool) -> String {
    let caller = open.stamp.as_ref().filter(|_| stamped).map_or("", |stamp| &stamp.caller);
    format!("{caller} {}", open.authorization.as_ref().map_or("", |authority| &authority.grant_id))
}

/// Ends one id of a tunnel that goes on under another.
fn moving_close(id: &str) -> pb::TunnelClose {
    let close = FailureKind::UpstreamReset.because("the peer reconnected").to_parting(id);
    pb::TunnelClose { parting: Some(Parting { moving: true }), ..close }
}

impl Link {
    /// Moves a tunnel to the id of an open that resumes it. Returns false for any other open.
    pub(super) fn resume_inbound(self: &Arc<Self>, opening: &Opening) -> bool {
        let Ok(open) = opening.frame.decode::<pb::TunnelOpen>() else { return false };
        let Some(offer) = open.offer.as_ref().filter(|offer| offer.attempt > 0) else { return false };
        let known = lock(&self.table).resumable.get(&offer.resume_token).and_then(Weak::upgrade);
        let Some(exchange) = known else { return false };
        let (stamped, lossy) =
            opening.session.as_ref().map_or((false, true), |session| (session.stamps, session.lossy));
        let mut resumed = false;
        exchange.handle(|state| {
            let Some(tunnel) = &mut state.tunnel else { return Ok(()) };
            resumed = tunnel.opener == opener(&open, stamped);
            if !resumed {
                return Ok(());
            }
            // An older attempt that arrives late has been given up by its caller.
            if offer.attempt <= tunnel.attempt {
                self.send_close(None, &moving_close(&open.tunnel_id));
                return Ok(());
            }
            tunnel.attempt = offer.attempt;
            tunnel.outage = None;
            // An id that stayed routed would bring us data that belongs to nothing.
            exchange.leave_id(state);
            exchange.rename(state, open.tunnel_id.clone());
            state.flow.resume(lossy, self.room(), Instant::now());
            self.counters.tunnels_resumed.fetch_add(1, Relaxed);
            Ok(())
        });
        resumed
    }

    /// Whether the caller of a tunnel to `target` must answer its close with another. Aether lowers the tunnel count
    /// of whoever sends a close, so a terminator in another workspace cannot lower ours.
    pub fn must_answer(&self, close: &pb::TunnelClose, target: &str) -> bool {
        let from_gateway = close.parting.is_none() && GATEWAY_DETAILS.iter().any(|text| close.detail.starts_with(text));
        let is_apart = |own: Arc<Session>| own.lossy && topic::workspace(&own.topic) != topic::workspace(target);
        !from_gateway && self.session().is_some_and(is_apart)
    }

    pub(super) fn forget_token(&self, tunnel: &Resumption, owner: &Weak<Exchange>) {
        let mut table = lock(&self.table);
        if table.resumable.get(&tunnel.token).is_some_and(|known| known.ptr_eq(owner)) {
            table.resumable.remove(&tunnel.token);
        }
    }
}

impl Exchange {
    /// Waits for a resume. Returns false if this exchange cannot have one.
    pub fn suspend(&self, state: &mut State, cause: &Failure, now: Instant) -> bool {
        let can_resume = |tunnel: &&mut Box<Resumption>| !tunnel.token.is_empty() && !tunnel.target.is_empty();
        let Some(tunnel) = state.tunnel.as_mut().filter(can_resume) else { return false };
        let until = now + tunnel.grace;
        tunnel.outage.get_or_insert_with(|| Outage { cause: cause.reason.clone(), until, retry_at: None, refusals: 0 });
        state.flow.suspend();
        state.bulk_slot = None;
        true
    }

    pub fn reconnected(&self, state: &mut State, now: Instant) {
        let is_caller = state.is_caller();
        let Some(outage) = state.tunnel.as_mut().and_then(|tunnel| tunnel.outage.as_mut()) else { return };
        // Spread out, so that thousands of tunnels do not reach the gateway's queue at once.
        outage.retry_at = is_caller.then(|| now + Duration::from_millis(fastrand::u64(0..100)));
        if !is_caller {
            // A caller that was quiet during our absence has not noticed it.
            self.leave_id(state);
        }
    }

    pub fn resume_on_time(&self, state: &mut State, now: Instant) -> Result<(), Failure> {
        let Some(tunnel) = &mut state.tunnel else { return Ok(()) };
        let Some(outage) = &mut tunnel.outage else { return Ok(()) };
        if outage.until <= now {
            let (cause, grace) = (&outage.cause, humantime::format_duration(tunnel.grace));
            return Err(FailureKind::Unavailable.because(format!("{cause}; the tunnel was not resumed within {grace}")));
        }
        if outage.retry_at.take_if(|at| *at <= now).is_none() || self.link.session().is_none() {
            return Ok(());
        }
        let Some(mut open) = tunnel.open.clone() else { return Ok(()) };
        outage.retry_at = Some(now + UNANSWERED_ATTEMPT);
        tunnel.attempt += 1;
        (open.tunnel_id, open.target_topic) = (self.link.mint_id(), tunnel.target.clone());
        open.offer.get_or_insert_default().attempt = tunnel.attempt;
        self.leave_id(state);
        self.rename(state, open.tunnel_id.clone());
        self.link.push(Some(&self.lane), Frame::new(Kind::TunnelOpen, &open));
        Ok(())
    }

    /// A caller learns of the dial, and of a resume, from any control.
    pub fn heard_from_peer(&self, state: &mut State, control: Option<&Control>, now: Instant) -> Result<(), Failure> {
        let is_caller = state.is_caller();
        let Some(tunnel) = state.tunnel.as_mut().filter(|_| is_caller) else { return Ok(()) };
        let attempted = tunnel.pinned && tunnel.outage.is_some();
        let Some(control) = control else {
            let stranger =
                FailureKind::UpstreamReset.because("another terminator answered when the tunnel was resumed");
            return if state.flow.peer() == Peer::Ours { Err(stranger) } else { Ok(()) };
        };
        if attempted && let Some(session) = self.link.session() {
            tunnel.outage = None;
            state.flow.resume(session.lossy, self.link.room(), now);
            self.link.counters.tunnels_resumed.fetch_add(1, Relaxed);
        }
        if !control.dialled.is_empty() {
            tunnel.target.clone_from(&control.dialled);
            state.flow.recognise(Peer::Ours);
            state.flow.head_received(now);
        }
        Ok(())
    }

    pub fn receive_close(&self, state: &mut State, close: &pb::TunnelClose, now: Instant) {
        let (failure, is_caller) = (Failure::from_close(close), state.is_caller());
        let open = state.tunnel.as_ref().and_then(|tunnel| tunnel.open.as_ref());
        if open.is_some_and(|open| self.link.must_answer(close, &open.target_topic)) {
            self.leave_id(state);
        }
        state.tunnel.iter_mut().for_each(|tunnel| tunnel.pinned = false);
        let path_only = close.parting.map_or(state.flow.peer() == Peer::Ours, |parting| parting.moving);
        let passing =
            |failure: &&Failure| matches!(failure.kind, FailureKind::UpstreamReset | FailureKind::Unavailable);
        if path_only && failure.as_ref().filter(passing).is_some_and(|failure| self.suspend(state, failure, now)) {
            if let Some(outage) = state.tunnel.as_mut().and_then(|tunnel| tunnel.outage.as_mut()).filter(|_| is_caller)
            {
                outage.refusals += 1;
                let pause = 100 * u64::from(outage.refusals.min(20));
                outage.retry_at = Some(now + Duration::from_millis(fastrand::u64(pause / 2..=pause)));
            }
            return;
        }
        let outcome = match failure {
            Some(failure) => Err(failure),
            None => state.flow.on_close().map_err(Failure::from),
        };
        self.conclude(state, outcome);
    }

    fn leave_id(&self, state: &mut State) {
        if state.tunnel.as_mut().is_some_and(|tunnel| std::mem::take(&mut tunnel.pinned)) {
            self.link.send_close(Some(&self.lane), &moving_close(&state.id));
        }
    }

    fn rename(&self, state: &mut State, id: String) {
        self.link.release(&state.id);
        if let Some(this) = self.this.upgrade() {
            // The peer sends nothing under a new id before it has heard from us, so nothing came early.
            self.link.claim_quietly(&id, this);
        }
        state.id = id;
        if let Some(tunnel) = &mut state.tunnel {
            tunnel.pinned = true;
        }
    }
}
