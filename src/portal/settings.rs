//! What one configuration makes of the portal.

use std::sync::Arc;

use super::certificate::Certificate;
use super::oidc::Provider;
use crate::config;
use crate::identity::read_secret;
use crate::orders::SigningKey;
use crate::policy::{Origin, Route};

pub struct Settings {
    pub(super) config: Arc<config::Portal>,
    pub(super) certificate: Certificate,
    pub(super) provider: Arc<Provider>,
}

impl Settings {
    /// Reads every file that the section names, and so blocks. The keys that `previous` has of its provider are kept.
    pub fn load(config: &Arc<config::Portal>, previous: Option<&Self>) -> Result<Self, String> {
        let certificate = Certificate::read(config)?;
        if let Some(source) = &config.oidc.client_secret {
            read_secret(source).map_err(|error| format!("portal.oidc.client_secret_path: {error}"))?;
        }
        if let Some(path) = &config.terminal_key {
            SigningKey::in_file(path).map_err(|error| format!("portal.terminal.key_file: {error}"))?;
        }
        let provider = match previous.filter(|previous| previous.config.oidc == config.oidc) {
            Some(previous) => previous.provider.clone(),
            None => Arc::new(Provider::new(config.oidc.clone())),
        };
        Ok(Self { config: config.clone(), certificate, provider })
    }

    /// Whether a login may lead back there. Whoever is there gets the user's session for that host.
    ///
    /// A route that takes any host would take a stranger's domain too. Then only the certificate says what is ours.
    pub(super) fn vouches_for(&self, origin: &Origin) -> bool {
        let authority = origin.0.to_string();
        let vouches = |route: &Route| match &route.host {
            Some(pattern) if !pattern.matches(&authority) => false,
            Some(pattern) if pattern.has_domain() => true,
            _ => self.certificate.names(origin.name()),
        };
        self.config.routes.iter().any(vouches)
    }
}
