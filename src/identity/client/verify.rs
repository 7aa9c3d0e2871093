//! Deciding whether a server is the gateway that we mean.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme};

use crate::identity::certificate::Facts;
use crate::identity::provider;

#[derive(Debug)]
pub enum Trust {
    Roots(Arc<RootCertStore>),
    /// The one CA that has this public key. The server sends its certificate along.
    PinnedCa(Vec<u8>),
}

/// All of these must hold. An empty list asks for nothing.
#[derive(Debug)]
pub struct Expectations {
    pub trust: Trust,
    pub check_name: bool,
    pub allowed_sans: Vec<String>,
    pub spki_pins: Vec<[u8; 32]>,
}

/// How a certificate with a sound chain falls short.
#[derive(Debug, thiserror::Error)]
pub enum Unexpected {
    #[error("it names {0:?}, and none of those is in gateway.tls.allowed_sans")]
    Names(Vec<String>),
    #[error("its key is sha256/{}, which is not in gateway.tls.spki_pins", BASE64_STANDARD.encode(.0))]
    Key([u8; 32]),
    #[error("it does not come from the CA that the enrollment token names")]
    Authority,
}

impl From<Unexpected> for Error {
    fn from(unexpected: Unexpected) -> Self {
        CertificateError::Other(OtherError(Arc::new(unexpected))).into()
    }
}

impl Trust {
    fn roots(&self, presented: &[CertificateDer<'_>]) -> Result<Arc<RootCertStore>, Error> {
        match self {
            Self::Roots(roots) => Ok(roots.clone()),
            Self::PinnedCa(pin) => {
                let is_pinned = |ca: &&CertificateDer<'_>| Facts::of(ca).is_ok_and(|ca| ca.public_key == *pin);
                let ca = presented.iter().find(is_pinned).ok_or(Unexpected::Authority)?;
                let mut roots = RootCertStore::empty();
                roots.add(ca.clone())?;
                Ok(Arc::new(roots))
            }
        }
    }
}

impl Expectations {
    fn check_lists(&self, leaf: Facts) -> Result<(), Unexpected> {
        let is_held = |allowed: &String| leaf.alternative_names.iter().any(|held| same_name(allowed, held));
        if !self.allowed_sans.is_empty() && !self.allowed_sans.iter().any(is_held) {
            return Err(Unexpected::Names(leaf.alternative_names));
        }
        if !self.spki_pins.is_empty() && !self.spki_pins.contains(&leaf.key_digest) {
            return Err(Unexpected::Key(leaf.key_digest));
        }
        Ok(())
    }
}

/// Host names ignore case and addresses their spelling. Anything else, such as a URI, must be exact.
fn same_name(a: &str, b: &str) -> bool {
    a == b || matches!((ServerName::try_from(a), ServerName::try_from(b)), (Ok(a), Ok(b)) if a == b)
}

/// Go trusts a self-signed certificate that is its own `ca_file`, even if it is marked as a CA, as `openssl req -x509`
/// marks it. Whoever holds a root's key could sign any other certificate anyway.
fn is_a_root(leaf: &CertificateDer<'_>, roots: &RootCertStore) -> bool {
    let mut own = RootCertStore::empty();
    own.add(leaf.clone()).is_ok()
        && own.roots.iter().any(|root| root.name_constraints.is_none() && roots.roots.contains(root))
}

fn algorithms() -> WebPkiSupportedAlgorithms {
    provider().signature_verification_algorithms
}

impl ServerCertVerifier for Expectations {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (roots, parsed) = (self.trust.roots(intermediates)?, ParsedCertificate::try_from(leaf)?);
        let facts = Facts::of(leaf).map_err(|_| CertificateError::BadEncoding)?;
        if !(is_a_root(leaf, &roots) && facts.not_after > UNIX_EPOCH + Duration::from_secs(now.as_secs())) {
            verify_server_cert_signed_by_trust_anchor(&parsed, &roots, intermediates, now, algorithms().all)?;
        }
        if self.check_name {
            verify_server_name(&parsed, name)?;
        }
        self.check_lists(facts)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signature, &algorithms())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signature, &algorithms())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        algorithms().supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn self_signed(expiry_year: i32) -> CertificateDer<'static> {
        let mut params = rcgen::CertificateParams::new(["gateway".to_owned()]).unwrap();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.not_after = rcgen::date_time_ymd(expiry_year, 1, 1);
        params.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap().der().clone()
    }

    #[test]
    fn a_self_signed_certificate_is_trusted_only_as_its_own_root_in_date_and_by_name() {
        let (good, expired, stranger) = (self_signed(4000), self_signed(2001), self_signed(4000));
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates([good.clone(), expired.clone()]);
        let expected = Expectations {
            trust: Trust::Roots(roots.into()),
            check_name: true,
            allowed_sans: vec![],
            spki_pins: vec![],
        };
        let cases = [(&good, "gateway"), (&good, "other"), (&expired, "gateway"), (&stranger, "gateway")];
        let verdicts = cases.map(|(leaf, name)| {
            expected.verify_server_cert(leaf, &[], &name.try_into().unwrap(), &[], UnixTime::now()).is_ok()
        });
        assert_eq!(verdicts, [true, false, false, false]);
    }
}
