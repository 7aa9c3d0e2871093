//! The sidecar's side: reaching the gateway, recognising it, and proving who we are.

mod source;
mod spiffe;
pub(super) mod tls;
pub(super) mod verify;

use std::sync::Arc;
use std::time::SystemTime;

use rustls::RootCertStore;
use tonic::{Code, Status};

use self::source::Certificates;
use self::verify::{Expectations, Trust};
use super::{Node, Reporter, off_thread, read_secret, roots};
use crate::config::{self, ClientTls, Credential, Endpoint};
use crate::net::{self, Socket};
use crate::wire::channel::Channel;

/// A connection to the gateway, and what to say on it.
pub struct Dialled {
    pub channel: Channel,
    /// For `InitConnection.credentials`.
    pub credentials: Vec<(String, String)>,
    /// The identity, when enrollment fixes it.
    pub topic: Option<String>,
    pub address: String,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{reason}")]
pub struct DialError {
    pub reason: String,
    /// Trying again cannot help.
    pub fatal: bool,
}

impl From<String> for DialError {
    fn from(reason: String) -> Self {
        Self { reason, fatal: false }
    }
}

impl DialError {
    pub(super) fn fatal(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), fatal: true }
    }
}

/// Makes connections to one gateway.
pub struct Connector {
    credential: Option<Credential>,
    way: Way,
}

enum Way {
    Plain(Endpoint),
    Tls(Box<TlsWay>),
    Enrolled(Node),
}

impl Connector {
    /// Fails if a file that `settings` name cannot be used. It connects to nothing and writes nothing.
    pub fn new(settings: &config::Gateway, reporter: Reporter) -> Result<Self, String> {
        settings.credential.as_ref().map(read_credential).transpose()?;
        let way = match (&settings.enrollment, &settings.address, &settings.tls) {
            (Some(enrollment), address, _) => Way::Enrolled(Node::new(enrollment, address.clone(), reporter)),
            (None, None, _) => return Err("gateway.address is not set".to_owned()),
            (None, Some(address), None) => Way::Plain(address.clone()),
            (None, Some(address), Some(tls)) => Way::Tls(Box::new(TlsWay::new(address, tls)?)),
        };
        Ok(Self { credential: settings.credential.clone(), way })
    }

    /// Connects with the credentials and certificates as they stand now.
    pub async fn dial(&self) -> Result<Dialled, DialError> {
        let credentials = match self.credential.clone() {
            Some(credential) => vec![off_thread(move || read_credential(&credential)).await?],
            None => Vec::new(),
        };
        let (channel, address) = match &self.way {
            Way::Plain(address) => (open(reach(address).await?, "http", address).await?, address),
            Way::Tls(way) => (way.dial().await?, &way.address),
            Way::Enrolled(node) => return node.dial().await,
        };
        Ok(Dialled { channel, credentials, topic: None, address: address.to_string() })
    }

    /// When the newest client certificate runs out.
    pub fn certificate_expiry(&self) -> Option<SystemTime> {
        match &self.way {
            Way::Plain(_) => None,
            Way::Tls(way) => Some(way.certificates.as_ref()?.current()?.own.leaf.not_after),
            Way::Enrolled(node) => node.certificate_expiry(),
        }
    }

    /// Words for a call that failed because of our certificate. TLS 1.3 refuses a client only after the handshake.
    pub fn explain(&self, status: &Status) -> Option<String> {
        match &self.way {
            Way::Plain(_) => None,
            Way::Tls(way) => {
                let alert = tls::alert_in(status.message())?;
                let offered = way.certificates.as_ref().and_then(Certificates::current);
                Some(tls::describe_alert(alert, offered.as_ref().map(|material| &material.own.leaf)))
            }
            // The next dial finds out whether that is final, and the folder may hold a newer key by then.
            Way::Enrolled(_) => (status.code() == Code::Unauthenticated).then(|| status.message().to_owned()),
        }
    }

    pub fn is_plaintext(&self) -> bool {
        matches!(self.way, Way::Plain(_))
    }

    /// Keeps the client certificate fresh for the next dial. It returns if there is nothing to keep.
    pub async fn maintain(&self) {
        if let Way::Tls(way) = &self.way
            && let Some(certificates) = &way.certificates
        {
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

struct TlsWay {
    address: Endpoint,
    settings: ClientTls,
    name: rustls::pki_types::ServerName<'static>,
    certificates: Option<Certificates>,
}

impl TlsWay {
    fn new(address: &Endpoint, settings: &ClientTls) -> Result<Self, String> {
        settings.ca_file.as_deref().map(read_ca).transpose()?;
        let host = match address {
            Endpoint::Tcp(address) if !address.host.is_empty() => &address.host,
            _ => "localhost",
        };
        let name = roots::server_name(settings.server_name.as_deref().unwrap_or(host))
            .map_err(|error| format!("gateway.tls.server_name: {error}"))?;
        let certificates = settings.certificate.clone().map(Certificates::new).transpose()?;
        Ok(Self { address: address.clone(), settings: settings.clone(), name, certificates })
    }

    async fn dial(&self) -> Result<Channel, String> {
        // This comes first so that a gateway that is down does not have a certificate issued at every attempt.
        let socket = reach(&self.address).await?;
        let material = match &self.certificates {
            Some(certificates) => Some(certificates.for_handshake().await?),
            None => None,
        };
        let bundle = material.as_ref().map(|material| &material.bundle).filter(|bundle| !bundle.is_empty());
        let expectations = Expectations {
            trust: Trust::Roots(self.roots(bundle).await?),
            // A list of names stands in for the address, since a SPIFFE certificate holds only a URI.
            check_name: self.settings.allowed_sans.is_empty() || self.settings.server_name.is_some(),
            allowed_sans: self.settings.allowed_sans.clone(),
            spki_pins: self.settings.spki_pins.clone(),
        };
        let own = material.as_ref().map(|material| &material.own);
        match tls::handshake(socket, self.name.clone(), expectations, own).await {
            Ok(socket) => open(socket, "https", &self.address).await,
            Err(error) => Err(tls::describe(&error, own.map(|own| &own.leaf))),
        }
    }

    async fn roots(&self, bundle: Option<&RootCertStore>) -> Result<Arc<RootCertStore>, String> {
        match (self.settings.ca_file.clone(), bundle) {
            (Some(path), _) => off_thread(move || read_ca(&path)).await.map(Arc::new),
            (None, None) => roots::of_system().await,
            (None, Some(bundle)) => {
                let mut roots = bundle.clone();
                // A host with a bundle needs no roots of its own.
                if let Ok(system) = roots::of_system().await {
                    roots.extend(system.roots.iter().cloned());
                }
                Ok(Arc::new(roots))
            }
        }
    }
}

fn read_ca(path: &std::path::Path) -> Result<RootCertStore, String> {
    roots::from_file(path).map_err(|error| format!("gateway.tls.ca_file: {error}"))
}

pub(super) async fn reach(address: &Endpoint) -> Result<Socket, String> {
    net::dial(address).await.map(|(socket, _)| socket).map_err(|error| format!("cannot connect to {address}: {error}"))
}

pub(super) async fn open(socket: Socket, scheme: &str, address: &Endpoint) -> Result<Channel, String> {
    let origin = match address {
        Endpoint::Tcp(address) if !address.host.is_empty() => format!("{scheme}://{address}"),
        _ => format!("{scheme}://localhost"),
    };
    Channel::open(socket, origin).await.map_err(|status| format!("{address} speaks no HTTP/2: {}", status.message()))
}
