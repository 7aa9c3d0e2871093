//! Reading certificates and keys.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::CertificateError;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use x509_parser::extensions::GeneralName;

use super::{provider, read_file, sha256};

pub type Chain = Vec<CertificateDer<'static>>;

/// What a certificate says. Whether to believe it is for a verifier to decide.
#[derive(Debug, Clone)]
pub struct Facts {
    /// `None` unless there is exactly one.
    pub common_name: Option<String>,
    /// DNS names, IP addresses, URIs and mail addresses.
    pub alternative_names: Vec<String>,
    /// SHA-256 of the SubjectPublicKeyInfo.
    pub key_digest: [u8; 32],
    /// The key alone, without its algorithm.
    pub public_key: Vec<u8>,
    pub not_after: SystemTime,
}

impl Facts {
    pub fn of(certificate: &[u8]) -> Result<Self, String> {
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate).map_err(malformed)?;
        let common_names: Vec<_> = parsed.subject().iter_common_name().collect();
        let extension = parsed.subject_alternative_name().map_err(malformed)?;
        let names = extension.iter().flat_map(|extension| &extension.value.general_names);
        let not_after = u64::try_from(parsed.validity().not_after.timestamp()).unwrap_or(0);
        Ok(Self {
            common_name: match common_names[..] {
                [only] => only.as_str().ok().map(str::to_owned),
                _ => None,
            },
            alternative_names: names.filter_map(name_as_text).collect(),
            key_digest: sha256(parsed.public_key().raw),
            public_key: parsed.public_key().subject_public_key.data.to_vec(),
            not_after: SystemTime::UNIX_EPOCH + Duration::from_secs(not_after),
        })
    }
}

fn name_as_text(name: &GeneralName<'_>) -> Option<String> {
    match *name {
        GeneralName::DNSName(text) | GeneralName::URI(text) | GeneralName::RFC822Name(text) => Some(text.to_owned()),
        GeneralName::IPAddress(octets) => {
            let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
            v4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok().map(|ip| ip.to_string())
        }
        _ => None,
    }
}

/// rustls passes some of its verifier's findings on with no more than their names.
pub fn in_words(flaw: &CertificateError) -> String {
    match flaw.to_string() {
        text if text.contains("UnsupportedCertVersion") => {
            "it is X.509 version 1; issue it with an extension, such as extendedKeyUsage, to get version 3".into()
        }
        text if text.contains("CaUsedAsEndEntity") => "it is a CA's certificate; issue one with CA:FALSE".into(),
        text => text,
    }
}

fn malformed(error: impl std::fmt::Display) -> String {
    format!("a certificate is malformed: {error}")
}

/// A certificate chain and the key of its leaf.
#[derive(Debug, Clone)]
pub struct KeyedChain {
    pub signer: Arc<CertifiedKey>,
    pub leaf: Facts,
}

impl KeyedChain {
    pub fn new(chain: Chain, key: PrivateKeyDer<'static>) -> Result<Self, String> {
        let leaf = Facts::of(chain.first().ok_or("there is no certificate")?)?;
        let signer = CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => "the key does not belong to the first certificate".to_owned(),
            rustls::Error::InvalidCertificate(flaw) => format!("the certificate cannot be used: {}", in_words(&flaw)),
            other => format!("the certificate and its key cannot be used: {other}"),
        })?;
        Ok(Self { signer: Arc::new(signer), leaf })
    }

    /// From text that holds both, in any order.
    pub fn from_pem(pem: &[u8]) -> Result<Self, String> {
        let chain = chain_in(pem).ok_or(NO_CERTIFICATE)?;
        Self::new(chain, PrivateKeyDer::from_pem_slice(pem).map_err(|_| NO_KEY)?)
    }

    /// `section` is where the configuration names the files.
    pub fn from_files(section: &str, cert_file: &Path, key_file: &Path) -> Result<Self, String> {
        let chain = read_chain(cert_file).map_err(|error| format!("{section}.cert_file: {error}"))?;
        let key = read_file(key_file)
            .and_then(|pem| PrivateKeyDer::from_pem_slice(&pem).map_err(|_| in_file(key_file, NO_KEY)))
            .map_err(|error| format!("{section}.key_file: {error}"))?;
        Self::new(chain, key).map_err(|error| {
            format!("{section}.cert_file {} and key_file {}: {error}", cert_file.display(), key_file.display())
        })
    }
}

// The parser's own errors are left out, because they can quote a line of the key.
const NO_CERTIFICATE: &str = "there is no well-formed PEM certificate";
const NO_KEY: &str = "there is no well-formed, unencrypted PEM private key";

fn in_file(path: &Path, problem: &str) -> String {
    format!("{problem} in {}", path.display())
}

fn chain_in(pem: &[u8]) -> Option<Chain> {
    CertificateDer::pem_slice_iter(pem).collect::<Result<Chain, _>>().ok().filter(|chain| !chain.is_empty())
}

pub fn read_chain(path: &Path) -> Result<Chain, String> {
    chain_in(&read_file(path)?).ok_or_else(|| in_file(path, NO_CERTIFICATE))
}

/// Takes apart DER certificates that are written back to back.
pub fn split_der(mut der: &[u8]) -> Result<Chain, String> {
    let mut chain = Chain::new();
    while !der.is_empty() {
        let (rest, _) = x509_parser::parse_x509_certificate(der).map_err(malformed)?;
        chain.push(der[..der.len() - rest.len()].to_vec().into());
        der = rest;
    }
    Ok(chain)
}
