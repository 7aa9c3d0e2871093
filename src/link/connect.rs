//! Keeps the link connected: starts one session after another, and reads each.

use std::pin::pin;
use std::sync::{Arc, Once};
use std::time::Duration;

use futures_util::{StreamExt, future};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::Code;

use super::carrier::Way;
use super::connection::{Connection, History, explain, frames_of, introduce, topic_of};
use super::core::Link;
use super::dialler::{DialError, Dialled, Dialler, Frames, Outlook, Route, Settings};
use super::dispatch::Handler;
use super::moving::{Departure, FLUSH_TIME, Mover};
use super::outbox::Outbox;
use super::retry::Retries;
use crate::exchange::Session;
use crate::observe::{LinkState, Observer};
use crate::wire::baton::turn;
use crate::wire::{Kind, grpc, pb};

/// Each step of a dial has a limit of its own, and says more when that passes. This one is for a disk that hangs.
const DIAL_TIME: Duration = Duration::from_secs(40);
const ACK_TIME: Duration = Duration::from_secs(10);
/// Where another way could be tried instead. Taking over a dead session takes the gateway 3 s.
const CONTESTED_ACK_TIME: Duration = Duration::from_secs(4);
const STREAM_ENDED: &str = "the gateway ended the stream";
/// A gateway that sends every connection away sooner than this gets the usual pauses.
const SHORTEST_TERM: Duration = Duration::from_secs(1);

/// How a stream ended.
enum Ending {
    /// By us and in good order, so the next is expected to work.
    HandedOver,
    /// Nothing arrived on it any more.
    Deaf(String),
    Failed(DialError),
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
        let _timers = AbortOnDropHandle::new(tokio::spawn(async move { link.timers.run().await }));
        let mut settings = self.settings.clone();
        let mut history = History::default();
        let mut retries = Retries::default();
        let mut last: Option<Settings> = None;
        while settings.has_changed().is_ok() {
            let Some(current) = settings.borrow_and_update().clone() else {
                self.observer.set_link(LinkState::Unused);
                let _ = settings.changed().await;
                continue;
            };
            if last.replace(current.clone()).is_some_and(|last| !last.describes_same_session(&current)) {
                history = History { session_id: history.session_id, ..History::default() };
            }
            let ending = self.attempt(&current, &mut history).await;
            history.itinerary.ended(false, Instant::now());
            let lasted = history.acknowledged_at.take().map(|at| at.elapsed());
            let is_routine = matches!(ending, Ending::HandedOver) && lasted >= Some(SHORTEST_TERM);
            // Aether is still clearing away a session that we ended ourselves. One that resumed it would lose its
            // subscription to that, and receive nothing. Without the id, we wait until the identity is free.
            if !matches!(ending, Ending::Failed(_)) && self.link.session().is_some_and(|session| session.is_aether) {
                history.session_id.clear();
            }
            let DialError { reason, outlook } = match ending {
                Ending::Deaf(reason) => reason.into(),
                Ending::HandedOver => Outlook::Passing
                    .because("the link is moving to a new connection, after a GOAWAY or to a better address"),
                Ending::Failed(error) => error,
            };
            self.link.went_down(&reason, &*self.handler);
            self.observer.set_link(LinkState::Down { reason: reason.clone() });
            if is_routine || settings.has_changed().is_err() || settings.borrow().is_none() {
                continue;
            }
            history.spare = None;
            // Someone is waiting for a guest, and would rather hear why.
            let may_wait = !current.guest || outlook == Outlook::Passing;
            let Some(pause) = retries.after(outlook, lasted).filter(|_| may_wait) else { return Err(reason) };
            let pause = pause.mul_f64(0.75 + fastrand::f64() / 2.0);
            tracing::warn!(reason, retry_in_ms = pause.as_millis() as u64, "no link to the gateway");
            let _ = timeout(pause, settings.changed()).await;
        }
        Ok(())
    }

    /// Connects once, and reads until the stream ends or is no longer wanted.
    async fn attempt(&self, settings: &Settings, history: &mut History) -> Ending {
        let outbox = self.link.begin_attempt();
        tokio::select! {
            ending = self.converse(settings, &outbox, history) => ending,
            () = self.close_when_unwanted(settings, &outbox) => {
                Ending::Failed(Outlook::Passing.because("the link was closed"))
            }
        }
    }

    async fn close_when_unwanted(&self, settings: &Settings, outbox: &Outbox) {
        let mut wanted = self.settings.clone();
        let differs = |new: &Option<Settings>| new.as_ref().is_none_or(|new| !new.describes_same_session(settings));
        if wanted.wait_for(differs).await.is_ok() {
            tracing::info!("the link's identity or gateway has changed; it reconnects once running work has finished");
            let stopping = async { while wanted.changed().await.is_ok() {} };
            let _ = timeout(settings.patience, future::select(pin!(self.link.emptied()), pin!(stopping))).await;
        }
        outbox.close();
        if self.link.session().is_some() {
            sleep(FLUSH_TIME).await;
        }
    }

    async fn converse(&self, settings: &Settings, outbox: &Arc<Outbox>, history: &mut History) -> Ending {
        let mut connection = match self.greet(settings, outbox, history).await {
            Ok(connection) => connection,
            Err(error) => return Ending::Failed(error),
        };
        loop {
            match self.stay_on(connection, settings, outbox, history).await {
                Ok(next) => connection = next,
                Err(ending) => return ending,
            }
            self.announce("moved to a new connection", &connection, settings, history);
        }
    }

    /// Reads one connection. Returns the next if the session has moved there.
    async fn stay_on(
        &self,
        Connection { mut frames, topic, remote }: Connection,
        settings: &Settings,
        outbox: &Outbox,
        history: &mut History,
    ) -> Result<Connection, Ending> {
        let reading = async {
            // Only the first ack counts.
            while self.read_until_ack(&mut frames, settings, &topic, true).await?.is_some() {}
            Ok(())
        };
        let (reached, baton) = remote.unzip();
        let reached = reached.as_ref();
        let mut departure = Departure::None;
        let (link, current) = (&*self.link, &self.settings);
        let mover = Mover { link, outbox, settings, current, history };
        let read: Result<(), DialError> = tokio::select! {
            biased;
            read = reading => read,
            // A guest's identity is made up, and no message would find it.
            reason = self.link.deafness(&*self.handler), if !settings.guest => return Err(Ending::Deaf(reason)),
            () = mover.run(reached.zip(baton), &mut departure) => Err(Outlook::Passing.because("the gateway did not finish a move")),
        };
        if reached.is_some_and(|reached| reached.fell_silent()) {
            history.itinerary.ended(true, Instant::now());
        }
        match (departure, read) {
            _ if reached.is_some_and(|reached| reached.channel.has_pinged_too_often()) => {
                Err(Ending::Failed(history.ping_less_often()))
            }
            (Departure::Moving(next), Ok(())) => Ok(*next),
            (Departure::HandedOver, _) => Err(Ending::HandedOver),
            (_, read) => Err(Ending::Failed(read.err().unwrap_or_else(|| Outlook::Passing.because(STREAM_ENDED)))),
        }
    }

    /// Returns once the gateway has accepted the session.
    async fn greet(
        &self,
        settings: &Settings,
        outbox: &Arc<Outbox>,
        history: &mut History,
    ) -> Result<Connection, DialError> {
        let (connection, ack) = match &settings.route {
            Route::Memory(attach) => {
                let mut connection = Connection::in_memory(&**attach, settings, outbox, history);
                let ack = self.read_ack(&mut connection.frames, settings, &connection.topic, outbox, history).await?;
                (connection, ack)
            }
            Route::Network(dialler) => {
                let dialled = dial(&**dialler, history).await?;
                let way = &dialled.reached.way;
                let is_contested = way.has_rivals && history.itinerary.choice.disfavour(way.target).is_none();
                let limit = if is_contested { CONTESTED_ACK_TIME } else { ACK_TIME };
                let named = naming(way);
                history.itinerary.connected(way.target);
                let started = timeout(limit, self.start(dialled, &**dialler, settings, outbox, history)).await;
                let mute = |_| DialError::from(format!("the gateway did not answer within {} s", limit.as_secs()));
                started.map_err(mute).flatten().map_err(named)?
            }
        };
        history.session_id.clone_from(&ack.session_id);
        history.server_version.clone_from(&ack.server_version);
        history.is_movable = ack.promises.as_ref().is_some_and(|promises| promises.moves);
        history.has_worked = true;
        history.acknowledged_at = Some(Instant::now());
        self.link.went_up(Session::new(&connection.topic, &ack));
        self.announce("connected to the gateway", &connection, settings, history);
        Ok(connection)
    }

    async fn start(
        &self,
        mut dialled: Dialled,
        dialler: &dyn Dialler,
        settings: &Settings,
        outbox: &Arc<Outbox>,
        history: &History,
    ) -> Result<(Connection, pb::ConnectionAck), DialError> {
        let (hand, baton, upward) = turn();
        hand.give(frames_of(outbox));
        let topic = topic_of(&dialled, settings);
        let first = introduce(&dialled, settings, history);
        let frames = dialled.reached.converse(grpc::CONNECT, first, upward, &self.link.budget).await;
        let mut frames = frames.map_err(|status| {
            let mut ending = explain(settings, &status, &topic, history.has_worked);
            if dialler.is_plaintext() && status.code() == Code::Unavailable && !history.has_worked {
                ending.reason.push_str("; if the gateway serves TLS, remove `insecure: true` under `gateway`");
            }
            ending
        })?;
        let ack = self.read_ack(&mut frames, settings, &topic, outbox, history).await?;
        Ok((Connection::over(dialled, frames, baton, settings), ack))
    }

    async fn read_ack(
        &self,
        frames: &mut Frames,
        settings: &Settings,
        topic: &str,
        outbox: &Arc<Outbox>,
        history: &History,
    ) -> Result<pb::ConnectionAck, DialError> {
        self.link.outbox.store(outbox.clone());
        let ack = self.read_until_ack(frames, settings, topic, history.has_worked).await?;
        ack.ok_or_else(|| Outlook::Passing.because(STREAM_ENDED))
    }

    /// Hands frames to the link. Aether may replay some before its ack. `None` is the end of the stream.
    async fn read_until_ack(
        &self,
        frames: &mut Frames,
        settings: &Settings,
        topic: &str,
        has_worked: bool,
    ) -> Result<Option<pb::ConnectionAck>, DialError> {
        while let Some(next) = frames.next().await {
            let frame = next.map_err(|status| explain(settings, &status, topic, has_worked))?;
            match frame.kind {
                Kind::Handshake => return Ok(Some(frame.decode().unwrap_or_default())),
                Kind::Signal => {
                    let reason = frame.decode::<pb::Signal>().unwrap_or_default().reason;
                    return Err(format!("the gateway asked us to leave: {reason}").into());
                }
                _ => self.link.dispatch(frame, &*self.handler),
            }
            self.link.keep_pace().await?;
            // A burst of frames must not keep their readers from running.
            tokio::task::coop::consume_budget().await;
        }
        Ok(None)
    }

    /// Takes note of the connection that carries the session from now on.
    fn announce(&self, event: &str, connection: &Connection, settings: &Settings, history: &mut History) {
        static ADVISED: Once = Once::new();
        let topic = self.link.session().map_or_else(|| connection.topic.clone(), |session| session.topic.clone());
        let reached = connection.remote.as_ref().map(|(reached, _)| reached);
        let way = reached.map(|reached| &reached.way);
        let gateway = way.map_or_else(|| "embedded".to_owned(), |way| way.address.to_string());
        let carrier = way.map_or("memory", |way| way.address.carrier());
        let passed_over = way.and_then(|way| way.passed_over.clone());
        if let Some(way) = way {
            history.itinerary.accepted(way.target, Instant::now());
        }
        // A guest's standard error belongs to the command that it runs.
        if !settings.guest {
            if let Some(reason) = &passed_over {
                tracing::warn!(reason, gateway, "a preferred way to the gateway was passed over");
            }
            if let Some(advice) = reached.and_then(|reached| reached.advice()) {
                ADVISED.call_once(|| tracing::warn!("{advice}"));
            }
        }
        tracing::info!(identity = topic, gateway, carrier, "{event}");
        let server_version = history.server_version.clone();
        self.observer.set_link(LinkState::Up { topic, gateway, server_version, carrier, passed_over });
    }
}

/// Adds to a failure where it happened, and why no other way was taken.
fn naming(way: &Way) -> impl FnOnce(DialError) -> DialError + use<> {
    let address = way.address.to_string();
    let others = way.passed_over.clone().filter(|_| way.is_rival_down);
    move |DialError { reason, outlook }| match others {
        None => outlook.because(format!("{address}: {reason}")),
        Some(others) => {
            let outlook = if outlook == Outlook::Refused { Outlook::Lasting } else { outlook };
            outlook.because(format!("{others}; {address}: {reason}"))
        }
    }
}

async fn dial(dialler: &dyn Dialler, history: &mut History) -> Result<Dialled, DialError> {
    if let Some(spare) = history.spare.take() {
        return Ok(spare);
    }
    let late = |_| format!("no connection to the gateway was made within {} s", DIAL_TIME.as_secs());
    timeout(DIAL_TIME, dialler.dial(&history.itinerary.choice)).await.map_err(late)?
}
