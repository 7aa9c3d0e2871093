//! One stream to the gateway, up to its first message.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, future, stream};
use tokio::time::Instant;
use tonic::{Code, Status};

use super::dialler::{DialError, Dialled, Frames, Outlook, Route, Settings};
use super::outbox::Outbox;
use super::retry::judge;
use crate::config::Service;
use crate::wire::channel::{Channel, PING_INTERVAL};
use crate::wire::pb::init_connection::ClientType;
use crate::wire::{Direction, Frame, Kind, ext, grpc, pb};

/// What gRPC servers allow by default is five minutes.
const LONGEST_PING_INTERVAL: Duration = Duration::from_secs(15 * 60);

/// What one stream learns for the next.
pub struct History {
    /// Of the last session.
    pub session_id: String,
    /// The present settings have led to a session.
    pub has_worked: bool,
    pub acknowledged_at: Option<Instant>,
    pub ping_interval: Duration,
    /// A connection that was made while the last one was going away.
    pub spare: Option<Dialled>,
}

impl Default for History {
    fn default() -> Self {
        Self {
            session_id: String::new(),
            has_worked: false,
            acknowledged_at: None,
            ping_interval: PING_INTERVAL,
            spare: None,
        }
    }
}

impl History {
    /// Returns the reason to give for the end of the stream.
    pub fn ping_less_often(&mut self) -> DialError {
        self.ping_interval = (self.ping_interval * 2).min(LONGEST_PING_INTERVAL);
        let seconds = self.ping_interval.as_secs();
        Outlook::Passing.because(format!("the gateway said too_many_pings; they are now {seconds} s apart"))
    }
}

pub struct Connection {
    pub frames: Frames,
    pub topic: String,
    pub address: String,
    /// `None` for the gateway in this process.
    pub channel: Option<Channel>,
}

impl Connection {
    /// Sends the `InitConnection`, and after it whatever gets into `outbox`.
    pub async fn open(settings: &Settings, outbox: Arc<Outbox>, history: &mut History) -> Result<Self, DialError> {
        let mut init = init(settings, &history.session_id);
        let topic = settings.service.topic();
        let upward = |init: &pb::InitConnection| {
            stream::iter([Frame::new(Kind::Handshake, init)]).chain(stream::poll_fn(move |cx| outbox.poll_pop(cx)))
        };
        let dialler = match &settings.route {
            Route::Network(dialler) => dialler,
            Route::Memory(attach) => {
                let frames = attach(upward(&init).map(Ok).boxed());
                return Ok(Self { frames, topic, address: "embedded".into(), channel: None });
            }
        };
        let mut dialled = match history.spare.take() {
            Some(spare) => spare,
            None => dialler.dial().await?,
        };
        dialled.channel.set_ping_interval(history.ping_interval);
        init.credentials.extend(dialled.credentials);
        let topic = dialled.topic.unwrap_or(topic);
        let call = dialled.channel.call(grpc::CONNECT, &[], upward(&init).map(|frame| (Direction::Up, frame)));
        let envelopes = call.await.map_err(|status| {
            let mut ending = explain(settings, &status, &topic, history.has_worked);
            if dialler.is_plaintext() && status.code() == Code::Unavailable && !history.has_worked {
                ending.reason.push_str("; if the gateway serves TLS, remove `insecure: true` under `gateway`");
            }
            ending
        })?;
        let frames = envelopes.filter_map(|envelope| {
            let frame = envelope.map(|envelope| Frame::parse(&envelope, Direction::Down));
            let usable = frame.map(|frame| frame.inspect_err(|error| tracing::debug!(%error, "ignoring a frame")).ok());
            future::ready(usable.transpose())
        });
        Ok(Self { frames: frames.boxed(), topic, address: dialled.address, channel: Some(dialled.channel) })
    }
}

/// What the status that a stream ended with means.
pub fn explain(settings: &Settings, status: &Status, topic: &str, has_worked: bool) -> DialError {
    let explained = match &settings.route {
        Route::Network(dialler) => dialler.explain(status),
        Route::Memory(_) => None,
    };
    explained.map_or_else(|| judge(status, topic, has_worked), DialError::from)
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
        abilities: Some(ext::Abilities { paced: true }),
        ..Default::default()
    }
}
