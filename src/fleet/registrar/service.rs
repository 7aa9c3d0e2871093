//! The enrollment service, as `proto/enrollment.proto` describes it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream;
use http::{Request, Response};
use http_body_util::BodyExt;
use prost::Message;
use tonic::Status;
use tonic::body::Body;

use super::allowance::Rate;
use super::member::Member;
use super::pass::Pass;
use super::record::Standing;
use super::{Registrar, Terms};
use crate::fleet::protocol::{CERTIFY, ENROLL, HEARTBEAT, HELLO, MAX_PULSE_BYTES, VERSIONS, pb};
use crate::fleet::report::Report;
use crate::fleet::time::{UnixMs, between};
use crate::wire::grpc;

/// Anyone can call, so a request gets little room and little time.
const MAX_REQUEST_BYTES: usize = 4 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// Heartbeats are kept in memory. One in this long is stored too, for `last_seen` after a restart.
const STORE_INTERVAL: Duration = Duration::from_secs(15 * 60);
const STORED_REPORTS: Rate = Rate { burst: 5, interval: Duration::from_secs(60) };
const LOGGED_REFUSALS: Rate = Rate { burst: 3, interval: Duration::from_secs(60) };

impl Registrar {
    /// `None` if the call is not to this service.
    pub async fn serve(
        self: &Arc<Self>,
        from: IpAddr,
        pass: Option<Arc<Pass>>,
        terms: Terms,
        request: Request<Body>,
    ) -> Option<Response<Body>> {
        let (head, body) = request.into_parts();
        let enrolled = || pass.clone().ok_or_else(|| Status::unauthenticated("this call needs a node's certificate"));
        Some(match head.uri.path() {
            HELLO => unary(async { self.hello(read(body, MAX_REQUEST_BYTES).await?, pass.clone(), terms).await }).await,
            ENROLL => unary(async { self.enrollment(from, read(body, MAX_REQUEST_BYTES).await?, terms).await }).await,
            CERTIFY => {
                unary(async { self.certificate(enrolled()?, read(body, MAX_REQUEST_BYTES).await?, terms).await }).await
            }
            HEARTBEAT => {
                let heartbeat = async {
                    let pass = enrolled()?;
                    // A revoked key is as much a stranger as none.
                    self.judge(&pass, terms)?;
                    self.heartbeat(pass, read(body, MAX_PULSE_BYTES).await?, terms).await
                };
                unary(heartbeat).await
            }
            _ => return None,
        })
    }

    pub(super) async fn hello(
        self: &Arc<Self>,
        theirs: pb::Versions,
        pass: Option<Arc<Pass>>,
        terms: Terms,
    ) -> Result<pb::Agreement, Status> {
        let version = theirs.newest.min(VERSIONS.newest);
        if version < theirs.oldest.max(VERSIONS.oldest) {
            let older = if theirs.newest < VERSIONS.oldest { "node" } else { "gateway" };
            return Err(Status::failed_precondition(format!(
                "the node speaks enrollment protocol versions {} to {}, and the gateway {} to {}; upgrade the {older}",
                theirs.oldest, theirs.newest, VERSIONS.oldest, VERSIONS.newest
            )));
        }
        let Some(pass) = pass else { return Ok(pb::Agreement { version, must_renew: false }) };
        let verdict = self.judge(&pass, terms).inspect_err(|refusal| self.log_refusal(&pass, refusal))?;
        // The first heartbeat may come before the session, and plans the renewal by the lease.
        self.extend_lease(&pass, terms)?;
        if verdict.standing == Standing::Next {
            let registrar = self.clone();
            self.nodes.run(move || registrar.complete_rotation(&pass)).await?;
        }
        Ok(pb::Agreement { version, must_renew: verdict.must_renew })
    }

    fn log_refusal(&self, pass: &Pass, refusal: &Status) {
        let may_log = self.change(&pass.identity, |member| Ok(member.allowances.logged_refusals.take(LOGGED_REFUSALS)));
        if matches!(may_log, Ok(Ok(()))) {
            tracing::warn!(reason = refusal.message(), "a node was refused");
        }
    }

    async fn enrollment(
        self: &Arc<Self>,
        from: IpAddr,
        request: pb::EnrollRequest,
        terms: Terms,
    ) -> Result<pb::Issued, Status> {
        // Only what the CA has signed may take a place in the queue.
        self.own_token(&request.token).map_err(|flaw| self.count_failure(from, flaw))?;
        let registrar = self.clone();
        Ok(pb::Issued { certificates: self.strangers.run(move || registrar.enroll(from, &request, terms)).await? })
    }

    async fn certificate(
        self: &Arc<Self>,
        pass: Arc<Pass>,
        request: pb::CertifyRequest,
        terms: Terms,
    ) -> Result<pb::Issued, Status> {
        self.allow_certificate(&pass, terms)?;
        let registrar = self.clone();
        let certificates = self.nodes.run(move || registrar.certify(&pass, &request.signing_request, terms)).await?;
        Ok(pb::Issued { certificates })
    }

    pub(super) async fn heartbeat(
        self: &Arc<Self>,
        pass: Arc<Pass>,
        pulse: pb::Pulse,
        terms: Terms,
    ) -> Result<pb::Schedule, Status> {
        let verdict = self.judge(&pass, terms)?;
        if verdict.must_renew {
            return Ok(pb::Schedule { renew_in_ms: 0 });
        }
        let now = self.now();
        let report = pulse.report.map(|report| Report::from(report).cut_to(MAX_PULSE_BYTES));
        let (is_to_store, lease_left) = self.change(&pass.identity, |member| {
            let is_to_store = report.is_some_and(|report| hear(member, report, now, self.nodes.is_idle()));
            Ok((is_to_store, member.lease_left()))
        })?;
        if is_to_store {
            let registrar = self.clone();
            self.nodes.run(move || registrar.store_report(&pass)).await?;
        }
        // Renewing after a third of the lifetime leaves two thirds for either side to be away.
        let left = between(now, pulse.certificate_expires_unix_ms).min(lease_left);
        let renew_in = match verdict.standing {
            Standing::InForce => left.saturating_sub(terms.ttl / 3 * 2),
            Standing::Next | Standing::Replaced => Duration::ZERO,
        };
        Ok(pb::Schedule { renew_in_ms: u64::try_from(renew_in.as_millis()).unwrap_or(u64::MAX) })
    }
}

/// Notes a heartbeat. Returns whether to store it now. Reports give way to renewals, and wait for a later heartbeat.
fn hear(member: &mut Member, report: Report, now: UnixMs, store_is_idle: bool) -> bool {
    member.presence.hear(now);
    member.has_new_report |= report.has_news_beside(&member.record.report);
    member.record.report = report;
    let is_stale = member.record.last_seen.is_none_or(|stored| now < stored || between(stored, now) > STORE_INTERVAL);
    let is_due = (member.has_new_report || is_stale) && store_is_idle;
    if !is_due || member.allowances.stored_reports.take(STORED_REPORTS).is_err() {
        return false;
    }
    member.has_new_report = false;
    member.record.last_seen = Some(now);
    true
}

async fn unary<A: Message>(answer: impl Future<Output = Result<A, Status>>) -> Response<Body> {
    match answer.await {
        Ok(answer) => grpc::respond(stream::iter([Ok(answer.encode_to_vec())])),
        Err(status) => status.into_http(),
    }
}

async fn read<Q: Message + Default>(body: Body, limit: usize) -> Result<Q, Status> {
    let late = |_| Status::deadline_exceeded("the request did not arrive in time");
    let whole = tokio::time::timeout(REQUEST_TIMEOUT, collect(body, limit)).await.map_err(late)??;
    let invalid = |why: &str| Status::invalid_argument(format!("the request is not valid: {why}"));
    match &whole[..] {
        // A byte that says it is not compressed, and four for its length.
        [0, a, b, c, d, message @ ..] if u32::from_be_bytes([*a, *b, *c, *d]) as usize == message.len() => {
            Q::decode(message).map_err(|error| invalid(&error.to_string()))
        }
        _ => Err(invalid("it is not one uncompressed message")),
    }
}

/// It copies, since a small piece can keep a large buffer alive.
async fn collect(mut body: Body, limit: usize) -> Result<Vec<u8>, Status> {
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        let piece = frame?.into_data().unwrap_or_default();
        if whole.len() + piece.len() > limit {
            return Err(Status::invalid_argument(format!("the request is over its limit of {limit} bytes")));
        }
        whole.extend_from_slice(&piece);
    }
    Ok(whole)
}
