//! The enrollment service, as `proto/enrollment.proto` describes it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream;
use http::{Request, Response};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use prost::Message;
use tonic::Status;
use tonic::body::Body;

use super::record::{Report, Standing};
use super::{Pass, Registrar};
use crate::identity::enrollment::{CERTIFY, ENROLL, HEARTBEAT, HELLO, VERSIONS, after, now, pb, time_until};
use crate::identity::off_thread;
use crate::limits::lock;
use crate::wire::grpc;

const MAX_REQUEST_BYTES: usize = 64 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// The flag and the length that gRPC puts before a message.
const MESSAGE_PREFIX: usize = 5;
/// Heartbeats are kept in memory. One in this long is stored too, for `last_seen` after a restart.
const STORE_INTERVAL: Duration = Duration::from_secs(15 * 60);

impl Registrar {
    /// `None` if the call is not to this service. `ttl` is the lifetime of a new certificate.
    pub async fn serve(
        self: Arc<Self>,
        from: IpAddr,
        pass: Option<Arc<Pass>>,
        ttl: Duration,
        request: Request<Incoming>,
    ) -> Option<Response<Body>> {
        let (head, body) = request.into_parts();
        let enrolled = || pass.clone().ok_or_else(|| Status::unauthenticated("this call needs a node's certificate"));
        let issued = |certificates| pb::Issued { certificates };
        Some(match head.uri.path() {
            HELLO => unary(body, |versions| self.hello(versions, pass)).await,
            ENROLL => unary(body, |request| off_thread(move || self.enroll(from, &request, ttl).map(issued))).await,
            CERTIFY => {
                let (pass, registrar) = (enrolled(), self);
                let certify = |request: pb::CertifyRequest| {
                    off_thread(move || registrar.certify(&*pass?, &request.signing_request, ttl).map(issued))
                };
                unary(body, certify).await
            }
            HEARTBEAT => {
                let pass = enrolled();
                unary(body, |pulse| async move { self.heartbeat(pass?, pulse, ttl).await }).await
            }
            _ => return None,
        })
    }

    pub(super) async fn hello(
        self: Arc<Self>,
        theirs: pb::Versions,
        pass: Option<Arc<Pass>>,
    ) -> Result<pb::Agreement, Status> {
        let version = theirs.newest.min(VERSIONS.newest);
        if version < theirs.oldest.max(VERSIONS.oldest) {
            let older = if theirs.newest < VERSIONS.oldest { "node" } else { "gateway" };
            return Err(Status::failed_precondition(format!(
                "the node speaks enrollment protocol versions {} to {}, and the gateway {} to {}; upgrade the {older}",
                theirs.oldest, theirs.newest, VERSIONS.oldest, VERSIONS.newest
            )));
        }
        if let Some(pass) = pass {
            let refused = |status: &Status| tracing::warn!(reason = status.message(), "a node was refused");
            if self.standing(&pass).inspect_err(refused)? == Standing::Next {
                off_thread(move || self.complete_rotation(&pass)).await?;
            }
        }
        Ok(pb::Agreement { version })
    }

    pub(super) async fn heartbeat(
        self: Arc<Self>,
        pass: Arc<Pass>,
        pulse: pb::Pulse,
        ttl: Duration,
    ) -> Result<pb::Schedule, Status> {
        let standing = self.standing(&pass)?;
        if let Some(report) = pulse.report.map(Report::from)
            && self.hear(&pass.identity, &report)
        {
            // A full disk is in the log by now, and is no reason to fail a heartbeat.
            drop(off_thread(move || self.store_report(&pass, report)).await);
        }
        // Renewing after a third of the lifetime leaves two thirds for either side to be away.
        let renew_in = match standing {
            Standing::InForce => time_until(pulse.certificate_expires_unix_ms).saturating_sub(ttl / 3 * 2),
            Standing::Next | Standing::Replaced => Duration::ZERO,
        };
        Ok(pb::Schedule { renew_in_ms: u64::try_from(renew_in.as_millis()).unwrap_or(u64::MAX) })
    }

    /// Notes a heartbeat. Returns whether it is worth storing.
    fn hear(&self, identity: &str, report: &Report) -> bool {
        let mut roster = lock(&self.roster);
        if let Some(presence) = roster.presence(identity) {
            presence.hear();
        }
        roster.records.get(identity).is_some_and(|record| {
            record.report != *report || record.last_seen.is_none_or(|stored| after(stored, STORE_INTERVAL) < now())
        })
    }
}

async fn unary<Q: Message + Default, A: Message, F: Future<Output = Result<A, Status>>>(
    body: Incoming,
    answer: impl FnOnce(Q) -> F,
) -> Response<Body> {
    match async { answer(read(body).await?).await }.await {
        Ok(answer) => grpc::respond(stream::iter([Ok(answer.encode_to_vec())])),
        Err(status) => status.into_http(),
    }
}

/// Anyone can call, so this takes far less than a session's frames may have.
async fn read<Q: Message + Default>(body: Incoming) -> Result<Q, Status> {
    let invalid = |why: String| Status::invalid_argument(format!("the request is not valid: {why}"));
    let whole = tokio::time::timeout(REQUEST_TIMEOUT, Limited::new(body, MAX_REQUEST_BYTES).collect()).await;
    let whole = whole.map_err(|_| Status::deadline_exceeded("the request did not arrive in time"))?;
    let whole = whole.map_err(|error| invalid(format!("{error} (it may have {MAX_REQUEST_BYTES} bytes)")))?.to_bytes();
    let message = whole.get(MESSAGE_PREFIX..).ok_or_else(|| invalid("it holds no message".to_owned()))?;
    Q::decode(message).map_err(|error| invalid(error.to_string()))
}
