//! Keeps the link connected: dials, reads, and tries again with backoff.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, future};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::{Code, Status};

use super::{Handler, Link, Outbox, Session};
use crate::config::{Endpoint, Service};
use crate::identity::Connector;
use crate::observe::{LinkState, Observer};
use crate::wire::channel::Channel;
use crate::wire::pb::init_connection::ClientType;
use crate::wire::{Direction, Frame, Kind, ext, grpc, pb};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A session that lasts this long shows that the gateway is well, so the pauses start over.
const HEALTHY_AFTER: Duration = Duration::from_secs(10);
/// A refused credential may be about to be replaced, so it gets this many tries, over about 15 s.
const MOST_REFUSALS: u32 = 5;
/// How long the last frames may take to leave when the process stops.
const FLUSH_TIME: Duration = Duration::from_millis(500);

pub type Frames = BoxStream<'static, Result<Frame, Status>>;

#[derive(Clone)]
pub enum Route {
    Network(Arc<Connector>),
    /// The embedded gateway: it takes our frames and gives its own.
    Memory(Arc<dyn Fn(Frames) -> Frames + Send + Sync>),
}

/// What the next connect uses.
#[derive(Clone)]
pub struct Settings {
    pub route: Route,
    /// Where the route leads, if the file says.
    pub address: Option<Endpoint>,
    pub service: Service,
    /// How long running work may keep a session that these settings no longer describe.
    pub patience: Duration,
    /// Only calls out, beside the sidecar that holds the identity.
    pub guest: bool,
    /// A sandbox could carry out a pool task, so the gateway may assign some.
    pub takes_tasks: bool,
}

/// Why a stream ended.
struct Ending {
    reason: String,
    verdict: Verdict,
}

#[derive(PartialEq)]
enum Verdict {
    Passing,
    /// The gateway will say the same until someone changes something.
    Refused,
    Fatal,
}

impl Ending {
    fn passing(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), verdict: Verdict::Passing }
    }

    fn from_status(status: &Status, topic: &str) -> Self {
        let said = status.message();
        let reason = match status.code() {
            Code::Unauthenticated => format!(
                "the gateway refused the credential ({said}); check gateway.api_key, gateway.task_token or the \
                 client certificate in gateway.tls"
            ),
            Code::PermissionDenied => format!(
                "the gateway does not let this credential act as {topic} ({said}); check the service section against \
                 what the credential was issued for"
            ),
            Code::InvalidArgument => {
                format!("the gateway refused the identity {topic} ({said}); check the service section")
            }
            Code::NotFound | Code::Unimplemented => {
                format!("the server is not an Aether gateway ({said}); check gateway.address")
            }
            Code::AlreadyExists => {
                return Self::passing(format!(
                    "{topic} is already connected; waiting for that session to end. Each sidecar needs a \
                     service.specifier of its own"
                ));
            }
            _ => return Self::passing(describe(status)),
        };
        Self { reason, verdict: Verdict::Refused }
    }
}

fn describe(status: &Status) -> String {
    match std::error::Error::source(status) {
        Some(source) => crate::failure::with_causes(source),
        None => format!("{:?}: {}", status.code(), status.message()),
    }
}

/// Runs a link. It does nothing while its settings are `None`.
pub struct Supervisor {
    pub link: Arc<Link>,
    pub handler: Arc<dyn Handler>,
    pub observer: Arc<Observer>,
    pub settings: watch::Receiver<Option<Settings>>,
}

impl Supervisor {
    /// Returns `Ok` once the sender of the settings is gone and the last frames are out, or why it gave up.
    pub async fn run(self) -> Result<(), String> {
        let link = self.link.clone();
        let timers = tokio::spawn(async move { link.timers.run().await });
        let _timers = tokio_util::task::AbortOnDropHandle::new(timers);
        let (mut settings, mut session_id) = (self.settings.clone(), String::new());
        let (mut pause, mut refusals) = (FIRST_PAUSE, 0);
        while settings.has_changed().is_ok() {
            let Some(current) = settings.borrow_and_update().clone() else {
                self.observer.set_link(LinkState::Unused);
                drop(settings.changed().await);
                continue;
            };
            let started = Instant::now();
            let ending = self.attempt(&current, &mut session_id).await;
            let was_up = self.link.session().is_some();
            self.link.went_down(&ending.reason, &*self.handler);
            self.observer.set_link(LinkState::Down { reason: ending.reason.clone() });
            if settings.has_changed().is_err() || settings.borrow().is_none() {
                continue;
            }
            if was_up && started.elapsed() >= HEALTHY_AFTER {
                (pause, refusals) = (FIRST_PAUSE, 0);
            }
            refusals = if ending.verdict == Verdict::Refused { refusals + 1 } else { 0 };
            if ending.verdict == Verdict::Fatal || refusals == MOST_REFUSALS || (current.guest && refusals > 0) {
                return Err(ending.reason);
            }
            let wait = if refusals > 0 { Duration::from_secs(1 << (refusals - 1)) } else { pause };
            let wait = wait.mul_f64(0.75 + fastrand::f64() / 2.0);
            tracing::warn!(reason = ending.reason, retry_in_ms = wait.as_millis() as u64, "no link to the gateway");
            pause = (pause * 2).min(LONGEST_PAUSE);
            drop(timeout(wait, settings.changed()).await);
        }
        Ok(())
    }

    /// Connects once, and reads until the stream ends or is no longer wanted.
    async fn attempt(&self, settings: &Settings, session_id: &mut String) -> Ending {
        let outbox = Arc::new(Outbox::new(&self.link.budget));
        let mut wanted = self.settings.clone();
        let unwanted = async {
            let differs = |new: &Settings| new.service != settings.service || new.address != settings.address;
            if wanted.wait_for(|new| new.as_ref().is_none_or(differs)).await.is_ok() {
                tracing::info!(
                    "the link's identity or gateway has changed; it reconnects once running work has finished"
                );
                let stopping = async { while wanted.changed().await.is_ok() {} };
                drop(timeout(settings.patience, future::select(pin!(self.link.emptied()), pin!(stopping))).await);
            }
            outbox.close();
            if self.link.session().is_some() {
                sleep(FLUSH_TIME).await;
            }
            Ending::passing("the link was closed")
        };
        tokio::select! {
            ending = self.converse(settings, &outbox, session_id) => ending,
            ending = unwanted => ending,
        }
    }

    async fn converse(&self, settings: &Settings, outbox: &Arc<Outbox>, session_id: &mut String) -> Ending {
        let deadline = Instant::now() + CONNECT_TIMEOUT;
        let mute = || Ending::passing(format!("the gateway did not answer within {} s", CONNECT_TIMEOUT.as_secs()));
        let mut connection = match timeout_at(deadline, dial(settings, outbox.clone(), session_id)).await {
            Ok(Ok(connection)) => connection,
            Ok(Err(ending)) => return ending,
            Err(_) => return mute(),
        };
        self.link.outbox.store(outbox.clone());
        let mut acked = false;
        loop {
            let next = connection.frames.next();
            let next = if acked { Ok(next.await) } else { timeout_at(deadline, next).await };
            let frame = match next {
                Ok(Some(Ok(frame))) => frame,
                Ok(Some(Err(status))) => return ending(settings, &status, &connection.topic),
                Ok(None) => return Ending::passing("the gateway ended the stream"),
                Err(_) => return mute(),
            };
            match frame.kind {
                Kind::Handshake if !acked => {
                    let ack: pb::ConnectionAck = frame.decode().unwrap_or_default();
                    session_id.clone_from(&ack.session_id);
                    self.acknowledged(ack, &connection);
                    acked = true;
                }
                Kind::Handshake => {}
                Kind::Signal => {
                    let reason = frame.decode::<pb::Signal>().unwrap_or_default().reason;
                    return Ending::passing(format!("the gateway asked us to leave: {reason}"));
                }
                _ => self.link.dispatch(frame, &*self.handler),
            }
            // A burst of frames must not keep their readers from running.
            tokio::task::coop::consume_budget().await;
        }
    }

    fn acknowledged(&self, ack: pb::ConnectionAck, connection: &Connection) {
        let promises = ack.promises.unwrap_or_default();
        let topic = if promises.topic.is_empty() { connection.topic.clone() } else { promises.topic };
        let (gateway, server_version) = (connection.address.clone(), ack.server_version);
        tracing::info!(identity = topic, gateway, "connected to the gateway");
        let (stamps, lossy, since) = (promises.stamps, !promises.lossless, Instant::now());
        self.link.went_up(Session { topic: topic.clone(), stamps, lossy, since });
        self.observer.set_link(LinkState::Up { topic, gateway, server_version });
    }
}

struct Connection {
    frames: Frames,
    topic: String,
    address: String,
    _channel: Option<Channel>,
}

fn ending(settings: &Settings, status: &Status, topic: &str) -> Ending {
    let explained = match &settings.route {
        Route::Network(connector) => connector.explain(status),
        Route::Memory(_) => None,
    };
    explained.map_or_else(|| Ending::from_status(status, topic), Ending::passing)
}

async fn dial(settings: &Settings, outbox: Arc<Outbox>, session_id: &str) -> Result<Connection, Ending> {
    let (mut init, topic) = (init(settings, session_id), settings.service.topic());
    let upward = |init: &pb::InitConnection| {
        stream::iter([Frame::new(Kind::Handshake, init)]).chain(stream::poll_fn(move |cx| outbox.poll_pop(cx)))
    };
    let connector = match &settings.route {
        Route::Network(connector) => connector,
        Route::Memory(attach) => {
            let frames = attach(upward(&init).map(Ok).boxed());
            return Ok(Connection { frames, topic, address: "embedded".into(), _channel: None });
        }
    };
    let mut dialled = connector.dial().await.map_err(|error| Ending {
        reason: error.reason,
        verdict: if error.fatal { Verdict::Fatal } else { Verdict::Passing },
    })?;
    init.credentials.extend(dialled.credentials);
    let topic = dialled.topic.unwrap_or(topic);
    let call = dialled.channel.call(grpc::CONNECT, &[], upward(&init).map(|frame| (Direction::Up, frame)));
    let envelopes = call.await.map_err(|status| {
        let mut ending = ending(settings, &status, &topic);
        if connector.is_plaintext() && status.code() == Code::Unavailable {
            ending.reason.push_str("; if the gateway serves TLS, remove `insecure: true` under `gateway`");
        }
        ending
    })?;
    let frames = envelopes.filter_map(|envelope| {
        let frame = envelope.map(|envelope| Frame::parse(&envelope, Direction::Down));
        let usable = frame.map(|frame| frame.inspect_err(|error| tracing::debug!(%error, "ignoring a frame")).ok());
        future::ready(usable.transpose())
    });
    Ok(Connection { frames: frames.boxed(), topic, address: dialled.address, _channel: Some(dialled.channel) })
}

fn init(settings: &Settings, session_id: &str) -> pb::InitConnection {
    let Service { workspace, implementation, mut specifier } = settings.service.clone();
    let guest = settings.guest.then(|| ext::Guest { specifier: specifier.clone() });
    if settings.guest {
        specifier.truncate(specifier.floor_char_boundary(100));
        specifier = format!("{specifier}-connect-{:012x}", fastrand::u64(..1 << 48));
    }
    let client_type = if workspace.is_empty() {
        ClientType::Service(pb::ServiceIdentity { implementation, specifier, no_pool_consumer: !settings.takes_tasks })
    } else {
        ClientType::Agent(pb::AgentIdentity { workspace, implementation, specifier })
    };
    pb::InitConnection {
        client_type: Some(client_type),
        resume_session_id: session_id.into(),
        client_version: env!("CARGO_PKG_VERSION").into(),
        client_sdk: env!("CARGO_PKG_NAME").into(),
        guest,
        ..Default::default()
    }
}
