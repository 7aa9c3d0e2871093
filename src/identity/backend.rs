//! TLS to a backend, or to the admin API of `grant_lookup`.

use std::io;
use std::sync::{Arc, LazyLock};

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, Error};
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;

use super::certificate::KeyedChain;
use super::roots::{self, Roots};
use super::verify::{Expectations, Trust, describe_flaw, server_name};
use crate::config::BackendTlsFiles;
use crate::net::Socket;

const HTTP_1: &[u8] = b"http/1.1";
const HTTP_2: &[u8] = b"h2";
const NO_COMMON_PROTOCOL: &str = "the backend does not offer this version of HTTP over TLS";

/// The protocol to ask a server for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Alpn {
    Http1,
    Http2,
    Either,
}

/// One `tls` section, with its files as they were when it was loaded.
#[derive(Clone)]
pub struct BackendConnector(Arc<Loaded>);

#[derive(Default)]
struct Loaded {
    /// `None` trusts the system's.
    roots: Option<Roots>,
    name: Option<ServerName<'static>>,
    own: Option<KeyedChain>,
    /// Made at first use, and kept for its cache of sessions.
    config: OnceCell<Arc<ClientConfig>>,
}

impl Default for BackendConnector {
    fn default() -> Self {
        static SHARED: LazyLock<Arc<Loaded>> = LazyLock::new(Arc::default);
        Self(SHARED.clone())
    }
}

impl BackendConnector {
    /// Reads the files that `settings` name. `section` is their key in the configuration.
    pub fn load(section: &str, settings: &BackendTlsFiles) -> Result<Self, String> {
        if *settings == BackendTlsFiles::default() {
            return Ok(Self::default());
        }
        let roots = settings.ca_file.as_deref().map(roots::from_file).transpose();
        let name = settings.server_name.as_deref().map(server_name).transpose();
        let files = settings.cert_file.as_ref().zip(settings.key_file.as_ref());
        Ok(Self(Arc::new(Loaded {
            roots: roots.map_err(|error| format!("{section}.ca_file: {error}"))?,
            name: name.map_err(|error| format!("{section}.server_name: {error}"))?,
            own: files.map(|(cert_file, key_file)| KeyedChain::from_files(section, cert_file, key_file)).transpose()?,
            config: OnceCell::new(),
        })))
    }

    /// Starts TLS to the server at `host`.
    pub async fn secure(&self, socket: Socket, host: &str, wanted: Alpn) -> Result<Socket, String> {
        let name = self.0.name.clone().map_or_else(|| server_name(host), Ok)?;
        let protocols: &[&[u8]] = match wanted {
            Alpn::Http1 => &[HTTP_1],
            Alpn::Http2 => &[HTTP_2],
            Alpn::Either => &[HTTP_2, HTTP_1],
        };
        let connector = TlsConnector::from(self.0.config.get_or_try_init(|| self.configure()).await?.clone());
        let handshake = connector.with_alpn(protocols.iter().map(|protocol| protocol.to_vec()).collect());
        let stream = handshake.connect(name, socket).await.map_err(|error| describe(&error))?;
        // A server that knows nothing of ALPN speaks HTTP/1.
        if !protocols.contains(&stream.get_ref().1.alpn_protocol().unwrap_or(HTTP_1)) {
            return Err(NO_COMMON_PROTOCOL.to_owned());
        }
        Ok(Box::new(stream))
    }

    async fn configure(&self) -> Result<Arc<ClientConfig>, String> {
        let roots = match &self.0.roots {
            Some(roots) => roots.clone(),
            None => roots::of_system().await?,
        };
        let config = Expectations::by_name(Trust::Roots(roots)).into_config(self.0.own.as_ref());
        config.map(Arc::new).map_err(|error| error.to_string())
    }
}

fn describe(error: &io::Error) -> String {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(Error::InvalidCertificate(flaw)) => {
            format!("the backend's certificate is not trusted: {}", describe_flaw(flaw, "tls"))
        }
        Some(Error::InvalidMessage(_)) => "the backend does not answer in TLS; check the scheme of its url".to_owned(),
        Some(Error::AlertReceived(rustls::AlertDescription::NoApplicationProtocol)) => NO_COMMON_PROTOCOL.to_owned(),
        Some(Error::AlertReceived(alert)) => format!(
            "the backend refused the TLS handshake (alert {alert:?}); if it wants a client certificate, set \
             tls.cert_file and key_file"
        ),
        _ => format!("the TLS handshake with the backend failed: {error}"),
    }
}
