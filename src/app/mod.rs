//! Wires the rooms into one process: starts them, applies each new configuration, and drains them.

mod listeners;
mod surfaces;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use self::listeners::Listeners;
pub use self::surfaces::Surfaces;
use crate::config::{Config, Service};
use crate::context::Context;
use crate::failure::FailureKind;
use crate::identity::{Connector, NodeReport, Reporter};
use crate::limits::Budget;
use crate::link::{Link, Route, Settings, Supervisor};
use crate::observe::{AuditFile, Levels, Observer};

/// How long each of the last steps of stopping may take.
const LAST_STEP: Duration = Duration::from_millis(500);
/// How long a slow client has to read the end of a response that is complete.
const LAST_READ: Duration = Duration::from_secs(5);

/// What the process is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Sidecar,
    /// It only calls out, beside the sidecar that its file describes.
    Guest,
}

pub struct App {
    pub surfaces: Arc<Surfaces>,
    mode: Mode,
    listeners: Listeners,
    /// For a file without a `service` section.
    made_up_identity: Service,
    connector: Arc<ArcSwapOption<Connector>>,
    upkeep: Option<AbortOnDropHandle<()>>,
    link_settings: watch::Sender<Option<Settings>>,
    supervisor: JoinHandle<()>,
    /// Why the process cannot go on.
    fatal: (mpsc::UnboundedSender<String>, mpsc::UnboundedReceiver<String>),
}

impl App {
    /// Returns with every listener bound. The link connects in the background.
    pub fn start(config: Config, mode: Mode) -> Result<Self, String> {
        let shared = Arc::new(ArcSwap::from_pointee(config.clone()));
        let (link, observer) = (Link::new(Budget::new(config.limits.buffer_bytes)), Observer::new(shared.clone()));
        let surfaces = Surfaces::new(Context {
            config: shared,
            link: link.clone(),
            observer: observer.clone(),
            depths: Arc::default(),
        });
        let (link_settings, settings) = watch::channel(None);
        let (fatal, connector) = (mpsc::unbounded_channel(), Arc::<ArcSwapOption<Connector>>::default());
        let (supervisor, give_up) =
            (Supervisor { link, handler: surfaces.clone(), observer: observer.clone(), settings }, fatal.0.clone());
        let (start, started) = tokio::sync::oneshot::channel();
        let supervisor = tokio::spawn(async move {
            if started.await.is_ok()
                && let Err(reason) = supervisor.run().await
            {
                drop(give_up.send(reason));
            }
        });
        let (sampled, dialler) = (surfaces.clone(), connector.clone());
        observer.sample_with(Box::new(move || {
            let certificate_expiry = dialler.load().as_ref().and_then(|connector| connector.certificate_expiry());
            Levels { certificate_expiry, ..sampled.levels() }
        }));
        let gateway = surfaces.gateway.clone();
        observer.nodes_with(Box::new(move || {
            serde_json::json!(gateway.settings().map(|settings| settings.gatekeeper.nodes()).unwrap_or_default())
        }));
        let specifier = format!("{:016x}", u64::from_be_bytes(crate::identity::random()));
        let made_up_identity = Service { workspace: String::new(), implementation: "initiator".into(), specifier };
        let listeners = Listeners::default();
        let mut app = Self {
            surfaces,
            mode,
            listeners,
            made_up_identity,
            connector,
            upkeep: None,
            link_settings,
            supervisor,
            fatal,
        };
        app.apply(config)?;
        start.send(()).map_err(|()| "the link's task ended before it began")?;
        Ok(app)
    }

    pub fn config(&self) -> Arc<Config> {
        self.surfaces.context.config.load_full()
    }

    /// Puts a configuration in force, all of it or none. Running work keeps its old settings.
    pub fn apply(&mut self, config: Config) -> Result<(), String> {
        let context = &self.surfaces.context;
        let needs_link = config.has_surface() || self.mode == Mode::Guest;
        let kept = self.connector.load_full().filter(|_| self.config().gateway == config.gateway);
        let connector = match config.gateway.as_ref().filter(|_| needs_link) {
            Some(gateway) => {
                Some(kept.clone().map_or_else(|| Connector::new(gateway, self.reporter()).map(Arc::new), Ok)?)
            }
            None => None,
        };
        let listeners = self.listeners.prepare(&config)?;
        let gateway = self.surfaces.gateway.prepare(&config)?;
        let audit = config.audit_path.as_deref().map(AuditFile::open).transpose()?;

        // Nothing can fail from here on.
        let config = Arc::new(config);
        context.config.store(config.clone());
        context.link.budget.resize(config.limits.buffer_bytes);
        context.observer.set_audit(audit);
        self.surfaces.gateway.apply(gateway);
        self.surfaces.relay.review();
        self.listeners.apply(listeners, &self.surfaces);
        if kept.is_none() || connector.is_none() {
            let maintain = |connector: Arc<Connector>| tokio::spawn(async move { connector.maintain().await });
            self.upkeep =
                connector.clone().filter(|_| self.mode == Mode::Sidecar).map(maintain).map(AbortOnDropHandle::new);
        }
        self.connector.store(connector.clone());
        let embedded = self.surfaces.gateway.clone();
        let settings = needs_link.then(|| Settings {
            route: connector
                .map_or_else(|| Route::Memory(Arc::new(move |frames| embedded.attach(frames))), Route::Network),
            address: config.gateway.as_ref().and_then(|gateway| gateway.address.clone()),
            service: config.service.clone().unwrap_or_else(|| self.made_up_identity.clone()),
            guest: self.mode == Mode::Guest,
            takes_tasks: config.relay.as_ref().is_some_and(|relay| relay.allowed_ops.contains(&"TaskOp")),
            patience: config.drain_timeout,
        });
        self.link_settings.send_replace(settings);
        Ok(())
    }

    /// Log rotation sends SIGHUP, and must work even while the file cannot be reloaded.
    pub fn reopen_audit(&self) {
        match self.config().audit_path.as_deref().map(AuditFile::open).transpose() {
            Ok(audit) => self.surfaces.context.observer.set_audit(audit),
            Err(reason) => tracing::error!(reason, "cannot reopen the audit file"),
        }
    }

    /// What an enrolled node says of itself follows each reload.
    fn reporter(&self) -> Reporter {
        let (config, mode) = (self.surfaces.context.config.clone(), self.mode);
        Arc::new(move || {
            let config = config.load();
            let backends = config.terminator.iter().flat_map(|terminator| &terminator.backends);
            let enrollment = config.gateway.iter().flat_map(|gateway| &gateway.enrollment);
            (mode == Mode::Sidecar).then(|| NodeReport {
                backends: backends.map(|backend| backend.name.clone()).collect(),
                labels: enrollment.flat_map(|enrollment| enrollment.labels.clone()).collect(),
            })
        })
    }

    /// Waits until the process cannot go on, and says why.
    pub async fn failed(&mut self) -> String {
        self.fatal.1.recv().await.unwrap_or_default()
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
            drop(timeout(LAST_READ, self.surfaces.initiator.close_connections()).await);
        };
        if timeout(self.config().drain_timeout, finished).await.is_err() {
            tracing::warn!("the drain deadline has passed (shutdown.drain_timeout_ms); closing what is left");
        }
    }

    /// Closes what is left, with a reason, and lets the last frames and audit lines out.
    pub async fn stop(self) {
        let Self { surfaces, listeners, link_settings, supervisor, .. } = self;
        drop(listeners);
        surfaces.context.link.abort_all(&FailureKind::Unavailable.because("the sidecar is shutting down"));
        drop(timeout(LAST_STEP, surfaces.relay.shut_down()).await);
        drop(timeout(LAST_STEP, surfaces.idle()).await);
        drop(link_settings);
        drop(timeout(LAST_STEP, supervisor).await);
        drop(timeout(LAST_STEP, surfaces.gateway.shut_down()).await);
        surfaces.context.observer.flush().await;
    }
}
