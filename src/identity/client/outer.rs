//! TLS to what stands before a gateway: an ingress, or a proxy. It proves nothing about the gateway, and gets no key.

use std::sync::Arc;

use rustls::{CertificateError, Error};
use tokio_rustls::TlsConnector;

use super::tls::GatewayTls;
use crate::identity::roots;
use crate::identity::verify::{Expectations, Trust, Verifier, describe_flaw, describe_names, server_name};
use crate::net::Socket;

/// The server must have a certificate for `host` from the system's roots or the gateway's CA, or be the gateway.
pub async fn secure_outer(socket: Socket, host: &str, gateway: Option<&GatewayTls>) -> Result<Socket, String> {
    let mut alternatives = Vec::new();
    match roots::of_system().await {
        Ok(system) => alternatives.push((Expectations::by_name(Trust::Roots(system)), None)),
        Err(error) if gateway.is_none() => return Err(error),
        Err(_) => {}
    }
    if let Some(GatewayTls { expectations, name, .. }) = gateway {
        alternatives.push((Expectations::by_name(expectations.trust.clone()), None));
        alternatives.push((expectations.clone(), name.clone()));
    }
    let mut config = Verifier::any_of(alternatives).into_config(None).map_err(|error| error.to_string())?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    match TlsConnector::from(Arc::new(config)).connect(server_name(host)?, socket).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) => Err(match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(Error::InvalidCertificate(flaw)) => format!("its certificate is not trusted: {}", describe(flaw)),
            Some(Error::InvalidMessage(_)) => "it does not answer in TLS; check the scheme of its URL".to_owned(),
            _ => format!("the TLS handshake with it failed ({error}); check the scheme of its URL"),
        }),
    }
}

/// The keys under `gateway.tls` are no remedy here.
fn describe(flaw: &CertificateError) -> String {
    if let CertificateError::NotValidForNameContext { expected, presented } = flaw {
        return describe_names(expected, presented);
    }
    match describe_flaw(flaw, "") {
        words if words.contains(".ca_file") => {
            "no trusted CA signed it; add its CA to the system's roots, or name it in SSL_CERT_FILE".to_owned()
        }
        words => words,
    }
}
