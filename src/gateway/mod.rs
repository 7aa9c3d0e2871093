//! The embedded gateway: a router that speaks Aether's wire and never looks inside a body or a tunnel.
//!
//! It checks each frame and who sent it, keeps each sender's order, and drops nothing without failing its exchange.

mod access;
mod client;
mod directory;
mod dispatch;
mod forward;
mod greeting;
mod handshake;
mod health;
mod messages;
mod meter;
mod moving;
mod overview;
mod pins;
mod pools;
mod quic;
mod reading;
mod report;
mod router;
mod server;
mod session;
mod settings;
mod stamps;
mod turns;
mod upward;
mod wire_ids;

use std::sync::{Arc, Mutex};

use arc_swap::ArcSwapOption;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use self::client::Client;
use self::router::Router;
pub use self::settings::Settings;
use self::turns::Turns;
use crate::config::Config;
use crate::failure::FailureKind;
use crate::fleet::Gatekeeper;
use crate::limits::{Budget, Portion, Slots, Turnstile, lock};
use crate::link::carrier::quic::{Streams, WindowPool};
use crate::observe::Observer;
use crate::wire::server::Server;
use crate::wire::{Frame, Kind, pb};

/// Enough for 100 MB/s over a 50 ms path.
const STREAM_WINDOW: u32 = 8 << 20;

pub struct Gateway {
    /// `None` while it is not enabled.
    settings: ArcSwapOption<Settings>,
    router: Mutex<Router>,
    server: Server,
    quic_windows: WindowPool,
    quic_overtaking: Portion,
    observer: Arc<Observer>,
    /// The requests and tunnels that run through it.
    pub exchanges: Arc<Slots>,
    /// Sessions whose last frames have not left yet.
    streams: Arc<Slots>,
    handshakes: Turnstile,
    /// At the directory.
    turns: Turns,
    watcher: Mutex<Option<AbortOnDropHandle<()>>>,
}

impl Gateway {
    pub fn new(budget: Arc<Budget>, observer: Arc<Observer>) -> Arc<Self> {
        let exchanges = Arc::<Slots>::default();
        Arc::new(Self {
            settings: ArcSwapOption::empty(),
            router: Mutex::new(Router::new(&budget, exchanges.clone(), observer.clone())),
            server: Server::new(&budget, STREAM_WINDOW),
            quic_windows: WindowPool::new(&budget),
            quic_overtaking: Streams::overtaking_room(&budget),
            observer,
            exchanges,
            streams: Arc::default(),
            handshakes: Turnstile::new(),
            turns: Turns::default(),
            watcher: Mutex::default(),
        })
    }

    pub fn settings(&self) -> Option<Arc<Settings>> {
        self.settings.load_full()
    }

    pub fn sessions(&self) -> usize {
        lock(&self.router).clients().len()
    }

    pub fn requests_open(&self) -> usize {
        lock(&self.router).pins.requests()
    }

    /// Reads the keys and certificates that `config` names, and changes nothing yet.
    pub fn prepare(self: &Arc<Self>, config: &Config) -> Result<Option<Arc<Settings>>, String> {
        let Some(section) = &config.embedded_gateway else { return Ok(None) };
        let gateway = Arc::downgrade(self);
        let is_connected = Arc::new(move |identity: &str| {
            gateway.upgrade().is_none_or(|gateway| lock(&gateway.router).clients().any(|one| one.topic == identity))
        });
        let gatekeeper = Gatekeeper::new(section, self.settings().as_ref().map(|old| &old.gatekeeper), is_connected)?;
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
        self.review(&settings);
        let gateway = Arc::downgrade(self);
        let watcher = tokio::spawn(async move {
            loop {
                settings.gatekeeper.changed().await;
                if let Some(gateway) = gateway.upgrade() {
                    gateway.review(&settings);
                }
            }
        });
        *lock(&self.watcher) = Some(AbortOnDropHandle::new(watcher));
    }

    fn clients(&self) -> Vec<Arc<Client>> {
        lock(&self.router).clients().cloned().collect()
    }

    /// Ends the sessions and the work that are no longer allowed, after a change of credentials, rules or tags.
    fn review(&self, settings: &Settings) {
        for client in self.clients() {
            self.expel_if_unwelcome(&client, settings);
        }
        let mut router = lock(&self.router);
        // A reload on another thread may have put other rules in force since `settings` were.
        if let Some(current) = self.settings() {
            router.review_access(current.config.access.clone(), &current.gatekeeper);
        }
        let at_fault = router.relieve();
        drop(router);
        self.report_slow(at_fault);
    }

    fn expel_if_unwelcome(&self, client: &Client, settings: &Settings) {
        if let Some(admission) = &client.admission
            && let Err(status) = settings.gatekeeper.still_admits(admission)
        {
            self.refused(&client.topic, &FailureKind::AclDenied.because(status.message()));
            self.leave(client, Err(status));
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
        let clients = self.clients();
        for client in &clients {
            lock(&self.router).remove(client);
        }
        for client in &clients {
            lock(&self.router).queues.push_behind_all(client.number, Frame::new(Kind::Signal, &signal));
            self.leave(client, Err(Status::unavailable(reason)));
        }
    }
}
