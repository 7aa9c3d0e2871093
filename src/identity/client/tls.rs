//! The handshake with the gateway, and words for the ways in which it fails.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::pki_types::ServerName;
use rustls::sign::SingleCertAndKey;
use rustls::{AlertDescription as Alert, CertificateError, ClientConfig, Error};
use tokio::io::AsyncBufReadExt;
use tokio_rustls::TlsConnector;

use super::verify::{Expectations, Unexpected};
use crate::identity::certificate::{Facts, KeyedChain, in_words};
use crate::identity::provider;
use crate::net::Socket;

/// How long to wait for a server's first bytes. gRPC servers send them at once; some proxies wait for ours.
const VERDICT_WAIT: Duration = Duration::from_millis(500);

/// The alerts with which servers turn a client's certificate down.
const REFUSALS: [Alert; 10] = [
    Alert::BadCertificate,
    Alert::UnsupportedCertificate,
    Alert::CertificateRevoked,
    Alert::CertificateExpired,
    Alert::CertificateUnknown,
    Alert::CertificateRequired,
    Alert::UnknownCA,
    Alert::AccessDenied,
    Alert::DecryptError,
    Alert::HandshakeFailure,
];

pub async fn handshake(
    socket: Socket,
    name: ServerName<'static>,
    expectations: Expectations,
    own: Option<&KeyedChain>,
) -> io::Result<Socket> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(expectations));
    let mut config = match own {
        Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own.signer.clone()))),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    let mut stream = TlsConnector::from(Arc::new(config)).connect(name, socket).await?;
    // TLS 1.3 refuses a client after the handshake. Writing first would draw a reset that hides the alert.
    if let Ok(verdict) = tokio::time::timeout(VERDICT_WAIT, stream.fill_buf()).await {
        verdict?;
    }
    Ok(Box::new(stream))
}

pub fn cause(error: &io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}

pub fn unexpected(error: &Error) -> Option<&Unexpected> {
    match error {
        Error::InvalidCertificate(CertificateError::Other(other)) => other.0.downcast_ref(),
        _ => None,
    }
}

/// Says whose certificate was at fault, and why. `own` is the one that we had to offer.
pub fn describe(error: &io::Error, own: Option<&Facts>) -> String {
    const PLAINTEXT: &str = "if it serves plaintext, set `insecure: true` under `gateway`";
    let Some(cause) = cause(error) else {
        return format!("the gateway hung up during the TLS handshake ({error}); {PLAINTEXT}");
    };
    match cause {
        Error::InvalidCertificate(flaw) => {
            let why = unexpected(cause).map_or_else(|| describe_flaw(flaw), Unexpected::to_string);
            format!("the gateway's certificate is not trusted: {why}")
        }
        Error::AlertReceived(alert) if REFUSALS.contains(alert) => describe_alert(*alert, own),
        Error::InvalidMessage(_) => format!("the gateway does not answer in TLS; {PLAINTEXT}"),
        other => format!("the TLS handshake with the gateway failed: {other}"),
    }
}

fn describe_flaw(flaw: &CertificateError) -> String {
    match flaw {
        CertificateError::UnknownIssuer
        | CertificateError::BadSignature
        | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "no trusted CA signed it; name its CA in gateway.tls.ca_file".to_owned()
        }
        CertificateError::NotValidForNameContext { .. } => {
            format!("{flaw}; dial one of its names, or set gateway.tls.server_name")
        }
        other => in_words(other),
    }
}

/// The refusal that the text of a transport error tells of. h2 keeps nothing of an error but its text.
pub fn alert_in(message: &str) -> Option<Alert> {
    REFUSALS.into_iter().find(|alert| message.contains(&Error::AlertReceived(*alert).to_string()))
}

pub fn describe_alert(alert: Alert, own: Option<&Facts>) -> String {
    let Some(own) = own else {
        return format!(
            "the gateway refused a connection without a client certificate (TLS alert {alert:?}); \
             set gateway.tls.cert_file and key_file"
        );
    };
    let why = match alert {
        _ if own.not_after < SystemTime::now() => {
            format!("it expired at {}", humantime::format_rfc3339_seconds(own.not_after))
        }
        Alert::CertificateExpired => "it is not valid at this time by the gateway's clock".to_owned(),
        Alert::CertificateRevoked => "it has been revoked".to_owned(),
        Alert::UnknownCA | Alert::DecryptError => "the gateway does not trust the CA that signed it".to_owned(),
        _ => "check that the gateway trusts its CA, and that it allows client authentication".to_owned(),
    };
    let name = own.common_name.as_ref().or(own.alternative_names.first()).map_or("no name", String::as_str);
    format!("the gateway refused our client certificate for {name} (TLS alert {alert:?}): {why}")
}
