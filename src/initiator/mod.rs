//! The initiator: local ports through which unmodified clients reach a terminator.

mod head;
mod record;
mod reply;
mod request;
mod response;
mod tunnel;
mod udp;
mod upload;

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

pub use self::tunnel::Far;
use crate::config::Destination;
use crate::context::{Context, Work};
use crate::limits::{MAX_HEAD_BYTES, MAX_HEADERS, Rationed, Slots};
use crate::net::Resettable;
use crate::observe::{Parties, Surface};
use crate::wire::authority::ON_BEHALF_OF;
use crate::wire::pb;

/// How long a connection may take over a request's head, or stay idle between requests. It is longer than common
/// clients keep one, so that they are the ones to close.
const HEAD_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Initiator {
    pub work: Work,
    context: Context,
    server: auto::Builder<TokioExecutor>,
    connections: Arc<Slots>,
    large_readers: Arc<Slots>,
    closing: CancellationToken,
}

impl Initiator {
    pub fn new(context: Context) -> Arc<Self> {
        let mut server = auto::Builder::new(TokioExecutor::new());
        let mut http1 = server.http1();
        http1.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).title_case_headers(true);
        http1.max_buf_size(MAX_HEAD_BYTES).max_headers(MAX_HEADERS);
        let mut http2 = server.http2();
        http2.timer(TokioTimer::new()).max_header_list_size(MAX_HEAD_BYTES as u32).max_send_buf_size(128 << 10);
        // The connection's window is a multiple of a stream's, so that one stalled upload does not stop the others.
        http2.initial_stream_window_size(256 << 10).initial_connection_window_size(8 << 20).max_concurrent_streams(256);
        let (connections, large_readers, closing) = Default::default();
        Arc::new(Self { work: Work::default(), context, server, connections, large_readers, closing })
    }

    /// Serves one client of the HTTP port.
    pub async fn serve_http(self: Arc<Self>, client: TcpStream) {
        let _open = self.connections.take(usize::MAX);
        // hyper's own timeout starts only once the first bytes have shown the HTTP version.
        let spoke = self.closing.run_until_cancelled(tokio::time::timeout(HEAD_TIMEOUT, client.readable())).await;
        if spoke.is_some_and(|spoke| spoke.is_err()) {
            return;
        }
        let (client, reset) = Resettable::new(client);
        let client = Rationed::new(client, &self.large_readers);
        let service = service_fn(|request| {
            let (initiator, reset) = (self.clone(), reset.clone());
            Box::pin(async move { Ok::<_, Infallible>(request::answer(initiator, request, reset).await) })
        });
        let mut connection = pin!(self.server.serve_connection_with_upgrades(TokioIo::new(client), service));
        let result = tokio::select! {
            biased;
            result = &mut connection => result,
            () = self.closing.cancelled() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        if let Err(error) = result {
            tracing::debug!(error = crate::failure::with_causes(&*error), "a client's connection failed");
        }
    }

    /// Closes the HTTP connections, each once it has written its last response.
    pub async fn close_connections(&self) {
        self.closing.cancel();
        self.connections.emptied().await;
    }
}

fn authorization(destination: &Destination) -> Option<pb::AuthorizationContext> {
    let grant = destination.on_behalf_of.clone()?;
    let subject =
        pb::PrincipalRef { principal_type: grant.subject.principal_type, principal_id: grant.subject.principal_id };
    Some(pb::AuthorizationContext {
        authority_mode: ON_BEHALF_OF.into(),
        subject: Some(subject),
        grant_id: grant.grant_id,
        resolved: None,
    })
}

fn parties<'a>(caller: &'a str, destination: &'a Destination) -> Parties<'a> {
    Parties {
        surface: Surface::Initiator,
        caller,
        target: &destination.topic,
        backend: &destination.backend_name,
        grant_id: destination.on_behalf_of.as_ref().map_or("", |grant| &grant.grant_id),
    }
}
