//! The surfaces together, as the link and the observer see them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::context::Context;
use crate::executor::Executor;
use crate::failure::{Failure, FailureKind};
use crate::gateway::Gateway;
use crate::initiator::Initiator;
use crate::limits::Slots;
use crate::link::{Handler, Opening};
use crate::observe::{Levels, Surface};
use crate::portal::Portal;
use crate::relay::Relay;
use crate::terminator::Terminator;
use crate::wire::{DIRECTORY, Frame, Kind, pb};

/// Each exists whether or not it is enabled, so that a reload only has to change the configuration.
pub struct Surfaces {
    pub context: Context,
    pub terminator: Arc<Terminator>,
    pub initiator: Arc<Initiator>,
    pub relay: Arc<Relay>,
    pub executor: Arc<Executor>,
    pub portal: Arc<Portal>,
    pub gateway: Arc<Gateway>,
}

impl Surfaces {
    pub fn new(context: Context) -> Arc<Self> {
        let gateway = Gateway::new(context.link.budget.clone(), context.observer.clone());
        Arc::new(Self {
            terminator: Terminator::new(context.clone()),
            initiator: Initiator::new(context.clone()),
            relay: Relay::new(context.clone()),
            executor: Executor::new(context.clone()),
            portal: Portal::new(context.clone(), gateway.clone()),
            gateway,
            context,
        })
    }

    /// Every count of running work that a drain waits for.
    fn work(&self) -> Vec<&Slots> {
        let (terminator, initiator) = (&self.terminator.work, &self.initiator.outbound.work);
        vec![
            &terminator.requests,
            &terminator.tunnels,
            &initiator.requests,
            &initiator.tunnels,
            &self.portal.outbound().work.requests,
            &self.portal.outbound().work.tunnels,
            &self.relay.work.requests,
            &self.relay.work.tunnels,
            &self.relay.frames,
            self.executor.work(),
            &self.gateway.exchanges,
        ]
    }

    /// Waits for a moment at which nothing is running.
    pub async fn idle(&self) {
        while let Some(busy) = self.work().into_iter().find(|slots| slots.taken() > 0) {
            busy.emptied().await;
        }
    }

    pub fn levels(&self) -> Levels {
        let link = &self.context.link;
        let served =
            [&self.terminator.work, &self.initiator.outbound.work, &self.portal.outbound().work, &self.relay.work]
                .map(|work| work.requests.taken());
        let requests = served.into_iter().chain([self.gateway.requests_open()]);
        Levels {
            buffered_bytes: link.budget.used(),
            requests_open: self.context.config.load().counted_once(requests.map(|count| count as u64)) as usize,
            sandboxes: self.relay.sandbox_count(),
            jobs_running: self.context.config.load().executor.as_ref().map(|_| self.executor.jobs_running()),
            gateway_sessions: self.gateway.sessions(),
            nodes: self.gateway.nodes_by_state(),
            frames_resent: link.counters.frames_resent.load(Relaxed),
            tunnels_resumed: link.counters.tunnels_resumed.load(Relaxed),
            ..Levels::default()
        }
    }
}

impl Handler for Surfaces {
    fn opening(&self, opening: Opening) {
        let config = self.context.config.load();
        if let Some(settings) = config.executor.as_ref().and_then(|_| self.executor.settings_for(&opening)) {
            return self.executor.accept(&opening, settings);
        }
        if let Some(settings) = self.terminator.settings() {
            return self.terminator.accept(opening, settings);
        }
        if config.relay.is_some() {
            return self.relay.accept(&opening);
        }
        let failure = FailureKind::Unavailable.because(match config.executor {
            Some(_) => "this sidecar serves only the backend executor: its terminator is not enabled",
            None => "this sidecar serves nothing: its terminator is not enabled",
        });
        self.context.observer.refusal(Surface::Terminator, "", failure.cause());
        self.context.link.refuse(&opening, &failure);
    }

    fn other(&self, frame: Frame) {
        if frame.kind == DIRECTORY {
            return self.context.directory.receive(&frame);
        }
        if frame.kind == Kind::Error
            && let Ok(error) = frame.decode::<pb::ErrorResponse>()
        {
            tracing::debug!(code = error.code, reason = error.message, "the gateway reported an error");
        }
        self.relay.receive(frame);
    }

    fn link_down(&self, failure: &Failure) {
        self.context.directory.link_down();
        self.relay.link_down(failure);
    }

    fn relays_messages(&self) -> bool {
        self.context.config.load().relay.is_some()
    }
}
