//! One client's stream, from its first message to its end.

use std::future::poll_fn;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::task::ready;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use tokio::time::timeout;
use tonic::Status;

use super::{Gateway, stamps};
use crate::failure::FailureKind;
use crate::fleet::{Admission, Peer};
use crate::limits::lock;
use crate::link::{Frames, Outbox};
use crate::policy::valid_segment;
use crate::wire::pb::init_connection::ClientType;
use crate::wire::{Frame, Kind, Malformed, ext, pb};

const INIT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long one client that does not read may hold up those who send to it.
const STALL_LIMIT: Duration = Duration::from_secs(3);
/// An empty `ConfigSnapshot`, which agents and tasks get after the ack.
const CONFIG_SNAPSHOT: Kind = Kind::Other(2);

type Upward = BoxStream<'static, Result<Result<Frame, Malformed>, Status>>;

pub struct Session {
    pub number: u64,
    pub topic: String,
    /// Whoever presents it may take the identity over, as a client does after losing its connection.
    pub secret: String,
    /// It only calls out, so it does not hold the identity.
    pub guest: bool,
    /// `None` for this process's own surfaces.
    pub admission: Option<Admission>,
    /// It is draining, so wildcards avoid it.
    pub withdrawn: AtomicBool,
    /// The encoded headers of its direct requests.
    pub stamps: Bytes,
    pub outbox: Arc<Outbox>,
    ending: Arc<Ending>,
}

#[derive(Default)]
struct Ending {
    status: Mutex<Option<Status>>,
    over: tokio_util::sync::CancellationToken,
}

impl Gateway {
    /// A session for this process's own link, which needs no credential.
    pub fn attach(self: &Arc<Self>, frames: Frames) -> Frames {
        self.open_session(frames.map_ok(Ok).boxed(), None)
    }

    pub(super) fn open_session(self: &Arc<Self>, mut upward: Upward, peer: Option<Peer>) -> Frames {
        let (outbox, ending) = (Arc::new(Outbox::new(&self.budget)), Arc::<Ending>::default());
        let gateway = self.clone();
        let held = (self.streams.take(usize::MAX), ending.over.clone().drop_guard());
        let downward = (outbox.clone(), ending.clone());
        tokio::spawn(async move {
            match gateway.greet(&mut upward, peer, &outbox, &ending).await {
                Ok(session) => {
                    let status = ending.over.run_until_cancelled(gateway.read(&session, upward)).await;
                    gateway.leave(&session, status.flatten());
                }
                Err(status) => {
                    *lock(&ending.status) = Some(status);
                    outbox.close();
                }
            }
        });
        let (outbox, ending) = downward;
        let frames = stream::poll_fn(move |cx| {
            let _ = &held;
            ready!(outbox.poll_pop(cx)).map(Ok).or_else(|| lock(&ending.status).take().map(Err)).into()
        });
        frames.boxed()
    }

    async fn greet(
        &self,
        upward: &mut Upward,
        peer: Option<Peer>,
        outbox: &Arc<Outbox>,
        ending: &Arc<Ending>,
    ) -> Result<Arc<Session>, Status> {
        let late = |_| Status::deadline_exceeded("timeout waiting for InitConnection");
        let first = timeout(INIT_TIMEOUT, upward.next()).await.map_err(late)?.transpose()?;
        let init = first
            .and_then(Result::ok)
            .filter(|frame| frame.kind == Kind::Handshake)
            .and_then(|frame| frame.decode().ok());
        let init: pb::InitConnection =
            init.ok_or_else(|| Status::invalid_argument("first message must be InitConnection"))?;
        let claim = claimed_topic(&init)?;
        let settings = self.settings().ok_or_else(|| Status::unavailable("the gateway is shutting down"))?;
        if let Some(peer) = &peer {
            settings.gatekeeper.await_renewal(peer).await;
        }
        let admission = peer.map(|peer| settings.gatekeeper.admit(&peer, &claim, &init.credentials)).transpose();
        let admission =
            admission.inspect_err(|status| self.refused(&claim, &FailureKind::AclDenied.because(status.message())))?;
        if let Some(required) = init.extensions.iter().find(|extension| extension.required) {
            let uri: String = required.uri.chars().take(200).collect();
            return Err(Status::failed_precondition(format!("ERR_EXTENSION_UNSUPPORTED: {uri}")));
        }
        let topic = admission.as_ref().map_or(claim, |admission| admission.topic.clone());
        let mut router = lock(&self.router);
        let session = Arc::new(Session {
            number: router.next_number(),
            secret: uuid(),
            guest: init.guest.is_some(),
            withdrawn: AtomicBool::new(false),
            stamps: stamps::direct(&topic),
            outbox: outbox.clone(),
            ending: ending.clone(),
            admission,
            topic,
        });
        let incumbent = router.holder(&session.topic).filter(|_| !session.guest).cloned();
        if let Some(incumbent) = &incumbent {
            if incumbent.secret != init.resume_session_id {
                let message = format!("DuplicateIdentityError: identity ({}) already connected", session.topic);
                self.refused(&session.topic, &FailureKind::Unavailable.because(&message));
                return Err(Status::already_exists(message));
            }
            router.remove(incumbent);
            incumbent.end(Some(Status::unavailable("the session was resumed on another connection")));
        }
        outbox.push(ack(&session, &init, incumbent.is_some()));
        if !crate::wire::topic::workspace(&session.topic).is_empty() {
            outbox.push(Frame::new(CONFIG_SNAPSHOT, &()));
        }
        router.add(session.clone());
        drop(router);
        if !session.guest {
            settings.gatekeeper.session_changed(&session.topic, true);
        }
        tracing::info!(identity = session.topic, "a client joined the embedded gateway");
        // A reload or a revocation may have come between the check and the joining.
        self.settings().inspect(|current| self.expel_if_unwelcome(&session, current));
        Ok(session)
    }

    /// Routes the client's frames. Returns the status to end its stream with, if not OK.
    async fn read(&self, session: &Arc<Session>, mut upward: Upward) -> Option<Status> {
        while let Some(next) = upward.next().await {
            let crowded = match next {
                Ok(Ok(frame)) if frame.kind == Kind::Handshake => {
                    return Some(Status::invalid_argument("InitConnection already sent"));
                }
                Ok(frame) => self.route(session, frame),
                Err(status) if status.code() == tonic::Code::OutOfRange => {
                    return Some(Status::resource_exhausted(status.message()));
                }
                Err(status) => return Some(status),
            };
            for receiver in crowded {
                self.wait_for(&receiver).await;
            }
            tokio::task::coop::consume_budget().await;
        }
        None
    }

    /// Pushes back on a sender until `receiver` has caught up, or gives up on the receiver.
    async fn wait_for(&self, receiver: &Arc<Session>) {
        if timeout(STALL_LIMIT, poll_fn(|cx| receiver.outbox.poll_below(self.budget.share(), cx))).await.is_err() {
            let reason = format!("the client has fallen behind and read too little for {} s", STALL_LIMIT.as_secs());
            self.refused(&receiver.topic, &FailureKind::Unavailable.because(&reason));
            receiver.outbox.abandon();
            self.leave(receiver, Some(Status::resource_exhausted(reason)));
        }
    }

    pub(super) fn leave(&self, session: &Arc<Session>, status: Option<Status>) {
        if lock(&self.router).remove(session) {
            tracing::info!(identity = session.topic, "a client left the embedded gateway");
            if let Some(settings) = self.settings().filter(|_| !session.guest) {
                settings.gatekeeper.session_changed(&session.topic, false);
            }
        }
        session.end(status);
    }
}

impl Session {
    fn end(&self, status: Option<Status>) {
        if !self.ending.over.is_cancelled() {
            *lock(&self.ending.status) = status;
        }
        self.ending.over.cancel();
        self.outbox.close();
    }
}

fn ack(session: &Session, init: &pb::InitConnection, resumed: bool) -> Frame {
    let unsupported = |extension: &pb::ExtensionDeclaration| pb::NegotiatedExtension {
        uri: extension.uri.clone(),
        ..Default::default()
    };
    let ack = pb::ConnectionAck {
        session_id: session.secret.clone(),
        resumed,
        negotiated_extensions: init
            .extensions
            .iter()
            .filter(|extension| extension.uri.len() < 1024)
            .take(64)
            .map(unsupported)
            .collect(),
        server_version: concat!(env!("CARGO_PKG_NAME"), " ", env!("CARGO_PKG_VERSION")).into(),
        promises: Some(ext::GatewayPromises {
            stamps: true,
            lossless: true,
            marks_opens: true,
            topic: session.topic.clone(),
            ..Default::default()
        }),
    };
    Frame::new(Kind::Handshake, &ack)
}

fn uuid() -> String {
    let hex = format!("{:032x}", u128::from_be_bytes(crate::identity::random()));
    format!("{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}

fn claimed_topic(init: &pb::InitConnection) -> Result<String, Status> {
    let own = |specifier: &'_ String| init.guest.as_ref().map_or(specifier, |guest| &guest.specifier).clone();
    let segments = match init.client_type.clone() {
        Some(ClientType::Service(id)) => vec!["sv".into(), id.implementation, own(&id.specifier)],
        Some(ClientType::Agent(id)) => vec!["ag".into(), id.workspace, id.implementation, own(&id.specifier)],
        Some(ClientType::Task(id)) if id.unique_specifier.is_empty() => {
            vec!["ta".into(), id.workspace, id.implementation, uuid()]
        }
        Some(ClientType::Task(id)) => vec!["tu".into(), id.workspace, id.implementation, id.unique_specifier],
        Some(ClientType::User(id)) => vec!["us".into(), id.user_id, id.window_id],
        Some(ClientType::Bridge(id)) => vec!["br".into(), id.implementation, id.specifier],
        Some(ClientType::Orchestrator(id)) => vec!["orc".into(), id.implementation, id.specifier],
        Some(ClientType::WorkflowEngine(_)) => vec!["wfe".into(), "shard0".into()],
        Some(ClientType::MetricsBridge(_)) => vec!["metrics".into(), "shard0".into()],
        None => return Err(Status::invalid_argument("invalid identity: InitConnection names no principal")),
    };
    // A colon at either end would move the `::` between two segments, and so make another identity.
    let unusable = |segment: &&String| {
        (!segment.is_empty() && !valid_segment(segment)) || segment.starts_with(':') || segment.ends_with(':')
    };
    match segments.iter().find(unusable) {
        Some(bad) => Err(Status::invalid_argument(format!(
            "invalid identity: {:?} is over 128 bytes, or has ::, *, >, a space or a control character",
            bad.chars().take(140).collect::<String>()
        ))),
        None => Ok(segments.join("::")),
    }
}
