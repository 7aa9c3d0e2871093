//! The gateway's gRPC listener.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::{TryStreamExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::net::TcpStream;
use tonic::Status;
use tonic::body::Body;

use super::session::Upward;
use super::{Gateway, health};
use crate::failure::{FailureKind, with_causes};
use crate::fleet::Peer;
use crate::net::Socket;
use crate::wire::server::{Closing, Line, Messages};
use crate::wire::{Direction, grpc};

impl Gateway {
    pub async fn serve(self: Arc<Self>, connection: TcpStream, from: SocketAddr) {
        let line = self.server.arrive();
        let served = async {
            let Some((socket, peer)) = line.while_welcome(self.shake_hands(&line, connection, from)).await? else {
                return Ok(());
            };
            // Boxed, so that a connection that says nothing takes little.
            Box::pin(self.server.serve(&line, socket, |request| self.clone().answer(request, peer.clone()))).await
        };
        match served.await {
            Ok(()) => {}
            Err(crowded @ Closing::Crowded) => {
                self.refused(&from.to_string(), &FailureKind::Unavailable.because(crowded))
            }
            Err(closing) => tracing::debug!(%from, reason = with_causes(&closing), "a gateway connection was closed"),
        }
    }

    async fn shake_hands(&self, line: &Line, connection: TcpStream, from: SocketAddr) -> Option<(Socket, Peer)> {
        connection.peek(&mut [0]).await.ok()?;
        line.begin();
        match Box::pin(self.settings()?.gatekeeper.accept(connection, from)).await {
            Ok(accepted) => return Some(accepted),
            // A probe that only checks the port.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {}
            Err(error) => {
                let reason = format!("the TLS handshake failed: {}", with_causes(&error));
                self.refused(&from.to_string(), &FailureKind::AclDenied.because(reason));
            }
        }
        None
    }

    async fn answer(self: Arc<Self>, request: Request<Messages>, peer: Peer) -> Response<Body> {
        let Some(settings) = self.settings() else {
            return Status::unavailable("the gateway is shutting down").into_http();
        };
        let (head, messages) = request.into_parts();
        let answered = match head.uri.path() {
            grpc::CONNECT => {
                let frames = self.open_session(Upward::Network(messages, peer));
                Ok(grpc::respond(frames.map_ok(|frame| (Direction::Down, frame))))
            }
            health::CHECK => health::check(messages).await,
            health::WATCH => health::watch(messages).await,
            _ => {
                let message = stream::once(messages.only()).map_ok(|message| Frame::data(grpc::with_prefix(&message)));
                let request = Request::from_parts(head, Body::new(StreamBody::new(message)));
                Ok(Box::pin(settings.gatekeeper.serve(&peer, request)).await)
            }
        };
        answered.unwrap_or_else(Status::into_http)
    }
}
