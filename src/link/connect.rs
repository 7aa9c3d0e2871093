//! Keeps the link connected: reads one stream after another, and moves on in time from one that is going away.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, future};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::connection::{Connection, History, explain};
use super::core::Link;
use super::dialler::{DialError, Dialled, Frames, Outlook, Route, Settings};
use super::dispatch::Handler;
use super::outbox::Outbox;
use super::retry::Retries;
use crate::exchange::Session;
use crate::observe::{LinkState, Observer};
use crate::wire::channel::Channel;
use crate::wire::{Kind, pb};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the last frames of a stream may take to leave.
const FLUSH_TIME: Duration = Duration::from_millis(500);
/// Aether cuts a connection 5 s after its GOAWAY.
const HAND_OVER_TIME: Duration = Duration::from_millis(4900);
/// A gateway that sends every connection away sooner than this gets the usual pauses.
const SHORTEST_TERM: Duration = Duration::from_secs(1);

/// How a stream ended.
enum Ending {
    /// After a GOAWAY, so the next is expected to work.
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
            let lasted = history.acknowledged_at.take().map(|at| at.elapsed());
            let is_routine = matches!(ending, Ending::HandedOver) && lasted >= Some(SHORTEST_TERM);
            // Aether is still clearing away a session that we ended ourselves. One that resumed it would lose its
            // subscription to that, and receive nothing. Without the id, we wait until the identity is free.
            if !matches!(ending, Ending::Failed(_)) && self.link.session().is_some_and(|session| session.is_aether) {
                history.session_id.clear();
            }
            let DialError { reason, outlook } = match ending {
                Ending::Deaf(reason) => reason.into(),
                Ending::HandedOver => Outlook::Passing.because("the gateway asked for a new connection (GOAWAY)"),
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
        let greeted = timeout(CONNECT_TIMEOUT, self.greet(settings, outbox, history)).await;
        let mute = |_| DialError::from(format!("the gateway did not answer within {} s", CONNECT_TIMEOUT.as_secs()));
        let Connection { mut frames, topic, channel, .. } = match greeted.map_err(mute).flatten() {
            Ok(connection) => connection,
            Err(error) => return Ending::Failed(error),
        };
        let reading = async {
            loop {
                // Only the first ack counts.
                if let Err(error) = self.read_until_ack(&mut frames, settings, &topic, true).await {
                    return error;
                }
            }
        };
        let mut is_handed_over = false;
        let error = tokio::select! {
            biased;
            error = reading => error,
            // A guest's identity is made up, and no message would find it.
            reason = self.link.deafness(&*self.handler), if !settings.guest => return Ending::Deaf(reason),
            () = self.hand_over(channel.as_ref(), outbox, &mut history.spare, &mut is_handed_over) => {
                return Ending::HandedOver;
            }
        };
        if channel.is_some_and(|channel| channel.has_pinged_too_often()) {
            Ending::Failed(history.ping_less_often())
        } else if is_handed_over {
            Ending::HandedOver
        } else {
            Ending::Failed(error)
        }
    }

    /// Returns once the gateway has accepted the session.
    async fn greet(
        &self,
        settings: &Settings,
        outbox: &Arc<Outbox>,
        history: &mut History,
    ) -> Result<Connection, DialError> {
        let mut connection = Connection::open(settings, outbox.clone(), history).await?;
        self.link.outbox.store(outbox.clone());
        let ack = self.read_until_ack(&mut connection.frames, settings, &connection.topic, history.has_worked).await?;
        history.session_id.clone_from(&ack.session_id);
        history.has_worked = true;
        history.acknowledged_at = Some(Instant::now());
        self.acknowledged(ack, &connection);
        Ok(connection)
    }

    /// Hands frames to the link. Aether may replay some before its ack.
    async fn read_until_ack(
        &self,
        frames: &mut Frames,
        settings: &Settings,
        topic: &str,
        has_worked: bool,
    ) -> Result<pb::ConnectionAck, DialError> {
        while let Some(next) = frames.next().await {
            let frame = next.map_err(|status| explain(settings, &status, topic, has_worked))?;
            match frame.kind {
                Kind::Handshake => return Ok(frame.decode().unwrap_or_default()),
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
        Err(Outlook::Passing.because("the gateway ended the stream"))
    }

    fn acknowledged(&self, ack: pb::ConnectionAck, connection: &Connection) {
        let session = Session::new(&connection.topic, &ack);
        let topic = session.topic.clone();
        let gateway = connection.address.clone();
        tracing::info!(identity = topic, gateway, "connected to the gateway");
        self.link.went_up(session);
        self.observer.set_link(LinkState::Up { topic, gateway, server_version: ack.server_version });
    }

    /// After a GOAWAY, lets running requests end while the next connection is made, and then ends the stream.
    async fn hand_over(
        &self,
        channel: Option<&Channel>,
        outbox: &Outbox,
        spare: &mut Option<Dialled>,
        is_handed_over: &mut bool,
    ) {
        let Some(channel) = channel else { return future::pending().await };
        channel.going_away().await;
        tracing::info!("the gateway is closing this connection; moving to a new one once running requests have ended");
        let deadline = Instant::now() + HAND_OVER_TIME;
        let route = self.settings.borrow().as_ref().map(|settings| settings.route.clone());
        let dial = async {
            if let Some(Route::Network(dialler)) = route {
                *spare = dialler.dial().await.ok();
            }
        };
        let _ = timeout_at(deadline, future::join(self.link.hand_over(), dial)).await;
        *is_handed_over = true;
        // Aether frees the identity for the next stream only when it has read this one to its end.
        outbox.close();
        sleep_until(deadline.min(Instant::now() + FLUSH_TIME)).await;
    }
}
