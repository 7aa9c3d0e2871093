//! A connection to the gateway's enrollment service.

use std::time::Duration;

use futures_util::{FutureExt, future, stream};
use prost::Message;
use rcgen::{CertificateParams, KeyPair};
use tonic::{Code, Status};

use super::credentials::{Credentials, Origin};
use crate::fleet::protocol::{CERTIFY, ENROLL, HEARTBEAT, HELLO, MAX_PULSE_BYTES, NEW_TOKEN, VERSIONS, pb};
use crate::fleet::report::Report;
use crate::fleet::time::UnixMs;
use crate::fleet::token::{Flaw, Token};
use crate::identity::GatewayTls;
use crate::link::carrier::{self, Choice, Reached, Target, Way};
use crate::link::{DialError, Outlook};
use crate::policy::{Ways, list_of};
use crate::wire::channel::Channel;

const CALL_TIMEOUT: Duration = Duration::from_secs(7);
/// Version 0.1.0 of the gateway says these as UNAUTHENTICATED, though none is a revocation or a flaw of the token.
const NOT_FINAL: [&str; 3] = ["without being renewed", "has no record of", "too many failed enrollments"];
const IF_INGRESS: &str = "if an ingress or a proxy ends TLS on the way, use a wss:// address";

pub struct Line {
    pub channel: Channel,
    /// By the gateway's clock the certificate has expired, so that renewing is all that it is good for.
    pub must_renew: bool,
}

impl Line {
    /// Connects as an enrolled node.
    pub async fn open(ways: &Ways, choice: &Choice, credentials: &Credentials) -> Result<(Self, Way), DialError> {
        let tls = GatewayTls::pinned(&credentials.ca_key, Some(&credentials.own));
        Self::connect(ways, choice, tls, |addresses| {
            let advice = format!("{IF_INGRESS}; if the gateway has lost its state folder, {NEW_TOKEN}");
            format!("{addresses} is not the gateway that enrolled this node; {advice}").into()
        })
        .await
    }

    /// Redeems `token` for `key`.
    pub async fn enroll(
        ways: &Ways,
        token: &Token,
        key: &KeyPair,
        specifier: String,
    ) -> Result<Credentials, DialError> {
        let foreign = |addresses| Outlook::Final.because(format!("at {addresses}, {}; {IF_INGRESS}", Flaw::Foreign));
        let (mut line, _) =
            Self::connect(ways, &Choice::default(), GatewayTls::pinned(&token.ca_key, None), foreign).await?;
        let request =
            pb::EnrollRequest { token: token.text.clone(), signing_request: signing_request(key)?, specifier };
        let origin = Origin { gateway: token.addresses.clone(), token_id: token.id.clone() };
        adopt(&origin, key, &line.call(ENROLL, request).await?)
    }

    /// `foreign` words the failure if every address has a server of another CA.
    ///
    /// A way that wins the race and then fails the first call is put last, until each has had its turn.
    async fn connect(
        ways: &Ways,
        choice: &Choice,
        tls: GatewayTls,
        foreign: impl FnOnce(String) -> DialError,
    ) -> Result<(Self, Way), DialError> {
        let mut choice = choice.clone();
        let mut failed: Vec<(Target, DialError)> = Vec::new();
        loop {
            let Reached { channel, way } =
                match carrier::reach(ways, &choice, future::ok(Some(tls.clone())).boxed()).await {
                    Ok(reached) if failed.iter().any(|(target, _)| *target == reached.way.target) => {
                        return Err(failed.remove(0).1);
                    }
                    Ok(reached) => reached,
                    Err(_) if !failed.is_empty() => return Err(failed.remove(0).1),
                    Err(unreached) if unreached.is_of_another_ca => return Err(foreign(list_of(&ways.addresses))),
                    Err(unreached) => return Err(unreached.into()),
                };
            let mut line = Self { channel, must_renew: false };
            let Err(error) = line.hello().await else { return Ok((line, way)) };
            let error = error.outlook.because(format!("{}: {error}", way.address));
            if error.outlook == Outlook::Final || !way.has_rivals {
                return Err(error);
            }
            choice.shun(way.target);
            failed.push((way.target, error));
        }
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
    pub async fn heartbeat(&mut self, expires: UnixMs, report: Option<Report>) -> Result<Duration, DialError> {
        let report = report.map(|report| report.cut_to(MAX_PULSE_BYTES - 1024).into());
        let pulse = pb::Pulse { certificate_expires_unix_ms: expires, report };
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
        _ => format!("a call to the gateway's enrollment service failed: {said}").into(),
    }
}

fn signing_request(key: &KeyPair) -> Result<bytes::Bytes, String> {
    let request = CertificateParams::default().serialize_request(key);
    request.map(|request| request.der().to_vec().into()).map_err(|error| format!("cannot sign with our key: {error}"))
}

fn adopt(origin: &Origin, key: &KeyPair, issued: &pb::Issued) -> Result<Credentials, DialError> {
    Credentials::new(origin, key, &issued.certificates)
        .map_err(|flaw| format!("the gateway issued a certificate that cannot be used: {flaw}").into())
}
