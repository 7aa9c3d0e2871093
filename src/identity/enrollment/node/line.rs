//! A connection to the gateway's enrollment service.

use std::io;
use std::time::Duration;

use futures_util::stream;
use prost::Message;
use rcgen::{CertificateParams, KeyPair};
use rustls::AlertDescription;
use rustls::pki_types::ServerName;
use tonic::{Code, Status};

use super::folder::{Credentials, Origin};
use crate::config::Endpoint;
use crate::identity::DialError;
use crate::identity::client::verify::{Expectations, Trust};
use crate::identity::client::{open, reach, tls};
use crate::identity::enrollment::token::{Flaw, Token};
use crate::identity::enrollment::{
    CERTIFY, ENROLL, HEARTBEAT, HELLO, NEW_TOKEN, VERSIONS, certificate_expired, now, pb,
};
use crate::identity::roots::server_name;
use crate::wire::channel::Channel;

const CALL_TIMEOUT: Duration = Duration::from_secs(7);

pub struct Line(pub Channel);

impl Line {
    /// Connects as an enrolled node.
    pub async fn open(address: &Endpoint, credentials: &Credentials) -> Result<Self, DialError> {
        let expired = || DialError::fatal(certificate_expired(&credentials.identity, credentials.expires()));
        let explain = |error: io::Error| match tls::cause(&error) {
            Some(rustls::Error::AlertReceived(AlertDescription::CertificateExpired)) => expired(),
            Some(cause) if tls::unexpected(cause).is_some() => DialError::from(format!(
                "{address} is not the gateway that enrolled this node; if that has lost its state folder, {NEW_TOKEN}"
            )),
            _ => tls::describe(&error, Some(&credentials.own.leaf)).into(),
        };
        // The gateway's clock decides. Ours counts only when the gateway cannot be asked.
        let outcome = Self::connect(address, &credentials.ca_key, Some(credentials), explain).await;
        outcome.map_err(|error| if !error.fatal && credentials.expires() < now() { expired() } else { error })
    }

    /// Redeems `token` for `key`.
    pub async fn enroll(address: &Endpoint, token: &Token, key: &KeyPair) -> Result<Credentials, DialError> {
        let explain = |error: io::Error| match tls::cause(&error).and_then(tls::unexpected) {
            Some(_) => DialError::fatal(format!("at {address}, {}", Flaw::Foreign)),
            None => tls::describe(&error, None).into(),
        };
        let mut line = Self::connect(address, &token.ca_key, None, explain).await.map_err(|error| {
            let is_too_late = !error.fatal && token.expires < now();
            if is_too_late { DialError::fatal(format!("{error}; {}", Flaw::Expired(token.expires))) } else { error }
        })?;
        let request = pb::EnrollRequest { token: token.text.clone(), signing_request: signing_request(key)? };
        let origin = Origin { gateway: token.address.clone(), token_id: token.id.clone() };
        adopt(&origin, key, &line.call(ENROLL, request).await?)
    }

    async fn connect(
        address: &Endpoint,
        ca_key: &[u8],
        credentials: Option<&Credentials>,
        explain: impl FnOnce(io::Error) -> DialError,
    ) -> Result<Self, DialError> {
        // Only the gateway has a server certificate from this CA, so it is known under any address.
        let (allowed_sans, spki_pins) = Default::default();
        let expectations =
            Expectations { trust: Trust::PinnedCa(ca_key.into()), check_name: false, allowed_sans, spki_pins };
        let own = credentials.map(|credentials| &credentials.own);
        let socket = tls::handshake(reach(address).await?, name(address)?, expectations, own).await.map_err(explain)?;
        let mut line = Self(open(socket, "https", address).await?);
        let pb::Agreement { version } = line.call(HELLO, VERSIONS).await?;
        if !(VERSIONS.oldest..=VERSIONS.newest).contains(&version) {
            return Err(DialError::fatal(format!(
                "the gateway chose enrollment protocol {version}, which we do not speak"
            )));
        }
        Ok(line)
    }

    pub async fn certify(&mut self, origin: &Origin, key: &KeyPair) -> Result<Credentials, DialError> {
        adopt(origin, key, &self.call(CERTIFY, pb::CertifyRequest { signing_request: signing_request(key)? }).await?)
    }

    /// Returns the time until the certificate is to be renewed.
    pub async fn heartbeat(&mut self, pulse: pb::Pulse) -> Result<Duration, DialError> {
        self.call(HEARTBEAT, pulse).await.map(|schedule: pb::Schedule| Duration::from_millis(schedule.renew_in_ms))
    }

    async fn call<A: Message + Default>(&mut self, path: &str, request: impl Message) -> Result<A, DialError> {
        let exchange = async {
            let mut answers = self.0.call(path, &[], stream::iter([request.encode_to_vec()])).await?;
            let answer = answers.message().await?.ok_or_else(|| Status::unknown("there was no answer"))?;
            answers.trailers().await?;
            A::decode(answer).map_err(|error| Status::unknown(error.to_string()))
        };
        let late = |_| Status::deadline_exceeded(format!("there was no answer in {} s", CALL_TIMEOUT.as_secs()));
        tokio::time::timeout(CALL_TIMEOUT, exchange).await.map_err(late).flatten().map_err(|status| {
            match status.code() {
                Code::Unauthenticated | Code::FailedPrecondition => DialError::fatal(status.message()),
                _ => format!("the gateway's enrollment service failed: {}", status.message()).into(),
            }
        })
    }
}

/// For a load balancer that routes by the name in the handshake.
fn name(address: &Endpoint) -> Result<ServerName<'static>, String> {
    let given = if let Endpoint::Tcp(address) = address { &address.host } else { "" };
    server_name(given).or_else(|_| server_name("localhost"))
}

fn signing_request(key: &KeyPair) -> Result<bytes::Bytes, String> {
    let request = CertificateParams::default().serialize_request(key);
    request.map(|request| request.der().to_vec().into()).map_err(|error| format!("cannot sign with our key: {error}"))
}

fn adopt(origin: &Origin, key: &KeyPair, issued: &pb::Issued) -> Result<Credentials, DialError> {
    Credentials::new(origin, key, &issued.certificates)
        .map_err(|flaw| format!("the gateway issued a certificate that cannot be used: {flaw}").into())
}
