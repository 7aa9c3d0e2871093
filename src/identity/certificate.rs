//! Reading certificates and keys.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::CertificateError;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::sign::CertifiedKey;
use x509_parser::extensions::GeneralName;
use x509_parser::time::ASN1Time;

use super::crypto::{provider, sha256};
use super::files::read_file;
use super::{curves, spiffe_id};

pub type Chain = Vec<CertificateDer<'static>>;

/// What a certificate says. Whether to believe it is for a verifier to decide.
#[derive(Debug, Clone)]
pub struct Facts {
    /// `None` unless there is exactly one.
    pub common_name: Option<String>,
    /// DNS names and IP addresses.
    pub hosts: Vec<String>,
    pub uris: Vec<String>,
    pub mail_addresses: Vec<String>,
    /// SHA-256 of the SubjectPublicKeyInfo.
    pub key_digest: [u8; 32],
    /// The key alone, without its algorithm.
    pub public_key: Vec<u8>,
    pub not_before: SystemTime,
    pub not_after: SystemTime,
}

impl Facts {
    pub fn of(certificate: &[u8]) -> Result<Self, String> {
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate).map_err(malformed)?;
        let common_names: Vec<_> = parsed.subject().iter_common_name().collect();
        let mut facts = Self {
            common_name: match common_names[..] {
                [only] => only.as_str().ok().map(str::to_owned),
                _ => None,
            },
            hosts: Vec::new(),
            uris: Vec::new(),
            mail_addresses: Vec::new(),
            key_digest: sha256(parsed.public_key().raw),
            public_key: parsed.public_key().subject_public_key.data.to_vec(),
            not_before: system_time(parsed.validity().not_before),
            not_after: system_time(parsed.validity().not_after),
        };
        let extension = parsed.subject_alternative_name().map_err(malformed)?;
        for name in extension.iter().flat_map(|extension| &extension.value.general_names) {
            match *name {
                GeneralName::DNSName(host) => facts.hosts.push(host.to_owned()),
                GeneralName::IPAddress(octets) => facts.hosts.extend(ip_address(octets).map(|ip| ip.to_string())),
                GeneralName::URI(uri) => facts.uris.push(uri.to_owned()),
                GeneralName::RFC822Name(address) => facts.mail_addresses.push(address.to_owned()),
                _ => {}
            }
        }
        Ok(facts)
    }

    pub fn alternative_names(&self) -> impl Iterator<Item = &String> {
        self.hosts.iter().chain(&self.uris).chain(&self.mail_addresses)
    }

    /// An SVID has exactly one URI, and that is a well-formed SPIFFE ID.
    pub fn spiffe_id(&self) -> Option<&str> {
        match &self.uris[..] {
            [only] if spiffe_id::trust_domain(only).is_some() => Some(only),
            _ => None,
        }
    }

    /// A moment at which its dates hold, for a check that leaves them to someone else.
    pub fn while_valid(&self) -> UnixTime {
        unix_time(self.not_before)
    }
}

fn system_time(time: ASN1Time) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(u64::try_from(time.timestamp()).unwrap_or(0))
}

pub fn unix_time(time: SystemTime) -> UnixTime {
    UnixTime::since_unix_epoch(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}

fn ip_address(octets: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

/// rustls passes some of its verifier's findings on with no more than their names.
pub fn in_words(flaw: &CertificateError) -> String {
    match flaw.to_string() {
        text if text.contains("UnsupportedCertVersion") => {
            "it is X.509 version 1; issue it with an extension, such as extendedKeyUsage, to get version 3".into()
        }
        text => text,
    }
}

fn malformed(error: impl std::fmt::Display) -> String {
    format!("a certificate is malformed: {error}")
}

/// A certificate chain and the key of its leaf.
#[derive(Clone)]
pub struct KeyedChain {
    pub signer: Arc<CertifiedKey>,
    pub leaf: Facts,
    /// A digest of the private key, from which other secrets can be derived.
    pub secret: [u8; 32],
}

impl KeyedChain {
    pub fn new(chain: Chain, key: PrivateKeyDer<'static>) -> Result<Self, String> {
        let leaf = Facts::of(chain.first().ok_or("there is no certificate")?)?;
        let curve = curves::complaint(key.secret_der());
        let secret = sha256(key.secret_der());
        let signer = CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => "the key does not belong to the first certificate".to_owned(),
            rustls::Error::InvalidCertificate(flaw) => format!("the certificate cannot be used: {}", in_words(&flaw)),
            other => curve.unwrap_or_else(|| format!("the certificate and its key cannot be used: {other}")),
        })?;
        Ok(Self { signer: Arc::new(signer), leaf, secret })
    }

    /// From text that holds both, in any order.
    pub fn from_pem(pem: &[u8]) -> Result<Self, String> {
        let chain = chain_in(pem).ok_or(NO_CERTIFICATE)?;
        Self::new(chain, key_in(pem).ok_or(NO_KEY)?)
    }

    /// `section` is where the configuration names the files.
    pub fn from_files(section: &str, cert_file: &Path, key_file: &Path) -> Result<Self, String> {
        let chain = read_chain(cert_file).map_err(|error| format!("{section}.cert_file: {error}"))?;
        let key = read_file(key_file)
            .and_then(|pem| key_in(&pem).ok_or_else(|| in_file(key_file, NO_KEY)))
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

/// Windows editors start a file with a byte-order mark, and `cat` then puts one before any block.
fn without_marks(pem: &[u8]) -> String {
    String::from_utf8_lossy(pem).replace('\u{feff}', "")
}

fn chain_in(pem: &[u8]) -> Option<Chain> {
    let chain: Result<Chain, _> = CertificateDer::pem_slice_iter(without_marks(pem).as_bytes()).collect();
    chain.ok().filter(|chain| !chain.is_empty())
}

fn key_in(pem: &[u8]) -> Option<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(without_marks(pem).as_bytes()).ok()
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

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::prelude::BASE64_STANDARD;

    use super::*;

    fn certificate_and_key() -> (String, String) {
        let made = rcgen::generate_simple_self_signed(["host".to_owned()]).unwrap();
        (made.cert.pem(), made.signing_key.serialize_pem())
    }

    #[test]
    fn a_byte_order_mark_before_any_block_is_ignored() {
        let (certificate, key) = certificate_and_key();
        let joined = format!("\u{feff}{certificate}\u{feff}{certificate}\u{feff}{key}").replace('\n', "\r\n");
        assert_eq!(KeyedChain::from_pem(joined.as_bytes()).unwrap().signer.cert.len(), 2);
    }

    #[test]
    fn a_key_on_a_curve_that_we_lack_is_refused_by_its_name() {
        // How OpenSSL's keys start, up to the secret.
        let keys: [(&str, &[u8], &str); 3] = [
            (
                "PRIVATE KEY",
                b"\x30\x81\xee\x02\x01\x00\x30\x10\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x05\x2b\x81\x04\x00\x23",
                "P-521",
            ),
            ("PRIVATE KEY", b"\x30\x47\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x71", "Ed448"),
            ("EC PRIVATE KEY", b"\x30\x0e\x02\x01\x01\x04\x00\xa0\x07\x06\x05\x2b\x81\x04\x00\x0a", "secp256k1"),
        ];
        for (label, der, curve) in keys {
            let key = format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", BASE64_STANDARD.encode(der));
            let refusal = KeyedChain::from_pem((certificate_and_key().0 + &key).as_bytes()).err().unwrap();
            assert!(refusal.contains(&format!("on the curve {curve}")), "{refusal}");
        }
    }
}
