//! Tunnels that start here: for a forwarded port, an HTTP `CONNECT`, or the `connect` command.

use std::sync::Arc;
use std::time::Duration;

use http::Response;
use http::request::Parts;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::account::{Account, Held};
use super::admission::{Admitted, TUNNEL_BYTES};
use super::client::{Client, Visitor};
use super::destination::authorization;
use super::head;
use super::refusal::Refusal;
use super::replicas::Search;
use super::reply::Reply;
use super::shared::Outbound;
use crate::config::{Destination, Forward, Protocol};
use crate::failure::{Failure, FailureKind};
use crate::link::{Stream, pump};
use crate::net::ResetSwitch;
use crate::observe::{Person, TunnelEvent, TunnelStage};
use crate::policy::Routed;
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
    pub timeout: Duration,
    idle_timeout: Option<Duration>,
    depth: u32,
}

impl<'a> Far<'a> {
    pub fn tcp(destination: &'a Destination, remote_hint: &'a str) -> Self {
        let protocol = Protocol::Tcp;
        Self { destination, protocol, remote_hint, sticky: false, timeout: DIAL_TIMEOUT, idle_timeout: None, depth: 0 }
    }

    pub fn of(forward: &'a Forward) -> Self {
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
    pub admitted: Admitted,
    outbound: Arc<Outbound>,
    visitor: Option<Box<dyn Visitor>>,
    destination: Destination,
    protocol: Protocol,
    remote_hint: String,
    held: Held,
}

impl Outbound {
    /// Opens a tunnel, and waits until the far side has dialled or has turned out not to say.
    pub async fn open_tunnel(
        self: &Arc<Self>,
        account: &Arc<Account>,
        far: Far<'_>,
        visitor: Option<Box<dyn Visitor>>,
    ) -> Result<Tunnel, Failure> {
        let held = account.hold(TUNNEL_BYTES);
        let opened = Box::pin(account.unless_ousted(self.dial(account, &far))).await.flatten();
        let stage =
            opened.as_ref().map_or_else(|failure| TunnelStage::OpenFailed(failure.cause()), |_| TunnelStage::Opened);
        let person = visitor.as_ref().map(|visitor| visitor.person());
        self.report_tunnel(far.destination, person, far.protocol.name(), far.remote_hint, stage);
        let (stream, admitted) = opened?;
        Ok(Tunnel {
            stream,
            admitted,
            outbound: self.clone(),
            visitor,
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
        let mut search = self.replicas.search(&far.destination.topic, far.sticky, far.timeout);
        loop {
            match self.dial_once(account, far, &mut search).await {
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
        search: &mut Search<'_>,
    ) -> Result<Arc<Stream>, Failure> {
        let link = &self.context.link;
        let topic = &far.destination.topic;
        let grace = self.context.config.load().limits.tunnel_resume_grace;
        let open = far.for_wire(search.next_topic(link).await?);
        let stream = Arc::new(link.open(open, far.timeout, grace).await?);
        account.bill_exchange(&stream, far.destination);
        search.follow(&stream);
        match tokio::time::timeout(far.timeout, stream.dialled()).await {
            Ok(dialled) => dialled?,
            Err(_) => {
                let late = format!("{topic} did not connect in time ({}.timeout_ms)", self.surface.name());
                stream.end(Err(FailureKind::Timeout.because(late)))?;
            }
        }
        search.learn(stream.instance());
        Ok(stream)
    }

    pub fn report_tunnel(
        &self,
        destination: &Destination,
        person: Option<Person>,
        protocol: &'static str,
        remote_hint: &str,
        stage: TunnelStage,
    ) {
        let session = self.context.link.session();
        let parties = self.parties(session.as_deref(), destination, person);
        self.context.observer.tunnel(&TunnelEvent { parties, protocol, remote_hint, stage });
    }

    /// Answers a `CONNECT` once the far side has dialled.
    pub async fn connect(
        self: &Arc<Self>,
        client: &Client,
        request: &Parts,
        routed: &Routed<'_>,
        visitor: Option<Box<dyn Visitor>>,
    ) -> Result<Response<Reply>, Refusal> {
        let upgrade = request.extensions.get::<OnUpgrade>().cloned();
        let upgrade = upgrade.ok_or_else(|| FailureKind::AclDenied.because("CONNECT needs HTTP/1.1"))?;
        let far = Far {
            sticky: routed.route.sticky,
            timeout: routed.route.timeout,
            depth: head::depth(&request.headers),
            ..Far::tcp(&routed.destination, head::host(request))
        };
        let _head = client.account.hold(head::weight(request));
        let tunnel = self.open_tunnel(&client.account, far, visitor).await?;
        let reset = client.reset.clone();
        tokio::spawn(async move { carry_upgraded(&tunnel.stream, upgrade, tunnel.account(), &reset, None).await });
        Ok(Response::new(Reply::Whole(None)))
    }
}

impl Tunnel {
    fn account(&self) -> &Account {
        self.held.account()
    }

    pub async fn unless_ousted(&self, work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
        self.account().unless_ousted(work).await?
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        let outcome = self.stream.outcome().unwrap_or_else(|| self.stream.end(Err(self.account().why_gone())));
        let (request_bytes, response_bytes) = self.stream.totals();
        let stage =
            TunnelStage::Closed { request_bytes, response_bytes, failure: outcome.as_ref().err().map(Failure::cause) };
        let person = self.visitor.as_ref().map(|visitor| visitor.person());
        self.outbound.report_tunnel(&self.destination, person, self.protocol.name(), &self.remote_hint, stage);
    }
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
