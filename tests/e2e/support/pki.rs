//! Throwaway certificate authorities.

use std::net::SocketAddr;
use std::sync::Arc;

use rcgen::{BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::grpc::Peer;

pub struct Ca(pub CertifiedIssuer<'static, KeyPair>);

pub struct Issued {
    pub certificate: Certificate,
    pub key: KeyPair,
    /// Seconds since 1970.
    pub expires: i64,
}

impl Ca {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// For either end, on 127.0.0.1. It expires in `seconds`, or has if they are below zero.
    pub fn issue(&self, common_name: &str, seconds: i64) -> Issued {
        let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::new(["127.0.0.1".into()]).unwrap());
        params.distinguished_name.push(DnType::CommonName, common_name);
        params.not_after = time::OffsetDateTime::now_utc() + time::Duration::seconds(seconds);
        Issued {
            certificate: params.signed_by(&key, &self.0).unwrap(),
            key,
            expires: params.not_after.unix_timestamp(),
        }
    }
}

/// With no client certificate. `ca` is PEM.
pub fn trusting(ca: &str) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(ca.as_bytes()).unwrap()).unwrap();
    #[allow(deprecated, reason = "the product has no other provider")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    config.with_root_certificates(roots).with_no_client_auth()
}

/// Opens a stream over TLS.
pub fn dial_tls(gateway: SocketAddr, ca: &str) -> Peer {
    let config = trusting(ca);
    Peer::over(async {
        TlsConnector::from(Arc::new(config)).connect(gateway.ip().into(), TcpStream::connect(gateway).await?).await
    })
}
