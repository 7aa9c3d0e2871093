//! Trust anchors, and TLS to backends on those of the system.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;

use super::certificate::read_chain;
use super::{off_thread, provider};
use crate::net::Socket;

pub fn from_file(path: &Path) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(read_chain(path)?) {
        (0, _) => Err(format!("no certificate in {} can serve as a CA", path.display())),
        _ => Ok(roots),
    }
}

/// The system's roots, or those in `SSL_CERT_FILE` and `SSL_CERT_DIR`. A failure is tried again at the next call.
pub async fn of_system() -> Result<Arc<RootCertStore>, String> {
    static ROOTS: OnceCell<Arc<RootCertStore>> = OnceCell::const_new();
    let load = || {
        let (found, mut roots) = (rustls_native_certs::load_native_certs(), RootCertStore::empty());
        if roots.add_parsable_certificates(found.certs).0 > 0 {
            return Ok(Arc::new(roots));
        }
        let cause = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
        Err(format!("this system has no root certificates{cause}; install them, or name a file in SSL_CERT_FILE"))
    };
    ROOTS.get_or_try_init(|| off_thread(load)).await.cloned()
}

pub fn server_name(host: &str) -> Result<ServerName<'static>, String> {
    let bare = host.trim_start_matches('[').trim_end_matches(']');
    ServerName::try_from(bare.to_owned()).map_err(|_| format!("{host:?} is not a name that a certificate can hold"))
}

/// Starts TLS to the `https` or `wss` backend at `host`.
pub async fn secure(socket: Socket, host: &str) -> io::Result<Socket> {
    static CONNECTOR: OnceCell<TlsConnector> = OnceCell::const_new();
    let build = async || {
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_root_certificates(of_system().await.map_err(io::Error::other)?)
            .with_no_client_auth();
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        io::Result::Ok(TlsConnector::from(Arc::new(config)))
    };
    let name = server_name(host).map_err(io::Error::other)?;
    Ok(Box::new(CONNECTOR.get_or_try_init(build).await?.connect(name, socket).await?))
}
