//! The gateway's certificate authority.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PKCS_ED25519, PublicKey,
    PublicKeyData,
};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::{Deserialize, Serialize};
use tonic::Status;

use crate::fleet::time::{UnixMs, system_time};
use crate::identity::{KeyedChain, random, sha256};
use crate::wire::as_millis;

/// Lets a node's certificate work at once with a verifier whose clock is a little behind.
const BACKDATING: Duration = Duration::from_secs(60);

/// The digest of a public key, spelt like an entry of `spki_pins`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct KeyId(pub String);

impl From<[u8; 32]> for KeyId {
    fn from(digest: [u8; 32]) -> Self {
        Self(format!("sha256/{}", BASE64_STANDARD.encode(digest)))
    }
}

/// A key that whoever asked for a certificate has proved to hold.
pub struct ProvenKey {
    public: PublicKey,
    pub id: KeyId,
}

impl ProvenKey {
    pub fn from_request(der: &[u8]) -> Result<Self, Status> {
        let request = CertificateSigningRequestParams::from_der(&der.into())
            .map_err(|error| Status::invalid_argument(format!("the signing request is not valid: {error}")))?;
        let public = request.public_key;
        if public.algorithm() != &PKCS_ED25519 {
            return Err(Status::invalid_argument("a node's key must be an Ed25519 key"));
        }
        Ok(Self { id: sha256(&public.subject_public_key_info()).into(), public })
    }
}

/// Its key and the listener's are P-256, because stock gRPC clients do not offer Ed25519 to a server.
pub struct Ca {
    issuer: Issuer<'static, KeyPair>,
    /// PEM.
    pub certificate: String,
}

impl Ca {
    /// A new CA's key and certificate, as PEM.
    pub fn generate() -> Result<(String, String), rcgen::Error> {
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        let mut params = params(&format!("proxy-sidecar CA {:08x}", u32::from_be_bytes(random())));
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages.push(KeyUsagePurpose::KeyCertSign);
        Ok((key.serialize_pem(), params.self_signed(&key)?.pem()))
    }

    pub fn from_pem(key: &str, certificate: String) -> Result<Self, rcgen::Error> {
        Ok(Self { issuer: Issuer::from_ca_cert_pem(&certificate, KeyPair::from_pem(key)?)?, certificate })
    }

    pub fn key(&self) -> &KeyPair {
        self.issuer.key()
    }

    pub fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::from_pem_slice(self.certificate.as_bytes()));
        roots
    }

    /// A fresh key and certificate for the listener. The key is never stored.
    pub fn certify_gateway(&self, hosts: Vec<String>) -> Result<KeyedChain, String> {
        let issue = || {
            let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
            let mut params = params("proxy-sidecar gateway");
            params.subject_alt_names = CertificateParams::new(hosts)?.subject_alt_names;
            let chain = self.sign(params, &key, ExtendedKeyUsagePurpose::ServerAuth)?;
            Ok::<_, rcgen::Error>(chain + &key.serialize_pem())
        };
        let pem = issue().map_err(|error| format!("cannot make the gateway's certificate: {error}"))?;
        KeyedChain::from_pem(pem.as_bytes())
    }

    /// It is for client authentication only, so no node can pose as the gateway.
    pub fn certify_node(
        &self,
        identity: &str,
        key: &ProvenKey,
        now: UnixMs,
        expires: UnixMs,
    ) -> Result<String, Status> {
        let mut params = params(identity);
        params.not_before = system_time(now - as_millis(BACKDATING)).into();
        params.not_after = system_time(expires).into();
        self.sign(params, &key.public, ExtendedKeyUsagePurpose::ClientAuth)
            .map_err(|error| Status::internal(format!("cannot sign a certificate: {error}")))
    }

    /// The new certificate and then the CA's, as PEM.
    fn sign(
        &self,
        mut params: CertificateParams,
        key: &impl PublicKeyData,
        purpose: ExtendedKeyUsagePurpose,
    ) -> Result<String, rcgen::Error> {
        params.is_ca = IsCa::ExplicitNoCa;
        params.extended_key_usages = vec![purpose];
        params.use_authority_key_identifier_extension = true;
        Ok(params.signed_by(key, &self.issuer)?.pem() + &self.certificate)
    }
}

/// It has rcgen's own dates, 1975 to 4096.
fn params(common_name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.serial_number = Some(random::<16>().to_vec().into());
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params
}
