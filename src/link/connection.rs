//! One stream to the gateway, up to its first message.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tokio::time::Instant;
use tonic::Status;

use super::carrier::Reached;
use super::dialler::{DialError, Dialled, Frames, Outlook, Route, Settings};
use super::itinerary::Itinerary;
use super::outbox::Outbox;
use super::retry::judge;
use crate::config::Service;
use crate::wire::baton::Baton;
use crate::wire::channel::PING_INTERVAL;
use crate::wire::pb::init_connection::ClientType;
use crate::wire::{Frame, Kind, ext, pb};

/// What gRPC servers allow by default is five minutes.
const LONGEST_PING_INTERVAL: Duration = Duration::from_secs(15 * 60);

/// What one stream learns for the next.
pub struct History {
    /// Of the last session.
    pub session_id: String,
    /// The present settings have led to a session.
    pub has_worked: bool,
    /// The gateway of the last session, which may be able to move it to another connection.
    pub server_version: String,
    pub is_movable: bool,
    pub itinerary: Itinerary,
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
            server_version: String::new(),
            is_movable: false,
            itinerary: Itinerary::default(),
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
    /// With the baton that takes our frames away from it. `None` for the gateway in this process.
    pub remote: Option<(Reached, Baton<Frame>)>,
}

impl Connection {
    /// With the gateway in this process.
    pub fn in_memory(
        attach: &dyn Fn(Frames) -> Frames,
        settings: &Settings,
        outbox: &Arc<Outbox>,
        history: &History,
    ) -> Self {
        let first = Frame::new(Kind::Handshake, &init(settings, &history.session_id));
        let frames = attach(stream::iter([first]).chain(frames_of(outbox)).map(Ok).boxed());
        Self { frames, topic: settings.service.topic(), remote: None }
    }

    pub fn over(dialled: Dialled, frames: Frames, baton: Baton<Frame>, settings: &Settings) -> Self {
        let topic = dialled.topic.clone().unwrap_or_else(|| claimed(settings).topic());
        Self { frames, topic, remote: Some((dialled.reached, baton)) }
    }
}

pub fn frames_of(outbox: &Arc<Outbox>) -> BoxStream<'static, Frame> {
    let outbox = outbox.clone();
    stream::poll_fn(move |cx| outbox.poll_pop(cx)).boxed()
}

pub fn topic_of(dialled: &Dialled, settings: &Settings) -> String {
    dialled.topic.clone().unwrap_or_else(|| settings.service.topic())
}

/// The `InitConnection` for this connection, which is also set to ping no more often than the gateway allows.
pub fn introduce(dialled: &Dialled, settings: &Settings, history: &History) -> Frame {
    dialled.reached.channel.set_ping_interval(history.ping_interval);
    let mut init = init(settings, &history.session_id);
    init.credentials.extend(dialled.credentials.iter().cloned());
    Frame::new(Kind::Handshake, &init)
}

/// What the status that a stream ended with means.
pub fn explain(settings: &Settings, status: &Status, topic: &str, has_worked: bool) -> DialError {
    let explained = match &settings.route {
        Route::Network(dialler) => dialler.explain(status),
        Route::Memory(_) => None,
    };
    explained.map_or_else(|| judge(status, topic, has_worked), DialError::from)
}

/// Aether has no guests, so there one goes by a name of its own. Orders name their caller, so it is the same each time.
fn claimed(settings: &Settings) -> Service {
    static GUEST_NUMBER: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..1 << 48));
    let mut service = settings.service.clone();
    if settings.guest {
        let own = &service.specifier[..service.specifier.floor_char_boundary(100)];
        service.specifier = format!("{own}-connect-{:012x}", *GUEST_NUMBER);
    }
    service
}

fn init(settings: &Settings, session_id: &str) -> pb::InitConnection {
    let Service { workspace, implementation, specifier } = claimed(settings);
    let guest = settings.guest.then(|| ext::Guest { specifier: settings.service.specifier.clone() });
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
        abilities: Some(ext::Abilities { paced: true, reads_blocks: true }),
        ..Default::default()
    }
}
