//! One client's stream, from its first message to its end.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, stream};
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::Status;

use super::client::Client;
use super::upward::Upward;
use super::{Gateway, handshake, stamps};
use crate::failure::FailureKind;
use crate::fleet::{Admission, Peer};
use crate::limits::{Slot, lock};
use crate::link::Frames;
use crate::wire::baton::{Baton, turn};
use crate::wire::field::downstream_message;
use crate::wire::server::Messages;
use crate::wire::{Frame, Kind, pb, topic};

const MAX_CONNECTIONS: usize = 10_000;
/// How long a client whose session has ended may take to read its last frames.
const LAST_READ: Duration = Duration::from_secs(10);
/// Agents and tasks get an empty one after the ack.
const CONFIG_SNAPSHOT: Kind = Kind::Other(downstream_message::CONFIG);

/// The stream to a client. Dropping it ends the session.
struct Downward {
    gateway: Arc<Gateway>,
    number: u64,
    _written: DropGuard,
    _slot: Option<Slot>,
}

impl Drop for Downward {
    fn drop(&mut self) {
        lock(&self.gateway.router).queues.remove(self.number);
    }
}

impl Gateway {
    /// A session for this process's own link.
    pub fn attach(self: &Arc<Self>, frames: Frames) -> Frames {
        self.open_session(Upward::Memory(frames))
    }

    pub(super) fn open_session(self: &Arc<Self>, upward: Upward) -> Frames {
        let mut router = lock(&self.router);
        let number = router.next_number();
        router.queues.add(number, upward.call());
        drop(router);
        let written = CancellationToken::new();
        let (hand, baton, first_turn) = turn();
        tokio::spawn(self.clone().run_session(number, upward, baton, written.clone()));
        let _slot = self.streams.take(usize::MAX);
        let downward = Downward { gateway: self.clone(), number, _written: written.drop_guard(), _slot };
        let frames = stream::poll_fn(move |cx| {
            let Downward { gateway, number, .. } = &downward;
            lock(&gateway.router).poll_next(*number, cx)
        });
        hand.give(frames.boxed());
        first_turn
    }

    async fn run_session(
        self: Arc<Self>,
        number: u64,
        mut upward: Upward,
        mut baton: Baton<Result<Frame, Status>>,
        written: CancellationToken,
    ) {
        let over = written.child_token();
        match over.run_until_cancelled(Box::pin(self.greet(number, &mut upward, &over))).await {
            Some(Ok(client)) => {
                upward = upward.into_session();
                let ending = over.run_until_cancelled(self.read(&client, &mut upward, &mut baton)).await;
                self.leave(&client, ending.unwrap_or(Ok(())));
            }
            Some(Err(status)) => lock(&self.router).queues.close(number, Err(status)),
            None => {}
        }
        let call = upward.call();
        drop(upward);
        if let Some(call) = call
            && timeout(LAST_READ, written.cancelled()).await.is_err()
        {
            call.cut();
        }
    }

    async fn greet(&self, number: u64, upward: &mut Upward, over: &CancellationToken) -> Result<Arc<Client>, Status> {
        let init = handshake::read_init(upward.next().await?)?;
        let claim = handshake::claimed_topic(&init)?;
        let address = if let Upward::Call(_, arrival) = upward { Some(arrival.peer.address) } else { None };
        let admission = match upward {
            Upward::Memory(_) => None,
            Upward::Call(messages, arrival) => Some(self.admit(messages, &arrival.peer, &claim, &init).await?),
            Upward::Spread(..) => return Err(Status::internal("the call is a session already")),
        };
        if let Some(required) = init.extensions.iter().find(|extension| extension.required) {
            return Err(Status::failed_precondition(format!("ERR_EXTENSION_UNSUPPORTED: {:.200}", required.uri)));
        }
        let topic = admission.as_ref().map_or(claim, |admission| admission.topic.clone());
        let party = lock(&self.router).queues.lane_of(&topic);
        let client = Arc::new(Client {
            number,
            party,
            secret: handshake::uuid(),
            guest: init.guest.is_some(),
            paced: init.abilities.is_some_and(|abilities| abilities.paced),
            reads_blocks: init.abilities.is_some_and(|abilities| abilities.reads_blocks),
            stamps: stamps::direct(&topic),
            successor: Mutex::default(),
            former: Mutex::default(),
            address,
            since: Some(SystemTime::now()),
            questions: Arc::default(),
            over: over.clone(),
            admission,
            topic,
        });
        self.clear_dead_holder(&client, &init).await;
        self.join(&client, &init)?;
        Ok(client)
    }

    pub(super) async fn admit(
        &self,
        messages: &mut Messages,
        peer: &Peer,
        claim: &str,
        init: &pb::InitConnection,
    ) -> Result<Admission, Status> {
        let settings = self.settings().ok_or_else(shutting_down)?;
        settings.gatekeeper.await_renewal(peer).await;
        let admission = settings.gatekeeper.admit(peer, claim, &init.credentials);
        let admission =
            admission.inspect_err(|status| self.refused(claim, &FailureKind::AclDenied.because(status.message())))?;
        if !messages.call().line.has_sessions() && self.server.admitted_connections() >= MAX_CONNECTIONS {
            let reason = format!("the gateway has {MAX_CONNECTIONS} connections already");
            self.refused(claim, &FailureKind::Unavailable.because(&reason));
            return Err(Status::resource_exhausted(reason));
        }
        messages.admit();
        Ok(admission)
    }

    /// A node that comes back from a power cut has lost its session's secret, and its old connection is not closed.
    async fn clear_dead_holder(&self, client: &Client, init: &pb::InitConnection) {
        if client.guest || !client.admission.as_ref().is_some_and(Admission::proves_enrolled_key) {
            return;
        }
        let holder = lock(&self.router).holder(&client.topic).cloned();
        let Some(holder) = holder.filter(|holder| holder.secret != init.resume_session_id) else { return };
        let call = lock(&self.router).queues.call(holder.number).cloned();
        if let Some(call) = call
            && call.line.is_gone().await
        {
            self.leave(&holder, Err(Status::unavailable("the session did not answer a ping, and was taken over")));
        }
    }

    fn join(&self, client: &Arc<Client>, init: &pb::InitConnection) -> Result<(), Status> {
        let settings = self.settings().ok_or_else(shutting_down)?;
        let mut router = lock(&self.router);
        let incumbent = router.holder(&client.topic).filter(|_| !client.guest).cloned();
        if let Some(incumbent) = &incumbent {
            if incumbent.secret != init.resume_session_id {
                drop(router);
                let message = format!("DuplicateIdentityError: identity ({}) already connected", client.topic);
                self.refused(&client.topic, &FailureKind::Unavailable.because(&message));
                return Err(Status::already_exists(message));
            }
            router.remove(incumbent);
            let resumed = Status::unavailable("the session was resumed on another connection");
            router.queues.close(incumbent.number, Err(resumed));
            incumbent.over.cancel();
        }
        // Barriers leave before anything that is queued after them, when nothing is ahead.
        router.queues.push_behind_all(client.number, handshake::ack(client, init, incumbent.is_some()));
        if !topic::workspace(&client.topic).is_empty() {
            router.queues.push_behind_all(client.number, Frame::new(CONFIG_SNAPSHOT, &()));
        }
        router.add(client.clone(), &settings.gatekeeper);
        drop(router);
        if !client.guest {
            settings.gatekeeper.session_changed(&client.topic, true);
        }
        tracing::info!(identity = client.topic, "a client joined the embedded gateway");
        // A reload or a revocation may have come between the check and the joining.
        if let Some(current) = self.settings() {
            self.expel_if_unwelcome(client, &current);
        }
        Ok(())
    }

    /// Routes the client's frames until its stream ends, and no other waits to take that one's place.
    async fn read(
        self: &Arc<Self>,
        client: &Arc<Client>,
        upward: &mut Upward,
        baton: &mut Baton<Result<Frame, Status>>,
    ) -> Result<(), Status> {
        loop {
            self.read_stream(client, upward).await?;
            let Some(next) = lock(&client.successor).take() else { return Ok(()) };
            self.switch(client, *next, upward, baton);
        }
    }

    async fn read_stream(self: &Arc<Self>, client: &Arc<Client>, upward: &mut Upward) -> Result<(), Status> {
        while let Some(frame) = upward.next().await? {
            if frame.as_ref().is_ok_and(|frame| frame.kind == Kind::Handshake) {
                return Err(Status::invalid_argument("InitConnection already sent"));
            }
            self.route(client, frame).await;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    pub(super) fn leave(&self, client: &Client, ending: Result<(), Status>) {
        let reason = ending.as_ref().err().map(|status| status.message().to_owned());
        let mut router = lock(&self.router);
        let was_present = router.remove(client);
        router.queues.close(client.number, ending);
        let at_fault = router.relieve();
        drop(router);
        client.over.cancel();
        self.report_slow(at_fault);
        if was_present {
            tracing::info!(identity = client.topic, reason, "a client left the embedded gateway");
            if let Some(settings) = self.settings().filter(|_| !client.guest) {
                settings.gatekeeper.session_changed(&client.topic, false);
            }
        }
    }
}

fn shutting_down() -> Status {
    Status::unavailable("the gateway is shutting down")
}
