//! Tunnels that start here: forwarded TCP ports, HTTP `CONNECT`, and the `connect` command.

use std::sync::Arc;
use std::time::Duration;

use http::Response;
use http::request::Parts;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::account::{Account, Held};
use super::admission::{Admitted, TUNNEL_BYTES};
use super::client::Client;
use super::destination::{authorization, parties};
use super::head;
use super::refusal::Refusal;
use super::replicas::Search;
use super::reply::Reply;
use super::surface::Initiator;
use crate::config::{self, Destination, Forward, Protocol};
use crate::failure::{Failure, FailureKind};
use crate::link::{Stream, pump};
use crate::net::{HostPort, ResetSwitch, Resettable};
use crate::observe::{TunnelEvent, TunnelStage};
use crate::policy::choose_route;
use crate::wire::as_millis;
use crate::wire::pb::{self, tunnel_open};

/// For the `connect` command, whose file needs no initiator section.
const DIAL_TIMEOUT: Duration = Duration::from_secs(30);

/// Where a tunnel leads.
pub struct Far<'a> {
    destination: &'a Destination,
    protocol: Protocol,
    remote_hint: &'a str,
    sticky: bool,
    /// `None` is the initiator's own.
    timeout: Option<Duration>,
    idle_timeout: Option<Duration>,
    depth: u32,
}

impl<'a> Far<'a> {
    pub fn tcp(destination: &'a Destination, remote_hint: &'a str) -> Self {
        let protocol = Protocol::Tcp;
        Self { destination, protocol, remote_hint, sticky: false, timeout: None, idle_timeout: None, depth: 0 }
    }

    pub(super) fn of(forward: &'a Forward) -> Self {
        let Forward { protocol, sticky, idle_timeout, .. } = *forward;
        Self { protocol, sticky, idle_timeout, ..Self::tcp(&forward.destination, &forward.remote_hint) }
    }

    fn for_wire(&self, target_topic: String) -> pb::TunnelOpen {
        let protocol =
            if self.protocol == Protocol::Udp { tunnel_open::Protocol::Udp } else { tunnel_open::Protocol::Tcp };
        pb::TunnelOpen {
            target_topic,
            backend_name: self.destination.backend_name.clone(),
            authorization: authorization(self.destination),
            protocol: protocol.into(),
            remote_hint: self.remote_hint.into(),
            idle_timeout_ms: self.idle_timeout.map_or(0, as_millis),
            proxy_chain_depth: self.depth,
            ..Default::default()
        }
    }
}

/// A tunnel whose backend is connected. It reports its end when dropped.
pub struct Tunnel {
    pub stream: Arc<Stream>,
    pub(super) admitted: Admitted,
    initiator: Arc<Initiator>,
    destination: Destination,
    protocol: Protocol,
    remote_hint: String,
    held: Held,
}

impl Initiator {
    /// Opens a tunnel, and waits until the far side has dialled or has turned out not to say.
    pub async fn open_tunnel(self: &Arc<Self>, far: Far<'_>) -> Result<Tunnel, Failure> {
        self.open_tunnel_for(&self.admission.account(0), far).await
    }

    pub(super) async fn open_tunnel_for(
        self: &Arc<Self>,
        account: &Arc<Account>,
        far: Far<'_>,
    ) -> Result<Tunnel, Failure> {
        let held = account.hold(TUNNEL_BYTES);
        let opened = Box::pin(account.unless_ousted(self.dial(account, &far))).await.flatten();
        let stage =
            opened.as_ref().map_or_else(|failure| TunnelStage::OpenFailed(failure.cause()), |_| TunnelStage::Opened);
        self.report(far.destination, far.protocol, far.remote_hint, stage);
        let (stream, admitted) = opened?;
        Ok(Tunnel {
            stream,
            admitted,
            initiator: self.clone(),
            destination: far.destination.clone(),
            protocol: far.protocol,
            remote_hint: far.remote_hint.into(),
            held,
        })
    }

    /// Tries one instance after another. Nothing is sent before the dial, so a failed one has run nowhere.
    async fn dial(&self, account: &Arc<Account>, far: &Far<'_>) -> Result<(Arc<Stream>, Admitted), Failure> {
        let admitted = match far.protocol {
            Protocol::Udp => self.admission.flow(&self.work, far.destination, account),
            _ => self.admission.tunnel(&self.work, far.destination, account),
        }?;
        account.bill_budget();
        let own_timeout = || Some(self.context.config.load().initiator.as_ref()?.timeout);
        let timeout = far.timeout.or_else(own_timeout).unwrap_or(DIAL_TIMEOUT);
        let mut search = self.replicas.search(&far.destination.topic, far.sticky, timeout);
        loop {
            match self.dial_once(account, far, timeout, &mut search).await {
                Ok(stream) => return Ok((stream, admitted)),
                Err(failure) => {
                    let ran_nowhere = failure.kind == FailureKind::DialFailed || failure.ran_nowhere();
                    if !search.may_retry(&failure, ran_nowhere) {
                        return Err(failure);
                    }
                }
            }
        }
    }

    async fn dial_once(
        &self,
        account: &Account,
        far: &Far<'_>,
        timeout: Duration,
        search: &mut Search<'_>,
    ) -> Result<Arc<Stream>, Failure> {
        let link = &self.context.link;
        let topic = &far.destination.topic;
        let grace = self.context.config.load().limits.tunnel_resume_grace;
        let open = far.for_wire(search.next_topic(link).await?);
        let stream = Arc::new(link.open(open, timeout, grace).await?);
        account.bill_exchange(&stream, far.destination);
        search.follow(&stream);
        match tokio::time::timeout(timeout, stream.dialled()).await {
            Ok(dialled) => dialled?,
            Err(_) => {
                let late = format!("{topic} did not connect in time (initiator.timeout_ms)");
                stream.end(Err(FailureKind::Timeout.because(late)))?;
            }
        }
        search.learn(stream.instance());
        Ok(stream)
    }

    fn report(&self, destination: &Destination, protocol: Protocol, remote_hint: &str, stage: TunnelStage) {
        let session = self.context.link.session();
        let parties = parties(session.as_deref(), destination);
        self.context.observer.tunnel(&TunnelEvent { parties, protocol: protocol.name(), remote_hint, stage });
    }

    /// Serves one client of a forwarded TCP port. Any failure reaches it as a reset.
    pub async fn serve_forward(self: Arc<Self>, client: TcpStream, forward: Arc<Forward>) {
        let (mut client, reset) = Resettable::armed(client);
        if let Ok(tunnel) = self.open_tunnel(Far::of(&forward)).await {
            let carried = tunnel.unless_ousted(pump(&tunnel.stream, &mut client, forward.idle_timeout)).await;
            reset.set(carried.is_err());
        }
    }
}

impl Tunnel {
    fn account(&self) -> &Account {
        self.held.account()
    }

    pub(super) async fn unless_ousted(&self, work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
        self.account().unless_ousted(work).await?
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        let outcome = self.stream.outcome().unwrap_or_else(|| self.stream.end(Err(self.account().why_gone())));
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
    client: &Client,
    mut request: Parts,
) -> Result<Response<Reply>, Refusal> {
    let refuse = |failure: Failure| {
        initiator.report(&Default::default(), Protocol::Tcp, "", TunnelStage::OpenFailed(failure.cause()));
        Refusal::of_request(failure)
    };
    let upgrade = request.extensions.remove::<OnUpgrade>().filter(|_| settings.connect);
    let Some(upgrade) = upgrade else {
        return Err(refuse(FailureKind::AclDenied.because("CONNECT is off; set initiator.connect.enabled")));
    };
    let place = request.uri.authority().map_or("", |authority| authority.as_str());
    if let Err(why) = place.parse::<HostPort>() {
        return Err(refuse(FailureKind::DecodeFailed.because(format!("CONNECT {place:?}: {why}"))));
    }
    let routed = choose_route(&settings.routes, place, None).map_err(refuse)?;
    let far = Far {
        sticky: routed.route.sticky,
        timeout: Some(routed.route.timeout),
        depth: head::depth(&request.headers),
        ..Far::tcp(&routed.destination, place)
    };
    let _head = client.account.hold(head::weight(&request));
    let tunnel = initiator.open_tunnel_for(&client.account, far).await?;
    let reset = client.reset.clone();
    tokio::spawn(async move { carry_upgraded(&tunnel.stream, upgrade, tunnel.account(), &reset, None).await });
    Ok(Response::new(Reply::Whole(None)))
}

/// Carries the bytes of a connection that has left HTTP, by a `CONNECT` or an upgrade.
pub async fn carry_upgraded(
    stream: &Stream,
    upgrade: OnUpgrade,
    account: &Account,
    reset: &ResetSwitch,
    idle: Option<Duration>,
) -> Result<(), Failure> {
    let mut client = TokioIo::new(upgrade.await.map_err(|_| account.why_gone())?);
    // hyper has let go of its buffers.
    account.set_buffers(0);
    reset.set(true);
    account.unless_ousted(pump(stream, &mut client, idle)).await??;
    reset.set(false);
    Ok(())
}
