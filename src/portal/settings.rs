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
    /// What is wrong with the files, but is no reason not to run. Each starts with its key.
    pub doubts: Vec<String>,
}

impl Settings {
    /// Reads every file that the section names, and so blocks. The keys that `previous` has of its provider are kept.
    pub fn load(config: &Arc<config::Portal>, previous: Option<&Self>) -> Result<Self, String> {
        let certificate = Certificate::read(config)?;
        if let Some(source) = &config.oidc.client_secret {
            read_secret(source).map_err(|error| format!("portal.oidc.client_secret_path: {error}"))?;
        }
        let mut doubts = Vec::new();
        let host = config.origin.name();
        if !certificate.names(host) {
            doubts.push(format!("portal.tls.cert_file: the certificate does not name {host}, the host of public_url"));
        }
        let key = config.terminal_key.as_deref().map(SigningKey::in_file).transpose();
        if key.map_err(|error| format!("portal.terminal.key_file: {error}"))?.is_some_and(|key| key.has_passphrase()) {
            doubts.push("portal.terminal.key_file: the key has a passphrase, which nobody is there to type".into());
        }
        let provider = match previous {
            Some(previous) if previous.config.oidc == config.oidc => previous.provider.clone(),
            Some(previous) => Arc::new(previous.provider.successor(config.oidc.clone())),
            None => Arc::new(Provider::new(config.oidc.clone())),
        };
        Ok(Self { config: config.clone(), certificate, provider, doubts })
    }

    /// Whether a login may lead back there. Whoever is there gets the user's session for that host.
    ///
    /// A route that fixes no domain would take a stranger's domain too. Then only the certificate says what is ours.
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
