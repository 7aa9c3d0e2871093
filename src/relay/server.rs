//! The relay's gRPC server.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::{TryStreamExt, stream};
use http::{Request, Response};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::Status;
use tonic::body::Body;

use super::sandbox::Sandbox;
use super::session::Session;
use super::{Relay, UnixSocket, pseudo_header};
use crate::failure::{FailureKind, with_causes};
use crate::limits::{Slot, lock};
use crate::net::Socket;
use crate::observe::Surface;
use crate::wire::server::{Closing, Messages};
use crate::wire::{Direction, grpc};

/// The stream to a sandbox. Dropping it lets go of what waits.
struct Downward {
    relay: Arc<Relay>,
    number: u64,
    _written: DropGuard,
    _slot: Option<Slot>,
}

impl Drop for Downward {
    fn drop(&mut self) {
        lock(&self.relay.commons.queues).remove(self.number);
    }
}

impl Relay {
    pub async fn serve_unix(self: Arc<Self>, socket: UnixSocket) {
        loop {
            tokio::spawn(self.clone().serve(Box::new(socket.accept().await)));
        }
    }

    /// `relay.max_sessions` bounds the connections that have a sandbox, and the server bounds the others.
    pub async fn serve(self: Arc<Self>, connection: Socket) {
        let _slot = self.connections.take(usize::MAX);
        let line = self.server.arrive();
        line.begin();
        match self.server.serve(&line, pseudo_header::mend(connection), |request| ready(self.answer(request))).await {
            Ok(()) => {}
            Err(crowded @ Closing::Crowded) => self.turn_away(&crowded.to_string()),
            Err(closing) => tracing::debug!(reason = with_causes(&closing), "a relay connection was closed"),
        }
    }

    fn answer(self: &Arc<Self>, request: Request<Messages>) -> Response<Body> {
        if request.uri().path() != grpc::CONNECT {
            return Status::unimplemented(format!("the relay serves only {}", grpc::CONNECT)).into_http();
        }
        // The place is taken for good only after the init, so that silent streams cannot use the places up.
        if let Err(status) = self.take_place() {
            return status.into_http();
        }
        let number = self.last_number.fetch_add(1, Relaxed) + 1;
        let messages = request.into_body();
        lock(&self.commons.queues).add(number, Some(messages.call().clone()));
        let relay = self.clone();
        let sandbox = Sandbox::new(self.commons.clone(), number, move || relay.relieve());
        let written = CancellationToken::new();
        // A task of its own, so that what a sandbox sent just before it hung up is still forwarded.
        tokio::spawn(Session::new(self.clone(), sandbox, messages).run(written.clone()));
        let _slot = self.streams.take(usize::MAX);
        let downward = Downward { relay: self.clone(), number, _written: written.drop_guard(), _slot };
        let parcels = stream::poll_fn(move |cx| {
            let Downward { relay, number, .. } = &downward;
            lock(&relay.commons.queues).poll_next(*number, cx)
        });
        grpc::respond(parcels.map_ok(|parcel| (Direction::Down, parcel.frame)))
    }

    /// A place under `relay.max_sessions`.
    pub(super) fn take_place(&self) -> Result<Slot, Status> {
        let limit = self.rules().map_err(|failure| Status::unavailable(failure.reason))?.max_sessions;
        self.sessions.take(limit).ok_or_else(|| {
            let reason = format!("{limit} sandboxes are attached already (relay.max_sessions)");
            self.turn_away(&reason);
            Status::resource_exhausted(reason)
        })
    }

    fn turn_away(&self, reason: &str) {
        self.context.observer.refusal(Surface::Relay, "", FailureKind::Unavailable.because(reason).cause());
    }
}
