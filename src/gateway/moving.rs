//! Carries a session on, on another connection of its client. Its exchanges notice nothing.
//!
//! The client calls `Move`, and gets an ack. It then ends its old stream. We read that to its end, end ours too, and go
//! on with the new call in both directions. Until the client has ended its stream, it can still think better of it.

use futures_util::{StreamExt, stream};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::client::Client;
use super::upward::{Arrival, Successor, Upward};
use super::{Gateway, handshake};
use crate::fleet::Admission;
use crate::limits::lock;
use crate::link::Frames;
use crate::wire::baton::{Baton, turn};
use crate::wire::server::Messages;
use crate::wire::{Direction, Frame};

impl Gateway {
    /// It takes the same credential as a new session would, and the secret of the running one.
    pub(super) async fn offer_move(&self, mut messages: Messages, arrival: Arrival) -> Result<Frames, Status> {
        let first = messages.next().await?.map(|envelope| Frame::parse(&envelope, Direction::Up));
        let init = handshake::read_init(first)?;
        let admission = self.admit(&mut messages, &arrival.peer, &handshake::claimed_topic(&init)?, &init).await?;
        let is_alike = |old: &Admission| {
            old.topic == admission.topic && old.proves_enrolled_key() == admission.proves_enrolled_key()
        };
        let is_meant = |client: &Client| {
            client.admission.as_ref().is_some_and(is_alike) && client.secret == init.resume_session_id
        };
        let client = lock(&self.router).clients().find(|client| is_meant(client)).cloned();
        let client = client.ok_or_else(|| Status::not_found("this gateway has no such session"))?;
        let (hand, baton, frames) = turn();
        let successor = Successor { upward: Upward::Call(messages, arrival), admission, hand, baton };
        *lock(&client.successor) = Some(Box::new(successor));
        Ok(stream::iter([Ok(handshake::ack(&client, &init, true))]).chain(frames).boxed())
    }

    /// Puts the successor in the place of the call that has ended.
    pub(super) fn switch(
        &self,
        client: &Client,
        next: Successor,
        upward: &mut Upward,
        baton: &mut Baton<Result<Frame, Status>>,
    ) {
        let old_call = std::mem::replace(upward, next.upward.into_session()).call();
        std::mem::replace(baton, next.baton).pass_to(next.hand);
        lock(&self.router).queues.set_call(client.number, upward.call());
        *lock(&client.former) = old_call.map(|call| AbortOnDropHandle::new(tokio::spawn(call.linger())));
        if let (Some(admission), Some(settings)) = (&client.admission, self.settings()) {
            admission.follow(&next.admission);
            self.expel_if_unwelcome(client, &settings);
        }
        tracing::debug!(identity = client.topic, "a client moved to another connection");
    }
}
