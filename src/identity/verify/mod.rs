//! Deciding whether a server is the gateway or the backend that we mean.

use std::sync::{Arc, OnceLock};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::SingleCertAndKey;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme,
};

use super::certificate::{Facts, KeyedChain, in_words, unix_time};
use super::crypto::provider;
use super::roots::{Bundles, Roots};
use super::spiffe_id::{is_spiffe, trust_domain};

#[derive(Debug, Clone)]
pub enum Trust {
    /// These roots vouch for any name.
    Roots(Roots),
    /// What a host knows without a `ca_file`. A SPIFFE ID is for its own domain's bundle to vouch for.
    Ambient { system: Roots, bundles: Option<Bundles> },
    /// The one CA that has this public key. The server sends its certificate along.
    /// Dates are not looked at: the CA is the gateway's own, and our clock may be wrong.
    PinnedCa(Vec<u8>),
}

/// All of these must hold. An empty list asks for nothing.
#[derive(Debug, Clone)]
pub struct Expectations {
    pub trust: Trust,
    pub check_name: bool,
    pub allowed_sans: Vec<String>,
    pub spki_pins: Vec<[u8; 32]>,
}

/// How a certificate falls short, other than by its chain, dates and host name.
#[derive(Debug, thiserror::Error)]
pub enum Unexpected {
    #[error("it names {0:?}, and none of those is in gateway.tls.allowed_sans")]
    Names(Vec<String>),
    #[error("its key is sha256/{}, which is not in gateway.tls.spki_pins", BASE64_STANDARD.encode(.0))]
    Key([u8; 32]),
    #[error("it does not come from the CA that the enrollment token names")]
    Authority,
    #[error("it names {0:?}, where a SPIFFE certificate has one well-formed ID")]
    NotAnSvid(Vec<String>),
    #[error("there is no bundle for the trust domain of {0}; set gateway.tls.spiffe_socket or ca_file, or federate")]
    NoBundle(String),
    #[error("{0} is of another trust domain; name it in gateway.tls.allowed_sans")]
    Federated(String),
}

impl From<Unexpected> for Error {
    fn from(unexpected: Unexpected) -> Self {
        CertificateError::Other(OtherError(Arc::new(unexpected))).into()
    }
}

impl Expectations {
    /// The host's name, and a chain to `trust`.
    pub fn by_name(trust: Trust) -> Self {
        Self { trust, check_name: true, allowed_sans: Vec::new(), spki_pins: Vec::new() }
    }

    /// For a client that expects this, and offers `own`.
    pub fn into_config(self, own: Option<&KeyedChain>) -> Result<ClientConfig, Error> {
        Verifier::any_of(vec![(self, None)]).into_config(own)
    }

    fn check(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let parsed = ParsedCertificate::try_from(leaf)?;
        let facts = Facts::of(leaf).map_err(|_| CertificateError::BadEncoding)?;
        let roots = self.roots(&facts, intermediates)?;
        let time = if matches!(self.trust, Trust::PinnedCa(_)) { facts.while_valid() } else { now };
        let is_its_own_root = is_a_root(leaf, &roots);
        if is_its_own_root {
            check_dates(&facts, time)?;
        } else {
            verify_server_cert_signed_by_trust_anchor(&parsed, &roots, intermediates, time, algorithms().all)?;
        }
        if self.check_name && !(is_its_own_root && is_known_by_common_name(&facts, name)) {
            verify_server_name(&parsed, name)?;
        }
        Ok(self.check_lists(&facts)?)
    }

    /// The roots that may vouch for `leaf`.
    fn roots(&self, leaf: &Facts, presented: &[CertificateDer<'_>]) -> Result<Roots, Error> {
        match &self.trust {
            Trust::Roots(roots) => Ok(roots.clone()),
            Trust::Ambient { system, bundles } => Ok(self.ambient_roots(leaf, system, bundles.as_ref())?),
            Trust::PinnedCa(pin) => {
                let is_pinned = |ca: &&CertificateDer<'_>| Facts::of(ca).is_ok_and(|ca| ca.public_key == *pin);
                let ca = presented.iter().find(is_pinned).ok_or(Unexpected::Authority)?;
                let mut roots = RootCertStore::empty();
                roots.add(ca.clone())?;
                Ok(Arc::new(roots))
            }
        }
    }

    fn ambient_roots(&self, leaf: &Facts, system: &Roots, bundles: Option<&Bundles>) -> Result<Roots, Unexpected> {
        let is_asked_for = leaf.uris.iter().any(|uri| is_spiffe(uri) && self.allowed_sans.contains(uri));
        let is_svid = bundles.is_some() && leaf.uris.iter().any(|uri| is_spiffe(uri));
        if !is_asked_for && !is_svid {
            let Some(home) = bundles.and_then(|bundles| bundles.by_domain.get(&bundles.home)) else {
                return Ok(system.clone());
            };
            return Ok(Arc::new(home.roots.iter().chain(&system.roots).cloned().collect()));
        }
        let id = leaf.spiffe_id().ok_or_else(|| Unexpected::NotAnSvid(leaf.uris.clone()))?;
        let domain = trust_domain(id).unwrap_or_default();
        let bundle = bundles.and_then(|bundles| bundles.by_domain.get(domain));
        let bundle = bundle.ok_or_else(|| Unexpected::NoBundle(id.to_owned()))?;
        // A partner may vouch for its own workloads, but not for a host name of ours.
        if !is_asked_for && bundles.is_some_and(|bundles| bundles.home != domain) {
            return Err(Unexpected::Federated(id.to_owned()));
        }
        Ok(bundle.clone())
    }

    fn check_lists(&self, leaf: &Facts) -> Result<(), Unexpected> {
        if !self.allowed_sans.is_empty() && !self.allowed_sans.iter().any(|allowed| holds(leaf, allowed)) {
            return Err(Unexpected::Names(leaf.alternative_names().cloned().collect()));
        }
        if !self.spki_pins.is_empty() && !self.spki_pins.contains(&leaf.key_digest) {
            return Err(Unexpected::Key(leaf.key_digest));
        }
        Ok(())
    }
}

/// A name counts only in the field of its own kind. Hosts ignore case, and addresses their spelling.
fn holds(leaf: &Facts, name: &String) -> bool {
    match ServerName::try_from(name.as_str()) {
        Ok(host) => leaf.hosts.iter().any(|held| is_host(held, &host)),
        Err(_) if name.contains(':') => leaf.uris.contains(name),
        Err(_) if name.contains('@') => leaf.mail_addresses.contains(name),
        // A wildcard, as it is written in the certificate.
        Err(_) => leaf.hosts.contains(name),
    }
}

fn is_host(text: &str, host: &ServerName<'_>) -> bool {
    ServerName::try_from(text).is_ok_and(|held| held == *host)
}

/// Go trusts a self-signed certificate that is its own `ca_file`, even if it is marked as a CA, as `openssl req -x509`
/// marks it. Whoever holds a root's key could sign any other certificate anyway.
fn is_a_root(leaf: &CertificateDer<'_>, roots: &RootCertStore) -> bool {
    let mut own = RootCertStore::empty();
    own.add(leaf.clone()).is_ok()
        && own.roots.iter().any(|root| root.name_constraints.is_none() && roots.roots.contains(root))
}

fn check_dates(leaf: &Facts, time: UnixTime) -> Result<(), CertificateError> {
    let not_before = unix_time(leaf.not_before);
    let not_after = unix_time(leaf.not_after);
    if time < not_before {
        return Err(CertificateError::NotValidYetContext { time, not_before });
    }
    if time > not_after {
        return Err(CertificateError::ExpiredContext { time, not_after });
    }
    Ok(())
}

/// An appliance's own certificate often has its name only as the CN.
fn is_known_by_common_name(leaf: &Facts, host: &ServerName<'_>) -> bool {
    leaf.hosts.is_empty() && leaf.common_name.as_ref().is_some_and(|name| is_host(name, host))
}

fn algorithms() -> WebPkiSupportedAlgorithms {
    provider().signature_verification_algorithms
}

pub fn server_name(host: &str) -> Result<ServerName<'static>, String> {
    let bare = host.trim_start_matches('[').trim_end_matches(']');
    ServerName::try_from(bare.to_owned()).map_err(|_| format!("{host:?} is not a name that a certificate can hold"))
}

pub fn unexpected(flaw: &CertificateError) -> Option<&Unexpected> {
    match flaw {
        CertificateError::Other(other) => other.0.downcast_ref(),
        _ => None,
    }
}

/// Why a server's certificate was refused, and the remedy. `section` is the key of the TLS settings.
pub fn describe_flaw(flaw: &CertificateError, section: &str) -> String {
    match flaw {
        CertificateError::UnknownIssuer
        | CertificateError::BadSignature
        | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            format!("no trusted CA signed it; name its CA in {section}.ca_file")
        }
        CertificateError::NotValidForNameContext { expected, presented } => {
            format!("{}; dial one of its names, or set {section}.server_name", describe_names(expected, presented))
        }
        _ if flaw.to_string().contains("CaUsedAsEndEntity") => {
            format!("it is a CA's certificate; if it is self-signed, name it in {section}.ca_file")
        }
        _ => unexpected(flaw).map_or_else(|| in_words(flaw), Unexpected::to_string),
    }
}

/// rustls gives the names of a certificate as `DnsName("…")` and `IpAddress(…)`.
pub fn describe_names(expected: &ServerName<'_>, presented: &[String]) -> String {
    fn bare(name: &str) -> &str {
        name.split_once('(').map_or(name, |(_, rest)| rest.trim_matches(['"', ')']))
    }
    let names: Vec<_> = presented.iter().map(|name| bare(name)).collect();
    let names = if names.is_empty() { "no name".to_owned() } else { names.join(", ") };
    format!("it is not valid for name {:?}, only for {names}", expected.to_str())
}

/// Accepts a server that meets any of its expectations, each for a name of its own or else the one that was dialled.
#[derive(Debug)]
pub struct Verifier {
    alternatives: Vec<(Expectations, Option<ServerName<'static>>)>,
    /// Why it refused a server. QUIC keeps nothing of that but its text.
    pub verdict: Arc<OnceLock<Error>>,
}

impl Verifier {
    pub fn any_of(alternatives: Vec<(Expectations, Option<ServerName<'static>>)>) -> Self {
        Self { alternatives, verdict: Arc::default() }
    }

    pub fn into_config(self, own: Option<&KeyedChain>) -> Result<ClientConfig, Error> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self));
        Ok(match own {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own.signer.clone()))),
            None => builder.with_no_client_auth(),
        })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        dialled: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let mut first_flaw = None;
        for (expectations, name) in &self.alternatives {
            match expectations.check(leaf, intermediates, name.as_ref().unwrap_or(dialled), now) {
                Ok(()) => return Ok(ServerCertVerified::assertion()),
                Err(flaw) => first_flaw = first_flaw.or(Some(flaw)),
            }
        }
        let flaw = first_flaw.unwrap_or(CertificateError::UnknownIssuer.into());
        self.verdict.get_or_init(|| flaw.clone());
        Err(flaw)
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
mod tests;
