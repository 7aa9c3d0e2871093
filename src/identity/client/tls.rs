//! The handshake with the gateway, and words for the ways in which it fails.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use rustls::pki_types::ServerName;
use rustls::{AlertDescription as Alert, ClientConfig, Error};
use tokio::io::AsyncBufReadExt;
use tokio_rustls::TlsConnector;

use crate::identity::certificate::{Facts, KeyedChain};
use crate::identity::verify::{Expectations, Trust, Unexpected, Verifier, describe_flaw, server_name, unexpected};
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

/// Whom to expect at a gateway, and what to show it.
#[derive(Clone)]
pub struct GatewayTls {
    pub expectations: Expectations,
    /// `None` is the host that is dialled.
    pub name: Option<ServerName<'static>>,
    pub own: Option<KeyedChain>,
}

impl GatewayTls {
    /// Only the gateway has a server certificate from its own CA, so it is known under any address.
    pub fn pinned(ca_key: &[u8], own: Option<&KeyedChain>) -> Self {
        let expectations = Expectations { check_name: false, ..Expectations::by_name(Trust::PinnedCa(ca_key.into())) };
        Self { expectations, name: None, own: own.cloned() }
    }

    /// It is sent even if it is not checked, for a load balancer that routes by it.
    pub fn name_at(&self, host: &str) -> io::Result<ServerName<'static>> {
        match self.name.clone().map_or_else(|| server_name(host), Ok) {
            Err(_) if !self.expectations.check_name => server_name("localhost"),
            name => name,
        }
        .map_err(io::Error::other)
    }

    /// The second part will say why the gateway's certificate was refused, if it is.
    pub fn config_with_verdict(&self) -> io::Result<(ClientConfig, Arc<OnceLock<Error>>)> {
        let verifier = Verifier::any_of(vec![(self.expectations.clone(), None)]);
        let verdict = verifier.verdict.clone();
        Ok((verifier.into_config(self.own.as_ref()).map_err(io::Error::other)?, verdict))
    }

    pub async fn secure(&self, socket: Socket, host: &str) -> io::Result<Socket> {
        let (mut config, _) = self.config_with_verdict()?;
        config.alpn_protocols = vec![b"h2".to_vec()];
        let mut stream = TlsConnector::from(Arc::new(config)).connect(self.name_at(host)?, socket).await?;
        // TLS 1.3 refuses a client after the handshake. Writing first would draw a reset that hides the alert.
        if let Ok(verdict) = tokio::time::timeout(VERDICT_WAIT, stream.fill_buf()).await {
            verdict?;
        }
        Ok(Box::new(stream))
    }

    /// Words for a handshake that failed.
    pub fn describe(&self, error: &io::Error) -> String {
        let if_plaintext = match self.expectations.trust {
            Trust::PinnedCa(_) => "a gateway that enrolls always has TLS, so check the port",
            _ => "if it serves plaintext, set `insecure: true` under `gateway`",
        };
        describe_handshake(error, self.own.as_ref().map(|own| &own.leaf), if_plaintext)
    }

    /// Words for a call that failed with `message`, if that was because of our certificate.
    pub fn explain(&self, message: &str) -> Option<String> {
        Some(describe_alert(alert_in(message)?, self.own.as_ref().map(|own| &own.leaf)))
    }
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
fn describe_handshake(error: &io::Error, own: Option<&Facts>, if_plaintext: &str) -> String {
    let Some(cause) = cause(error) else {
        return format!("the gateway hung up during the TLS handshake ({error}); {if_plaintext}");
    };
    match cause {
        Error::InvalidCertificate(flaw) => {
            format!("the gateway's certificate is not trusted: {}", describe_flaw(flaw, "gateway.tls"))
        }
        Error::AlertReceived(alert) if REFUSALS.contains(alert) => describe_alert(*alert, own),
        Error::AlertReceived(Alert::NoApplicationProtocol) => {
            "it does not speak HTTP/2; for an ingress that passes WebSockets, write wss://host/path".to_owned()
        }
        Error::InvalidMessage(_) => format!("the gateway does not answer in TLS; {if_plaintext}"),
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
