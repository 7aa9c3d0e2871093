//! Leaves a connection that still works: one that the gateway will close, or one on a lesser address.
//!
//! Our gateway carries the session on, on the new connection, so that no work notices. With any other the session is
//! ended and another begun, which is safe only while no request is running.

use std::future::pending;
use std::time::Duration;

use futures_util::{StreamExt, future};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};
use tonic::Status;

use super::carrier::{Choice, Reached, is_unknown_there};
use super::connection::{Connection, History, introduce};
use super::core::Link;
use super::dialler::{Dialled, Route, Settings};
use super::outbox::Outbox;
use crate::wire::baton::{Baton, Hand, LONGEST_PASSING, turn};
use crate::wire::{Frame, Kind, grpc};

/// How long the last frames of a stream may take to leave.
pub const FLUSH_TIME: Duration = Duration::from_millis(500);
/// Aether cuts a connection 5 s after its GOAWAY.
const HAND_OVER_TIME: Duration = Duration::from_millis(4900);
/// How long the gateway may take to agree to a move.
const AGREEMENT_TIME: Duration = Duration::from_secs(3);
/// A session that cannot be moved is left only after it has been idle for this long.
const IDLE_TIME: Duration = Duration::from_secs(1);

/// What has been done about leaving.
#[derive(Default)]
pub enum Departure {
    #[default]
    None,
    /// The session goes on there, once the old stream has been read to its end.
    Moving(Box<Connection>),
    /// We have ended the session.
    HandedOver,
}

pub struct Mover<'a> {
    pub link: &'a Link,
    pub outbox: &'a Outbox,
    /// Those of the session, and those of now, which may have newer credentials.
    pub settings: &'a Settings,
    pub current: &'a watch::Receiver<Option<Settings>>,
    pub history: &'a mut History,
}

/// How the link goes on.
enum Next {
    Agreed(Agreed),
    /// With a new session, for which `spare` is a connection. The old one may last until `deadline`.
    Anew {
        spare: Option<Dialled>,
        deadline: Instant,
    },
}

/// A move that the gateway has agreed to.
struct Agreed {
    connection: Connection,
    hand: Hand<Frame>,
}

/// A move that it has not. The connection can still start a session of its own.
struct Declined {
    dialled: Dialled,
    /// It is the gateway's word against this connection, and not only that it has no such session.
    is_useless: bool,
}

impl Mover<'_> {
    /// Returns once the old stream should have ended.
    pub async fn run(self, remote: Option<(&Reached, Baton<Frame>)>, departure: &mut Departure) {
        let Some((reached, baton)) = remote else { return pending().await };
        let next = tokio::select! {
            () = reached.channel.going_away() => self.after_goaway().await,
            next = self.look_for_better(reached.way.target.rank) => next,
        };
        match next {
            Next::Agreed(Agreed { connection, hand }) => {
                *departure = Departure::Moving(Box::new(connection));
                baton.pass_to(hand);
                sleep(LONGEST_PASSING).await;
            }
            Next::Anew { spare, deadline } => {
                if spare.as_ref().is_some_and(|spare| spare.reached.way.target.rank < reached.way.target.rank) {
                    self.history.itinerary.leaving_for_better(Instant::now());
                }
                self.history.spare = spare;
                *departure = Departure::HandedOver;
                // Aether frees the identity for the next stream only when it has read this one to its end.
                self.outbox.close();
                sleep_until(deadline.min(Instant::now() + FLUSH_TIME)).await;
            }
        }
    }

    async fn after_goaway(&self) -> Next {
        tracing::info!("the gateway is closing this connection; moving to a new one");
        let deadline = Instant::now() + HAND_OVER_TIME;
        let choice = self.history.itinerary.choice.clone();
        let mut spare = None;
        if self.history.is_movable
            && let Ok(Some(dialled)) = timeout_at(deadline, self.dial(&choice)).await
        {
            match self.ask_to_move(dialled).await {
                Ok(agreed) => return Next::Agreed(agreed),
                Err(declined) => spare = Some(declined.dialled),
            }
        }
        tracing::info!("the session ends with its connection; new work waits until running requests have ended");
        let dial = async {
            if spare.is_none() {
                spare = self.dial(&choice).await;
            }
        };
        let _ = timeout_at(deadline, future::join(self.link.hand_over(), dial)).await;
        Next::Anew { spare, deadline }
    }

    async fn look_for_better(&self, rank: usize) -> Next {
        // A guest is gone soon enough.
        if rank == 0 || self.settings.guest {
            return pending().await;
        }
        let choice = self.history.itinerary.choice.better_than(rank);
        for looks in 0.. {
            sleep(self.history.itinerary.pause_before_look(looks).mul_f64(0.75 + fastrand::f64() / 4.0)).await;
            let Some(mut dialled) = self.dial(&choice).await else { continue };
            if self.history.is_movable {
                match self.ask_to_move(dialled).await {
                    Ok(agreed) => return Next::Agreed(agreed),
                    Err(declined) if declined.is_useless => continue,
                    Err(declined) => dialled = declined.dialled,
                }
            }
            // It has given no session before, so a good one is not ended for it on trust.
            if choice.disfavour(dialled.reached.way.target).is_some()
                && timeout(AGREEMENT_TIME, dialled.reached.is_a_gateway()).await != Ok(true)
            {
                continue;
            }
            if self.link.stays_idle_for(IDLE_TIME).await {
                tracing::info!(gateway = %dialled.reached.way.address, "a better address answers again; moving to it");
                let deadline = Instant::now() + HAND_OVER_TIME;
                let _ = timeout_at(deadline, self.link.hand_over()).await;
                return Next::Anew { spare: Some(dialled), deadline };
            }
        }
        pending().await
    }

    async fn dial(&self, choice: &Choice) -> Option<Dialled> {
        let current = self.current.borrow().clone().filter(|current| current.describes_same_session(self.settings))?;
        let Route::Network(dialler) = current.route else { return None };
        dialler.dial(choice).await.inspect_err(|error| tracing::debug!(%error, "there is nowhere to move to")).ok()
    }

    async fn ask_to_move(&self, mut dialled: Dialled) -> Result<Agreed, Box<Declined>> {
        let (hand, baton, upward) = turn();
        let first = introduce(&dialled, self.settings, self.history);
        let asked = async {
            let mut frames = dialled.reached.converse(grpc::MOVE, first, upward, &self.link.budget).await?;
            match frames.next().await.transpose()? {
                Some(ack) if ack.kind == Kind::Handshake => Ok(frames),
                _ => Err(Status::unknown("its first frame is no ack")),
            }
        };
        match timeout(AGREEMENT_TIME, asked).await.unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer"))) {
            Ok(frames) => Ok(Agreed { connection: Connection::over(dialled, frames, baton, self.settings), hand }),
            Err(status) => {
                tracing::debug!(reason = status.message(), "the session cannot be moved");
                Err(Box::new(Declined { dialled, is_useless: !is_unknown_there(&status) }))
            }
        }
    }
}
