//! Wires the rooms into one process: starts them, applies each new configuration, and drains them.

mod listeners;
mod prepare;
mod retire;
mod surfaces;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use futures_util::future::join;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use self::listeners::Listeners;
pub use self::prepare::{Mode, Prepared, Preparer};
pub use self::surfaces::Surfaces;
use crate::config::{Config, Service};
use crate::context::Context;
use crate::failure::FailureKind;
use crate::fleet::Connector;
use crate::limits::Budget;
use crate::link::{Link, Route, Settings, Supervisor};
use crate::observe::{Levels, Observer};

/// How long each of the last steps of stopping may take.
const LAST_STEP: Duration = Duration::from_millis(500);
/// How long a slow client has to read the end of a response that is complete.
const LAST_READ: Duration = Duration::from_secs(5);

pub struct App {
    pub surfaces: Arc<Surfaces>,
    mode: Mode,
    listeners: Listeners,
    /// For a file without a `service` section.
    made_up_identity: Service,
    connector: Arc<ArcSwapOption<Connector>>,
    upkeep: Option<AbortOnDropHandle<()>>,
    link_settings: watch::Sender<Option<Settings>>,
    /// Ends with an error when the process cannot go on. `None` once it has.
    supervisor: Option<JoinHandle<Result<(), String>>>,
}

impl App {
    /// Returns with every listener bound. The link connects in the background.
    pub fn start(config: Config, mode: Mode) -> Result<Self, String> {
        let config = Arc::new(config);
        let shared = Arc::new(ArcSwap::new(config.clone()));
        let link = Link::new(Budget::new(config.limits.buffer_bytes));
        let observer = Observer::new(shared.clone());
        let context = Context::new(shared, link.clone(), observer.clone());
        let mut app = Self {
            surfaces: Surfaces::new(context),
            mode,
            listeners: Listeners::default(),
            made_up_identity: made_up_identity(),
            connector: Arc::default(),
            upkeep: None,
            link_settings: watch::Sender::new(None),
            supervisor: None,
        };
        app.feed_observer();
        let prepared = app.preparer().prepare(config)?;
        app.put_in_force(prepared);
        app.revive_link();
        Ok(app)
    }

    /// Has the link connect, unless it is being looked after already.
    pub fn revive_link(&mut self) {
        if self.supervisor.as_ref().is_none_or(JoinHandle::is_finished) {
            let Context { link, observer, .. } = self.surfaces.context.clone();
            let settings = self.link_settings.subscribe();
            let supervisor = Supervisor { link, handler: self.surfaces.clone(), observer, settings };
            self.supervisor = Some(tokio::spawn(supervisor.run()));
        }
    }

    fn feed_observer(&self) {
        let observer = &self.surfaces.context.observer;
        let (surfaces, connector) = (self.surfaces.clone(), self.connector.clone());
        observer.sample_with(Box::new(move || {
            let certificate_expiry = connector.load().as_ref().and_then(|connector| connector.certificate_expiry());
            Levels { certificate_expiry, ..surfaces.levels() }
        }));
        let gateway = self.surfaces.gateway.clone();
        observer.overview_with(Box::new(move |query| gateway.overview(query)));
    }

    pub fn config(&self) -> Arc<Config> {
        self.surfaces.context.config.load_full()
    }

    /// One configuration is prepared and applied at a time.
    pub fn preparer(&self) -> Preparer {
        Preparer {
            surfaces: self.surfaces.clone(),
            mode: self.mode,
            connector: self.connector.load_full(),
            listeners: self.listeners.held(),
        }
    }

    /// Replaces the configuration. Running work keeps its old settings.
    pub fn apply(&mut self, prepared: Prepared) {
        let old = self.config();
        self.put_in_force(prepared);
        self.surfaces.context.report_changed.notify_one();
        tokio::spawn(retire::retire(old));
    }

    fn put_in_force(&mut self, prepared: Prepared) {
        let Prepared { config, connector, listeners, gateway, terminator, executor, portal, audit } = prepared;
        let context = &self.surfaces.context;
        context.config.store(config.clone());
        context.link.budget.resize(config.limits.buffer_bytes);
        context.observer.set_audit(audit);
        self.surfaces.gateway.apply(gateway);
        self.surfaces.terminator.apply(terminator);
        self.surfaces.executor.apply(executor);
        self.surfaces.portal.apply(portal);
        self.surfaces.relay.review();
        self.listeners.apply(listeners, &self.surfaces);
        self.set_connector(connector);
        let settings = self.mode.needs_link(&config).then(|| self.settings_for_link(&config));
        self.link_settings.send_replace(settings);
    }

    fn set_connector(&mut self, connector: Option<Arc<Connector>>) {
        let old = self.connector.swap(connector.clone());
        if old.as_ref().map(Arc::as_ptr) == connector.as_ref().map(Arc::as_ptr) {
            return;
        }
        self.upkeep = connector
            .filter(|_| self.mode == Mode::Sidecar)
            .map(|connector| AbortOnDropHandle::new(tokio::spawn(async move { connector.maintain().await })));
    }

    fn settings_for_link(&self, config: &Config) -> Settings {
        let embedded = self.surfaces.gateway.clone();
        Settings {
            route: match self.connector.load_full() {
                Some(connector) => Route::Network(connector),
                None => Route::Memory(Arc::new(move |frames| embedded.attach(frames))),
            },
            ways: config.gateway.as_ref().map(|gateway| gateway.ways.clone()),
            service: config.service.clone().unwrap_or_else(|| self.made_up_identity.clone()),
            guest: self.mode == Mode::Guest,
            takes_tasks: config.relay.as_ref().is_some_and(|relay| relay.allowed_ops.contains(&"TaskOp")),
            patience: config.drain_timeout,
        }
    }

    /// Waits until the process cannot go on, and says why.
    pub async fn failed(&mut self) -> String {
        let Some(supervisor) = &mut self.supervisor else { return std::future::pending().await };
        let outcome = supervisor.await;
        self.supervisor = None;
        match outcome {
            Ok(Err(reason)) => reason,
            Ok(Ok(())) => "the link has stopped".to_owned(),
            Err(error) => format!("the link broke off: {error}"),
        }
    }

    /// Turns unready, and takes no new work from the gateway.
    pub async fn withdraw(&self) {
        self.surfaces.context.observer.set_draining();
        self.surfaces.context.link.withdraw().await;
    }

    /// Withdraws, and waits for running work until the deadline. The local application can still call out.
    pub async fn drain(&self) {
        let finished = async {
            self.withdraw().await;
            self.surfaces.idle().await;
            let (initiator, portal) = (&self.surfaces.initiator.outbound, self.surfaces.portal.outbound());
            if timeout(LAST_READ, join(initiator.close_connections(), portal.close_connections())).await.is_err() {
                tracing::debug!("a client has not read the end of its response");
            }
        };
        if timeout(self.config().drain_timeout, finished).await.is_err() {
            tracing::warn!("the drain deadline has passed (shutdown.drain_timeout_ms); closing what is left");
        }
    }

    /// Closes what is left, with a reason, and lets the last frames and audit lines out.
    pub async fn stop(self) {
        let Self { surfaces, listeners, link_settings, supervisor, .. } = self;
        drop(listeners);
        last_step(surfaces.portal.shut_down()).await;
        last_step(surfaces.executor.shut_down()).await;
        surfaces.context.link.abort_all(&FailureKind::Unavailable.because("the sidecar is shutting down"));
        last_step(surfaces.relay.shut_down()).await;
        last_step(surfaces.idle()).await;
        drop(link_settings);
        if let Some(supervisor) = supervisor {
            last_step(supervisor).await;
        }
        last_step(surfaces.gateway.shut_down()).await;
        surfaces.context.observer.flush().await;
    }
}

async fn last_step(step: impl Future) {
    if timeout(LAST_STEP, step).await.is_err() {
        tracing::debug!("a step of stopping was cut short");
    }
}

fn made_up_identity() -> Service {
    let specifier = format!("{:016x}", u64::from_be_bytes(crate::identity::random()));
    Service { workspace: String::new(), implementation: "initiator".into(), specifier }
}
