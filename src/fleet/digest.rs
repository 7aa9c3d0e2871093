//! The name of a fleet: the digest of its enrollment CA.

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::files;
use super::node::folder::Folder;
use crate::config::Config;
use crate::identity::sha256;

/// The SHA-256 of the CA's certificate in hexadecimal, or `None` outside any fleet. It reads a file.
pub fn fleet_digest(config: &Config) -> Result<Option<String>, String> {
    let certificate = match (&config.gateway, config.own_enrollment()) {
        (Some(gateway), _) => {
            let Some(enrollment) = &gateway.enrollment else { return Ok(None) };
            let credentials = Folder(enrollment.state_dir.clone()).read()?;
            credentials.and_then(|credentials| credentials.own.signer.cert.get(1).cloned())
        }
        (None, Some(enrollment)) => {
            let pem = files::read(&enrollment.state_dir.join("ca.pem"))?;
            pem.and_then(|pem| CertificateDer::from_pem_slice(pem.as_bytes()).ok())
        }
        (None, None) => None,
    };
    Ok(certificate.map(|certificate| sha256(&certificate).iter().map(|byte| format!("{byte:02x}")).collect()))
}
