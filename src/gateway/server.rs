//! The gateway's gRPC listener.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tonic::Status;
use tonic::body::Body;

use super::Gateway;
use crate::failure::{FailureKind, with_causes};
use crate::fleet::Peer;
use crate::wire::{Direction, Frame, grpc};

const MAX_CONNECTIONS: usize = 10_000;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Enough for 100 MB/s over a 50 ms path. A client that is pushed back can leave this much unread.
const STREAM_WINDOW: u32 = 8 << 20;
/// `HealthCheckResponse { status: SERVING }`.
const SERVING: [u8; 2] = [0x08, 0x01];

impl Gateway {
    pub async fn serve(self: Arc<Self>, connection: TcpStream, from: SocketAddr) {
        let refuse = |kind: FailureKind, why: String| self.refused(&from.to_string(), &kind.because(why));
        let Some(_slot) = self.connections.take(MAX_CONNECTIONS) else {
            return refuse(FailureKind::Unavailable, format!("the gateway has {MAX_CONNECTIONS} connections already"));
        };
        let Some(settings) = self.settings() else { return };
        let (socket, peer) = match tokio::time::timeout(HANDSHAKE_TIMEOUT, settings.gatekeeper.accept(connection, from))
            .await
        {
            Ok(Ok(accepted)) => accepted,
            // A probe that only checks the port.
            Ok(Err(error)) if error.kind() == std::io::ErrorKind::UnexpectedEof => return,
            Ok(Err(error)) => {
                return refuse(FailureKind::AclDenied, format!("the TLS handshake failed: {}", with_causes(&error)));
            }
            Err(_) => return refuse(FailureKind::Timeout, "no TLS handshake in time".into()),
        };
        drop(settings);
        let service = service_fn(|request| {
            let (gateway, peer) = (self.clone(), peer.clone());
            async move { Ok::<_, Infallible>(gateway.answer(request, peer).await) }
        });
        if let Err(error) = grpc::server(STREAM_WINDOW).serve_connection(TokioIo::new(socket), service).await {
            tracing::debug!(%from, error = with_causes(&error), "a gateway connection failed");
        }
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>, peer: Peer) -> Response<Body> {
        let Some(settings) = self.settings() else {
            return Status::unavailable("the gateway is shutting down").into_http();
        };
        let serving = || stream::iter([Ok(SERVING.to_vec())]);
        match request.uri().path() {
            grpc::CONNECT => {
                let frames =
                    grpc::messages(request.into_body()).map_ok(|envelope| Frame::parse(&envelope, Direction::Up));
                grpc::respond(self.open_session(frames.boxed(), Some(peer)).map_ok(|frame| (Direction::Down, frame)))
            }
            "/grpc.health.v1.Health/Check" => {
                // Answering before the request has been read would reset its stream.
                drop(tokio::time::timeout(HANDSHAKE_TIMEOUT, grpc::messages(request.into_body()).trailers()).await);
                grpc::respond(serving())
            }
            "/grpc.health.v1.Health/Watch" => grpc::respond(serving().chain(stream::pending())),
            _ => settings.gatekeeper.serve(&peer, request.map(Body::new)).await,
        }
    }
}
