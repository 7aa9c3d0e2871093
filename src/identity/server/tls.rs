//! The listener's TLS.

use std::sync::Arc;

use rustls::pki_types::UnixTime;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::identity::certificate::{Chain, KeyedChain};
use crate::identity::provider;

/// The CAs whose client certificates count.
#[derive(Clone)]
pub struct ClientCa(Arc<dyn ClientCertVerifier>);

impl ClientCa {
    pub fn new(roots: RootCertStore) -> Result<Self, String> {
        // A client without a certificate may have another credential, and is better told in words if it has none.
        let builder = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider()).allow_unauthenticated();
        builder.build().map(Self).map_err(|error| format!("cannot check client certificates: {error}"))
    }

    pub fn verify(&self, chain: &Chain, at: UnixTime) -> Result<(), rustls::Error> {
        let (leaf, intermediates) = chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
        self.0.verify_client_cert(leaf, intermediates, at).map(drop)
    }
}

pub fn acceptor(own: &KeyedChain, clients: Option<&ClientCa>) -> Result<TlsAcceptor, String> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_client_cert_verifier(clients.map_or_else(WebPkiClientVerifier::no_client_auth, |ca| ca.0.clone()))
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(own.signer.clone())));
    config.alpn_protocols = vec![b"h2".to_vec()];
    // Connections are few and long, and each should prove its key afresh.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}
