//! The part of applying a configuration that can block or fail: reading files, looking up names and binding sockets.

use std::sync::Arc;

use super::listeners::{Held, Plan};
use super::surfaces::Surfaces;
use crate::config::Config;
use crate::fleet::{Connector, NodeReport, Reporter};
use crate::observe::AuditFile;
use crate::terminator;
use crate::{executor, gateway, portal};

/// What the process is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Sidecar,
    /// It only calls out, beside the sidecar that its file describes.
    Guest,
}

impl Mode {
    pub(super) fn needs_link(self, config: &Config) -> bool {
        config.has_surface() || config.gateway.is_some() || self == Self::Guest
    }
}

/// What is in force. It may go to another thread, and holds until the next configuration is applied.
pub struct Preparer {
    pub(super) surfaces: Arc<Surfaces>,
    pub(super) mode: Mode,
    pub(super) connector: Option<Arc<Connector>>,
    pub(super) listeners: Held,
}

/// A configuration that can no longer fail to apply. Dropping it changes nothing.
pub struct Prepared {
    pub config: Arc<Config>,
    pub(super) connector: Option<Arc<Connector>>,
    pub(super) listeners: Plan,
    pub(super) gateway: Option<Arc<gateway::Settings>>,
    pub(super) terminator: Option<terminator::Settings>,
    pub(super) executor: Option<executor::Settings>,
    pub(super) portal: Option<portal::Settings>,
    pub(super) audit: Option<AuditFile>,
}

impl Preparer {
    pub fn current(&self) -> Arc<Config> {
        self.surfaces.context.config.load_full()
    }

    pub fn prepare(&self, config: Arc<Config>) -> Result<Prepared, String> {
        Ok(Prepared {
            connector: self.connector(&config)?,
            listeners: self.listeners.prepare(&config)?,
            gateway: self.surfaces.gateway.prepare(&config)?,
            terminator: config.terminator.as_ref().map(terminator::Settings::load).transpose()?,
            executor: self.executor(&config)?,
            portal: config.portal.as_ref().map(|section| self.surfaces.portal.prepare(section)).transpose()?,
            audit: config.audit_path.as_deref().map(AuditFile::open).transpose()?,
            config,
        })
    }

    /// The jobs belong to the sidecar, and never to a command that runs beside it.
    fn executor(&self, config: &Config) -> Result<Option<executor::Settings>, String> {
        let section = config.executor.as_ref().filter(|_| self.mode == Mode::Sidecar);
        section.map(|section| self.surfaces.executor.prepare(section)).transpose()
    }

    /// Log rotation sends SIGHUP, and must work even while the file cannot be reloaded.
    pub fn reopen_audit(&self) {
        match self.current().audit_path.as_deref().map(AuditFile::open).transpose() {
            Ok(audit) => self.surfaces.context.observer.set_audit(audit),
            Err(reason) => tracing::error!(reason, "cannot reopen the audit file"),
        }
    }

    fn connector(&self, config: &Config) -> Result<Option<Arc<Connector>>, String> {
        let Some(gateway) = config.gateway.as_ref().filter(|_| self.mode.needs_link(config)) else { return Ok(None) };
        if self.connector.is_some() && self.current().gateway == config.gateway {
            return Ok(self.connector.clone());
        }
        Ok(Some(Arc::new(Connector::new(gateway, self.reporter())?.succeeding(self.connector.as_deref()))))
    }

    /// What an enrolled node says of itself follows each reload.
    fn reporter(&self) -> Reporter {
        let (config, mode) = (self.surfaces.context.config.clone(), self.mode);
        let executor = self.surfaces.executor.clone();
        let report = Arc::new(move || {
            let config = config.load();
            let backends = config.terminator.iter().flat_map(|terminator| &terminator.backends);
            let enrollment = config.gateway.iter().flat_map(|gateway| &gateway.enrollment);
            (mode == Mode::Sidecar).then(|| NodeReport {
                backends: backends.map(|backend| backend.name.clone()).collect(),
                labels: enrollment.flat_map(|enrollment| enrollment.labels.clone()).collect(),
                tools: executor.tools(),
                free_slots: executor.free_slots(),
            })
        });
        Reporter { report, changed: self.surfaces.context.report_changed.clone() }
    }
}
