//! A connection to the gateway's enrollment service.

use std::io;
use std::time::Duration;

use futures_util::stream;
use prost::Message;
use rcgen::{CertificateParams, KeyPair};
use rustls::pki_types::ServerName;
use tonic::{Code, Status};

use super::credentials::{Credentials, Origin};
use crate::config::Endpoint;
use crate::fleet::protocol::{CERTIFY, ENROLL, HEARTBEAT, HELLO, NEW_TOKEN, VERSIONS, pb};
use crate::fleet::token::{Flaw, Token};
use crate::identity::{
    Expectations, KeyedChain, Trust, describe_handshake, handshake, is_of_another_ca, open, reach, server_name,
};
use crate::link::{DialError, Outlook};
use crate::wire::channel::Channel;

const CALL_TIMEOUT: Duration = Duration::from_secs(7);
/// Version 0.1.0 of the gateway says these as UNAUTHENTICATED, though none is a revocation or a flaw of the token.
const NOT_FINAL: [&str; 3] = ["without being renewed", "has no record of", "too many failed enrollments"];

pub struct Line {
    pub channel: Channel,
    /// By the gateway's clock the certificate has expired, so that renewing is all that it is good for.
    pub must_renew: bool,
}

impl Line {
    /// Connects as an enrolled node.
    pub async fn open(address: &Endpoint, credentials: &Credentials) -> Result<Self, DialError> {
        let explain = |error: io::Error| match is_of_another_ca(&error) {
            true => DialError::from(format!(
                "{address} is not the gateway that enrolled this node; if that has lost its state folder, {NEW_TOKEN}"
            )),
            false => describe_handshake(&error, Some(&credentials.own.leaf)).into(),
        };
        let mut line = Self::connect(address, &credentials.ca_key, Some(&credentials.own), explain).await?;
        line.hello().await?;
        Ok(line)
    }

    /// Redeems `token` for `key`.
    pub async fn enroll(address: &Endpoint, token: &Token, key: &KeyPair) -> Result<Credentials, DialError> {
        let explain = |error: io::Error| match is_of_another_ca(&error) {
            true => Outlook::Final.because(format!("at {address}, {}", Flaw::Foreign)),
            false => describe_handshake(&error, None).into(),
        };
        let mut line = Self::connect(address, &token.ca_key, None, explain).await?;
        line.hello().await?;
        let request = pb::EnrollRequest { token: token.text.clone(), signing_request: signing_request(key)? };
        let origin = Origin { gateway: token.address.clone(), token_id: token.id.clone() };
        adopt(&origin, key, &line.call(ENROLL, request).await?)
    }

    async fn connect(
        address: &Endpoint,
        ca_key: &[u8],
        own: Option<&KeyedChain>,
        explain: impl FnOnce(io::Error) -> DialError,
    ) -> Result<Self, DialError> {
        // Only the gateway has a server certificate from this CA, so it is known under any address.
        let expectations = Expectations { check_name: false, ..Expectations::by_name(Trust::PinnedCa(ca_key.into())) };
        let socket = handshake(reach(address).await?, name(address)?, expectations, own).await.map_err(explain)?;
        Ok(Self { channel: open(socket, "https", address).await?, must_renew: false })
    }

    async fn hello(&mut self) -> Result<(), DialError> {
        let pb::Agreement { version, must_renew } = self.call(HELLO, VERSIONS).await?;
        if !(VERSIONS.oldest..=VERSIONS.newest).contains(&version) {
            let reason = format!("the gateway chose enrollment protocol {version}, which we do not speak");
            return Err(Outlook::Lasting.because(reason));
        }
        self.must_renew = must_renew;
        Ok(())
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
            let mut answers = self.channel.call(path, &[], stream::iter([request.encode_to_vec()])).await?;
            let answer = answers.message().await?.ok_or_else(|| Status::unknown("there was no answer"))?;
            answers.trailers().await?;
            A::decode(answer).map_err(|error| Status::unknown(error.to_string()))
        };
        let late = |_| Status::deadline_exceeded(format!("there was no answer in {} s", CALL_TIMEOUT.as_secs()));
        tokio::time::timeout(CALL_TIMEOUT, exchange).await.map_err(late).flatten().map_err(|status| judge(&status))
    }
}

fn judge(status: &Status) -> DialError {
    let said = status.message();
    match status.code() {
        Code::Unauthenticated if !NOT_FINAL.iter().any(|words| said.contains(words)) => Outlook::Final.because(said),
        Code::Unauthenticated | Code::PermissionDenied | Code::FailedPrecondition | Code::ResourceExhausted => {
            Outlook::Lasting.because(said)
        }
        _ => format!("the gateway's enrollment service failed: {said}").into(),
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
