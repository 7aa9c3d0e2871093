//! The credentials that the configuration names.

use std::path::Path;
use std::time::SystemTime;

use rustls::pki_types::ServerName;
use tonic::Status;

use super::source::Certificates;
use super::tls::{self, GatewayTls};
use crate::config::{self, ClientTls, Credential};
use crate::identity::files::{off_thread, read_secret};
use crate::identity::roots::{self, Bundles, Roots};
use crate::identity::spiffe_id::is_spiffe;
use crate::identity::verify::{Expectations, Trust, server_name};

pub struct Client {
    credential: Option<Credential>,
    /// `None` is plaintext.
    tls: Option<Tls>,
}

struct Tls {
    settings: ClientTls,
    name: Option<ServerName<'static>>,
    certificates: Option<Certificates>,
}

impl Client {
    /// Fails if a file that `settings` name cannot be used. It connects to nothing and writes nothing.
    pub fn new(settings: &config::Gateway) -> Result<Self, String> {
        settings.credential.as_ref().map(read_credential).transpose()?;
        let tls = settings.tls.as_ref().map(Tls::new).transpose()?;
        Ok(Self { credential: settings.credential.clone(), tls })
    }

    /// For `InitConnection.credentials`, as they stand now.
    pub async fn credentials(&self) -> Result<Vec<(String, String)>, String> {
        match self.credential.clone() {
            Some(credential) => Ok(vec![off_thread(move || read_credential(&credential)).await?]),
            None => Ok(Vec::new()),
        }
    }

    /// With the certificates as they stand now. `None` is plaintext.
    pub async fn tls(&self) -> Result<Option<GatewayTls>, String> {
        match &self.tls {
            Some(tls) => tls.current().await.map(Some),
            None => Ok(None),
        }
    }

    fn certificates(&self) -> Option<&Certificates> {
        self.tls.as_ref()?.certificates.as_ref()
    }

    /// When the newest client certificate runs out.
    pub fn certificate_expiry(&self) -> Option<SystemTime> {
        Some(self.certificates()?.current()?.own.leaf.not_after)
    }

    /// Words for a call that failed because of our certificate. TLS 1.3 refuses a client only after the handshake.
    pub fn explain(&self, status: &Status) -> Option<String> {
        let alert = tls::alert_in(status.message())?;
        let offered = self.certificates().and_then(Certificates::current);
        Some(tls::describe_alert(alert, offered.as_ref().map(|material| &material.own.leaf)))
    }

    pub fn is_plaintext(&self) -> bool {
        self.tls.is_none()
    }

    /// Keeps the client certificate fresh for the next dial. It returns if there is nothing to keep.
    pub async fn maintain(&self) {
        if let Some(certificates) = self.certificates() {
            match certificates.keep_fresh().await {}
        }
    }
}

fn read_credential(credential: &Credential) -> Result<(String, String), String> {
    let (name, key, source) = match credential {
        Credential::ApiKey(source) => ("x-api-key", "api_key_path", source),
        Credential::TaskToken(source) => ("token", "task_token_path", source),
    };
    Ok((name.to_owned(), read_secret(source).map_err(|error| format!("gateway.{key}: {error}"))?))
}

impl Tls {
    fn new(settings: &ClientTls) -> Result<Self, String> {
        settings.ca_file.as_deref().map(read_ca).transpose()?;
        let name = settings.server_name.as_deref().map(server_name).transpose();
        let name = name.map_err(|error| format!("gateway.tls.server_name: {error}"))?;
        let certificates = settings.certificate.clone().map(Certificates::new).transpose()?;
        Ok(Self { settings: settings.clone(), name, certificates })
    }

    async fn current(&self) -> Result<GatewayTls, String> {
        let material = match &self.certificates {
            Some(certificates) => Some(certificates.for_handshake().await?),
            None => None,
        };
        let expectations = Expectations {
            trust: self.trust(material.as_ref().and_then(|material| material.bundles.clone())).await?,
            // A list of names stands in for the address, since a SPIFFE certificate holds only a URI.
            check_name: self.settings.allowed_sans.is_empty() || self.settings.server_name.is_some(),
            allowed_sans: self.settings.allowed_sans.clone(),
            spki_pins: self.settings.spki_pins.clone(),
        };
        Ok(GatewayTls { expectations, name: self.name.clone(), own: material.map(|material| material.own.clone()) })
    }

    async fn trust(&self, bundles: Option<Bundles>) -> Result<Trust, String> {
        if let Some(path) = self.settings.ca_file.clone() {
            return off_thread(move || read_ca(&path)).await.map(Trust::Roots);
        }
        let uses_spiffe = bundles.is_some() || self.settings.allowed_sans.iter().any(|name| is_spiffe(name));
        let system = match roots::of_system().await {
            Err(_) if uses_spiffe => Roots::new(rustls::RootCertStore::empty()),
            system => system?,
        };
        Ok(Trust::Ambient { system, bundles })
    }
}

fn read_ca(path: &Path) -> Result<Roots, String> {
    roots::from_file(path).map_err(|error| format!("gateway.tls.ca_file: {error}"))
}
