//! The gateway's TCP listener, and the calls that it answers on any carrier.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::{TryStreamExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::net::TcpStream;
use tonic::Status;
use tonic::body::Body;

use super::greeting::{self, Turned};
use super::upward::{Arrival, Upward};
use super::{Gateway, health};
use crate::failure::{FailureKind, with_causes};
use crate::link::Frames;
use crate::link::carrier::quic::Streams;
use crate::net::Socket;
use crate::wire::server::{Call, Closing, Line, Messages};
use crate::wire::{Direction, grpc};

impl Gateway {
    pub async fn serve(self: Arc<Self>, connection: TcpStream, from: SocketAddr) {
        let line = self.server.arrive();
        self.serve_once_shaken(&line, from, self.shake_hands(&line, connection, from)).await;
    }

    /// Whether it asks every client for a credential, inside TLS of its own. Only then may it share the portal's port.
    pub fn may_face_strangers(&self) -> bool {
        self.settings().is_some_and(|settings| settings.gatekeeper.tls().is_some() && !settings.gatekeeper.is_open())
    }

    /// Serves a WebSocket that came through the portal's port.
    pub async fn serve_upgraded(self: Arc<Self>, socket: Socket, from: SocketAddr) {
        let line = self.server.arrive();
        let shaken = async {
            let settings = self.settings().filter(|_| self.may_face_strangers()).ok_or(Turned::Quietly)?;
            line.begin();
            let (socket, peer) = Box::pin(greeting::unwrap_upgraded(socket, from, &settings.gatekeeper, &line)).await?;
            Ok((socket, Arrival { peer, quic: None }))
        };
        self.serve_once_shaken(&line, from, shaken).await;
    }

    async fn serve_once_shaken(
        self: &Arc<Self>,
        line: &Arc<Line>,
        from: SocketAddr,
        shaken: impl Future<Output = Result<(Socket, Arrival), Turned>>,
    ) {
        let served = async {
            let shaken = line.while_welcome(shaken).await?;
            let Some((socket, arrival)) = self.unless_turned(from, shaken) else { return Ok(()) };
            self.serve_calls(line, socket, arrival).await
        };
        self.report_closing(from, served.await);
    }

    async fn shake_hands(
        &self,
        line: &Arc<Line>,
        connection: TcpStream,
        from: SocketAddr,
    ) -> Result<(Socket, Arrival), Turned> {
        let mut first = [0];
        connection.peek(&mut first).await.map_err(|_| Turned::Quietly)?;
        let settings = self.settings().ok_or(Turned::Quietly)?;
        if settings.gatekeeper.tls().is_some() {
            self.handshakes.pass().await;
        }
        line.begin();
        let unwrapped = greeting::unwrap(Box::new(connection), first[0], from, &settings.gatekeeper, line);
        let (socket, peer) = Box::pin(unwrapped).await?;
        Ok((socket, Arrival { peer, quic: None }))
    }

    pub(super) fn unless_turned<T>(&self, from: SocketAddr, shaken: Result<T, Turned>) -> Option<T> {
        if let Err(Turned::Away(reason)) = &shaken {
            self.refused(&from.to_string(), &FailureKind::AclDenied.because(reason));
        }
        shaken.ok()
    }

    pub(super) async fn serve_calls(
        self: &Arc<Self>,
        line: &Arc<Line>,
        socket: Socket,
        arrival: Arrival,
    ) -> Result<(), Closing> {
        // Boxed, so that a connection that says nothing takes little.
        Box::pin(self.server.serve(line, socket, |request| self.clone().answer(request, arrival.clone()))).await
    }

    pub(super) fn report_closing(&self, from: SocketAddr, served: Result<(), Closing>) {
        match served {
            Ok(()) => {}
            Err(crowded @ Closing::Crowded) => {
                self.refused(&from.to_string(), &FailureKind::Unavailable.because(crowded))
            }
            Err(closing) => tracing::debug!(%from, reason = with_causes(&closing), "a gateway connection was closed"),
        }
    }

    /// The response that carries a session's frames.
    fn send(&self, frames: Frames, quic: Option<Streams>, call: Arc<Call>) -> Response<Body> {
        let frames = match quic {
            Some(streams) => streams.downward(frames, call, self.quic_overtaking.clone()),
            None => frames,
        };
        grpc::respond(frames.map_ok(|frame| (Direction::Down, frame)))
    }

    async fn answer(self: Arc<Self>, request: Request<Messages>, arrival: Arrival) -> Response<Body> {
        let Some(settings) = self.settings() else {
            return Status::unavailable("the gateway is shutting down").into_http();
        };
        let (head, messages) = request.into_parts();
        let (quic, call) = (arrival.quic.clone(), messages.call().clone());
        let answered = match head.uri.path() {
            grpc::CONNECT => Ok(self.send(self.open_session(Upward::Call(messages, arrival)), quic, call)),
            grpc::MOVE => {
                Box::pin(self.offer_move(messages, arrival)).await.map(|frames| self.send(frames, quic, call))
            }
            grpc::HEALTH_CHECK => health::check(messages).await,
            health::WATCH => health::watch(messages).await,
            _ => {
                let message = stream::once(messages.only()).map_ok(|message| Frame::data(grpc::with_prefix(&message)));
                let request = Request::from_parts(head, Body::new(StreamBody::new(message)));
                Ok(Box::pin(settings.gatekeeper.serve(&arrival.peer, request)).await)
            }
        };
        answered.unwrap_or_else(Status::into_http)
    }
}
