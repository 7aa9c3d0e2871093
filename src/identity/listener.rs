//! The gateway listener's TLS.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme};
use tokio_rustls::TlsAcceptor;

use super::certificate::{Chain, Facts, KeyedChain};
use super::crypto::provider;
use super::roots::{self, Roots};

/// The CAs whose client certificates count.
#[derive(Clone)]
pub struct ClientCa(Arc<dyn ClientCertVerifier>);

impl ClientCa {
    pub fn from_file(path: &Path) -> Result<Self, String> {
        Self::new(roots::from_file(path)?)
    }

    /// Lets a certificate through the handshake whatever its dates, which the caller then has to judge.
    pub fn ignoring_dates(roots: Roots) -> Result<Self, String> {
        Ok(Self(Arc::new(IgnoringDates(Self::new(roots)?.0))))
    }

    fn new(roots: Roots) -> Result<Self, String> {
        // A client without a certificate may have another credential, and is better told in words if it has none.
        let builder = WebPkiClientVerifier::builder_with_provider(roots, provider()).allow_unauthenticated();
        builder.build().map(Self).map_err(|error| format!("cannot check client certificates: {error}"))
    }

    pub fn verify(&self, chain: &Chain, at: UnixTime) -> Result<(), Error> {
        let (leaf, intermediates) = chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        self.0.verify_client_cert(leaf, intermediates, at).map(drop)
    }
}

#[derive(Debug)]
struct IgnoringDates(Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for IgnoringDates {
    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let facts = Facts::of(leaf).map_err(|_| CertificateError::BadEncoding)?;
        self.0.verify_client_cert(leaf, intermediates, facts.while_valid())
    }

    fn client_auth_mandatory(&self) -> bool {
        self.0.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}

pub fn acceptor(own: &KeyedChain, clients: Option<&ClientCa>) -> Result<TlsAcceptor, String> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_client_cert_verifier(clients.map_or_else(WebPkiClientVerifier::no_client_auth, |ca| ca.0.clone()))
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(own.signer.clone())));
    // The second is for the outer TLS of a WebSocket.
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    // Connections are few and long, and each should prove its key afresh.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}
