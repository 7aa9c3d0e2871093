//! The handshake with the gateway, and words for the ways in which it fails.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::pki_types::ServerName;
use rustls::{AlertDescription as Alert, Error};
use tokio::io::AsyncBufReadExt;
use tokio_rustls::TlsConnector;

use crate::identity::certificate::{Facts, KeyedChain};
use crate::identity::verify::{Expectations, Unexpected, describe_flaw, unexpected};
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
    let mut config = expectations.into_config(own).map_err(io::Error::other)?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    let mut stream = TlsConnector::from(Arc::new(config)).connect(name, socket).await?;
    // TLS 1.3 refuses a client after the handshake. Writing first would draw a reset that hides the alert.
    if let Ok(verdict) = tokio::time::timeout(VERDICT_WAIT, stream.fill_buf()).await {
        verdict?;
    }
    Ok(Box::new(stream))
}

fn cause(error: &io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}

/// Whether a handshake failed because the server is not of the CA that was pinned.
pub fn is_of_another_ca(error: &io::Error) -> bool {
    let Some(Error::InvalidCertificate(flaw)) = cause(error) else { return false };
    matches!(unexpected(flaw), Some(Unexpected::Authority))
}

/// Says whose certificate was at fault, and why. `own` is the one that we had to offer.
pub fn describe_handshake(error: &io::Error, own: Option<&Facts>) -> String {
    const PLAINTEXT: &str = "if it serves plaintext, set `insecure: true` under `gateway`";
    let Some(cause) = cause(error) else {
        return format!("the gateway hung up during the TLS handshake ({error}); {PLAINTEXT}");
    };
    match cause {
        Error::InvalidCertificate(flaw) => {
            format!("the gateway's certificate is not trusted: {}", describe_flaw(flaw, "gateway.tls"))
        }
        Error::AlertReceived(alert) if REFUSALS.contains(alert) => describe_alert(*alert, own),
        Error::InvalidMessage(_) => format!("the gateway does not answer in TLS; {PLAINTEXT}"),
        other => format!("the TLS handshake with the gateway failed: {other}"),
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
    let name = own.common_name.as_ref().or(own.alternative_names().next()).map_or("no name", String::as_str);
    format!("the gateway refused our client certificate for {name} (TLS alert {alert:?}): {why}")
}
