//! The relay's gRPC server.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::{TryStreamExt, stream};
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;

use super::sandbox::Sandbox;
use super::session::Session;
use super::{Relay, UnixSocket, pseudo_header};
use crate::failure::{FailureKind, with_causes};
use crate::limits::Slots;
use crate::net::Socket;
use crate::observe::Surface;
use crate::wire::{Direction, grpc};

/// What a sandbox that is pushed back can leave unread. The path is local, so it needs little.
const STREAM_WINDOW: u32 = 512 << 10;
/// Beyond `relay.max_sessions`, so that a sandbox too many can be told why it is refused.
const SPARE_CONNECTIONS: usize = 256;
/// How long a connection is kept without a sandbox on it.
const UNUSED_TIMEOUT: Duration = Duration::from_secs(10);

impl Relay {
    pub async fn serve_unix(self: Arc<Self>, socket: UnixSocket) {
        loop {
            tokio::spawn(self.clone().serve(Box::new(socket.accept().await)));
        }
    }

    pub async fn serve(self: Arc<Self>, connection: Socket) {
        let limit = self.rules().map_or(0, |rules| rules.max_sessions).saturating_add(SPARE_CONNECTIONS);
        let Some(_slot) = self.connections.take(limit) else {
            return self.turn_away(&format!("the relay has {limit} connections already"));
        };
        let attached = Arc::<Slots>::default();
        let service = service_fn(|request| std::future::ready(Ok::<_, Infallible>(self.answer(request, &attached))));
        let server = grpc::server(STREAM_WINDOW);
        let unused = async {
            loop {
                attached.emptied().await;
                tokio::time::sleep(UNUSED_TIMEOUT).await;
                if attached.taken() == 0 {
                    break;
                }
            }
        };
        tokio::select! {
            served = server.serve_connection(TokioIo::new(pseudo_header::mend(connection)), service) => {
                drop(served.inspect_err(|error| tracing::debug!(error = with_causes(error), "a relay connection failed")));
            }
            () = unused => {}
        }
    }

    fn answer(self: &Arc<Self>, request: Request<Incoming>, attached: &Arc<Slots>) -> Response<Body> {
        if request.uri().path() != grpc::CONNECT {
            return Status::unimplemented(format!("the relay serves only {}", grpc::CONNECT)).into_http();
        }
        let limit = match self.rules() {
            Ok(rules) => rules.max_sessions,
            Err(failure) => return Status::unavailable(failure.reason).into_http(),
        };
        let Some(place) = self.sessions.take(limit) else {
            let reason = format!("{limit} sandboxes are attached already (relay.max_sessions)");
            self.turn_away(&reason);
            return Status::resource_exhausted(reason).into_http();
        };
        let sandbox = Sandbox::new(self.clone(), self.last_number.fetch_add(1, Relaxed) + 1);
        let (queue, written) = (sandbox.queue.clone(), CancellationToken::new());
        let streaming = (self.streams.take(usize::MAX), written.clone().drop_guard());
        let (envelopes, places) = (grpc::messages(request.into_body()), [Some(place), attached.take(usize::MAX)]);
        // A task of its own, so that what a sandbox sent just before it hung up is still forwarded.
        tokio::spawn(Session { relay: self.clone(), sandbox, envelopes, places, written }.run());
        let frames = stream::poll_fn(move |cx| {
            let _ = &streaming;
            queue.poll_next(cx)
        });
        grpc::respond(frames.map_ok(|frame| (Direction::Down, frame)))
    }

    fn turn_away(&self, reason: &str) {
        self.context.observer.refusal(Surface::Relay, "", FailureKind::Unavailable.because(reason).cause());
    }
}
