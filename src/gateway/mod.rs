//! The embedded gateway: a router that speaks Aether's wire and never looks inside HTTP or TCP.
//!
//! It keeps one ordered path, pushes back instead of dropping, and checks who sent each frame.

mod forward;
mod messages;
mod report;
mod router;
mod server;
mod session;
mod stamps;
mod wire_ids;

use std::sync::{Arc, Mutex};

use arc_swap::ArcSwapOption;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use self::router::Router;
use self::session::Session;
use crate::config::{Config, EmbeddedGateway};
use crate::failure::FailureKind;
use crate::fleet::Gatekeeper;
use crate::limits::{Budget, Slots, lock};
use crate::observe::Observer;
use crate::wire::{Frame, Kind, pb};

/// What one configuration makes of the gateway.
pub struct Settings {
    config: Arc<EmbeddedGateway>,
    tenant_id: String,
    pub gatekeeper: Gatekeeper,
}

pub struct Gateway {
    /// `None` while it is not enabled.
    settings: ArcSwapOption<Settings>,
    router: Mutex<Router>,
    budget: Arc<Budget>,
    observer: Arc<Observer>,
    /// The requests and tunnels that run through it.
    pub exchanges: Arc<Slots>,
    connections: Arc<Slots>,
    /// Sessions whose last frames have not left yet.
    streams: Arc<Slots>,
    watcher: Mutex<Option<AbortOnDropHandle<()>>>,
}

impl Gateway {
    pub fn new(budget: Arc<Budget>, observer: Arc<Observer>) -> Arc<Self> {
        let (settings, connections, streams, watcher) = Default::default();
        let exchanges = Arc::<Slots>::default();
        let router = Mutex::new(Router::new(exchanges.clone()));
        Arc::new(Self { settings, router, budget, observer, exchanges, connections, streams, watcher })
    }

    pub fn settings(&self) -> Option<Arc<Settings>> {
        self.settings.load_full()
    }

    pub fn sessions(&self) -> usize {
        lock(&self.router).sessions().count()
    }

    /// Reads the keys and certificates that `config` names, and changes nothing yet.
    pub fn prepare(&self, config: &Config) -> Result<Option<Arc<Settings>>, String> {
        let Some(section) = &config.embedded_gateway else { return Ok(None) };
        let gatekeeper = Gatekeeper::new(section, self.settings().as_ref().map(|old| &old.gatekeeper))?;
        Ok(Some(Arc::new(Settings { config: section.clone(), tenant_id: config.tenant_id.clone(), gatekeeper })))
    }

    /// Puts new settings in force, and ends the sessions and the work that they no longer allow.
    pub fn apply(self: &Arc<Self>, settings: Option<Arc<Settings>>) {
        self.settings.store(settings.clone());
        let Some(settings) = settings else {
            *lock(&self.watcher) = None;
            return self.dismiss_all("the gateway has been turned off");
        };
        lock(&self.router).end_revoked(&settings.config.grants);
        self.expel_unwelcome(&settings);
        let gateway = Arc::downgrade(self);
        let watcher = tokio::spawn(async move {
            loop {
                settings.gatekeeper.changed().await;
                gateway.upgrade().inspect(|gateway| gateway.expel_unwelcome(&settings));
            }
        });
        *lock(&self.watcher) = Some(AbortOnDropHandle::new(watcher));
    }

    fn expel_unwelcome(&self, settings: &Settings) {
        let sessions: Vec<_> = lock(&self.router).sessions().cloned().collect();
        sessions.iter().for_each(|session| self.expel_if_unwelcome(session, settings));
    }

    fn expel_if_unwelcome(&self, session: &Arc<Session>, settings: &Settings) {
        if let Some(Err(status)) =
            session.admission.as_ref().map(|admission| settings.gatekeeper.still_admits(admission))
        {
            self.refused(&session.topic, &FailureKind::AclDenied.because(status.message()));
            self.leave(session, Some(status));
        }
    }

    /// Tells every client to reconnect elsewhere, and waits until that has left.
    pub async fn shut_down(&self) {
        self.settings.store(None);
        self.dismiss_all("server shutting down");
        self.streams.emptied().await;
    }

    fn dismiss_all(&self, reason: &str) {
        let signal = pb::Signal { r#type: pb::signal::SignalType::GracefulDisconnect.into(), reason: reason.into() };
        let sessions: Vec<_> = lock(&self.router).sessions().cloned().collect();
        for session in &sessions {
            lock(&self.router).remove(session);
        }
        for session in &sessions {
            session.outbox.push(Frame::new(Kind::Signal, &signal));
            self.leave(session, Some(Status::unavailable(reason)));
        }
    }
}
