//! Tunnels that start here: forwarded TCP ports, HTTP `CONNECT`, and the `connect` command.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::reply::Reply;
use super::{Initiator, authorization, head, parties};
use crate::config::{self, Forward, Protocol};
use crate::failure::{Failure, FailureKind};
use crate::limits::Slot;
use crate::link::{Stream, pump};
use crate::net::{HostPort, ResetSwitch, Resettable};
use crate::observe::{TunnelEvent, TunnelStage};
use crate::policy::route;
use crate::wire::as_millis;
use crate::wire::pb::{self, tunnel_open};

/// For the `connect` command, whose file needs no initiator section.
const DIAL_TIMEOUT: Duration = Duration::from_secs(30);

/// Where a tunnel leads.
pub struct Far<'a> {
    pub destination: &'a config::Destination,
    pub protocol: Protocol,
    pub remote_hint: &'a str,
    pub idle_timeout: Option<Duration>,
    pub depth: u32,
}

impl Forward {
    pub(super) fn far(&self) -> Far<'_> {
        let Self { destination, protocol, remote_hint, idle_timeout, .. } = self;
        Far { destination, protocol: *protocol, remote_hint, idle_timeout: *idle_timeout, depth: 0 }
    }
}

/// A tunnel whose backend is connected. It reports its end when dropped.
pub struct Tunnel {
    pub stream: Stream,
    initiator: Arc<Initiator>,
    destination: config::Destination,
    protocol: Protocol,
    remote_hint: String,
    _slot: Slot,
}

impl Initiator {
    /// Opens a tunnel, and waits until the far side has dialled or has turned out not to say.
    pub async fn open_tunnel(self: &Arc<Self>, far: Far<'_>) -> Result<Tunnel, Failure> {
        let opened = Box::pin(self.dial(&far)).await;
        let stage =
            opened.as_ref().map_or_else(|failure| TunnelStage::OpenFailed(failure.cause()), |_| TunnelStage::Opened);
        self.report(far.destination, far.protocol, far.remote_hint, stage);
        let (stream, slot) = opened?;
        let (destination, remote_hint) = (far.destination.clone(), far.remote_hint.into());
        Ok(Tunnel { stream, initiator: self.clone(), destination, protocol: far.protocol, remote_hint, _slot: slot })
    }

    async fn dial(&self, far: &Far<'_>) -> Result<(Stream, Slot), Failure> {
        let slot = self.work.admit_tunnel(&self.context)?;
        let config = self.context.config.load_full();
        let timeout = config.initiator.as_ref().map_or(DIAL_TIMEOUT, |settings| settings.timeout);
        let protocol =
            if far.protocol == Protocol::Udp { tunnel_open::Protocol::Udp } else { tunnel_open::Protocol::Tcp };
        let open = pb::TunnelOpen {
            target_topic: far.destination.topic.clone(),
            backend_name: far.destination.backend_name.clone(),
            authorization: authorization(far.destination),
            protocol: protocol.into(),
            remote_hint: far.remote_hint.into(),
            idle_timeout_ms: far.idle_timeout.map_or(0, as_millis),
            proxy_chain_depth: far.depth,
            ..Default::default()
        };
        let stream = self.context.link.open(open, timeout, config.limits.tunnel_resume_grace).await?;
        let late = |_| {
            FailureKind::Timeout
                .because(format!("{} did not connect in time (initiator.timeout_ms)", far.destination.topic))
        };
        tokio::time::timeout(timeout, stream.dialled()).await.map_err(late)??;
        Ok((stream, slot))
    }

    fn report(&self, destination: &config::Destination, protocol: Protocol, remote_hint: &str, stage: TunnelStage) {
        let session = self.context.link.session();
        let parties = parties(session.as_ref().map_or("", |session| &session.topic), destination);
        self.context.observer.tunnel(&TunnelEvent { parties, protocol: protocol.name(), remote_hint, stage });
    }

    /// Serves one client of a forwarded TCP port. Any failure reaches it as a reset.
    pub async fn serve_forward(self: Arc<Self>, client: TcpStream, forward: Arc<Forward>) {
        let (mut client, reset) = Resettable::armed(client);
        if let Ok(tunnel) = self.open_tunnel(forward.far()).await {
            reset.set(pump(&tunnel.stream, &mut client, forward.idle_timeout).await.is_err());
        }
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        let outcome =
            self.stream.outcome().unwrap_or_else(|| Err(FailureKind::Cancelled.because("the client hung up")));
        let (request_bytes, response_bytes) = self.stream.totals();
        let stage =
            TunnelStage::Closed { request_bytes, response_bytes, failure: outcome.as_ref().err().map(Failure::cause) };
        self.initiator.report(&self.destination, self.protocol, &self.remote_hint, stage);
    }
}

/// Answers a `CONNECT` once the far side has dialled.
pub async fn connect(
    initiator: &Arc<Initiator>,
    settings: &config::Initiator,
    request: Request<Incoming>,
    reset: ResetSwitch,
) -> Result<Response<Reply>, Failure> {
    let refuse = |failure: Failure| {
        initiator.report(&Default::default(), Protocol::Tcp, "", TunnelStage::OpenFailed(failure.cause()));
        failure
    };
    if !settings.connect {
        return Err(refuse(FailureKind::AclDenied.because("CONNECT is off; set initiator.connect.enabled")));
    }
    let place = request.uri().authority().map_or("", |authority| authority.as_str());
    place
        .parse::<HostPort>()
        .map_err(|why| refuse(FailureKind::DecodeFailed.because(format!("CONNECT {place:?}: {why}"))))?;
    let unrouted =
        || refuse(FailureKind::AclDenied.because(format!("no entry of initiator.routes matches host {place:?}")));
    let destination = route(&settings.routes, place, None).ok_or_else(unrouted)?;
    let depth = head::depth(request.headers());
    let tunnel = initiator
        .open_tunnel(Far { destination, protocol: Protocol::Tcp, remote_hint: place, idle_timeout: None, depth })
        .await?;
    let upgrade = hyper::upgrade::on(request);
    tokio::spawn(async move {
        if let Ok(client) = upgrade.await {
            let mut client = TokioIo::new(client);
            reset.set(true);
            reset.set(pump(&tunnel.stream, &mut client, None).await.is_err());
        }
    });
    Ok(Response::new(Reply::Whole(Bytes::new())))
}
