//! One tunnel: judged, dialled, and carried to its end.

use std::sync::{Arc, Once, OnceLock};
use std::time::Duration;

use super::admission::{check_arrival, check_room};
use super::authority::Claim;
use super::settings::Settings;
use super::shared::Shared;
use super::tab::Tab;
use super::{dial, udp, websocket};
use crate::config::{Backend, Protocol, TunnelTarget};
use crate::context::Work;
use crate::failure::{Failure, FailureKind};
use crate::limits::Party;
use crate::link::{Opening, Stream, pump};
use crate::net::{HostPort, Resettable};
use crate::observe::{Parties, Surface, TunnelEvent, TunnelStage};
use crate::opening::{self, Decoded, byte_limit, millis};
use crate::wire::pb::{self, tunnel_open};

/// A tunnel's task and socket.
const TASK_COST: usize = 4 << 10;

struct Tunnel {
    shared: Arc<Shared>,
    settings: Arc<Settings>,
    stream: Arc<Stream>,
    tab: Arc<Tab>,
    open: pb::TunnelOpen,
    backend: OnceLock<Arc<Backend>>,
    dialled: Once,
}

pub fn accept(shared: &Arc<Shared>, work: &Work, opening: &Opening, settings: Arc<Settings>) -> Result<(), Failure> {
    let context = &shared.context;
    let Decoded { message: open, cost } = opening::tunnel(opening)?;
    if open.offer.as_ref().is_some_and(|offer| offer.attempt > 0) {
        return Err(FailureKind::UpstreamReset.because("the tunnel cannot be resumed: the terminator no longer has it"));
    }
    let admitted = check_arrival(context, opening);
    let stream = Arc::new(context.link.accept_tunnel(opening, &open, context.config.load().limits.tunnel_resume_grace));
    let tunnel = Box::new(Tunnel {
        tab: Tab::of_exchange(&context.link.budget, &stream),
        shared: shared.clone(),
        backend: OnceLock::new(),
        dialled: Once::new(),
        settings,
        stream,
        open,
    });
    let admitted = admitted.and_then(|()| check_room(&context.link.budget, &tunnel.stream, || tunnel.identify()));
    if let Err(failure) = admitted {
        tunnel.finish(Err(failure));
        return Ok(());
    }
    let held = tunnel.tab.item(TASK_COST + cost);
    let counted = work.tunnels.take(usize::MAX);
    let depth = context.depths.serve(tunnel.open.proxy_chain_depth);
    tokio::spawn(async move {
        let _until_the_end = (held, counted, depth);
        let outcome = tokio::select! {
            biased;
            failure = tunnel.stream.evicted() => Err(failure),
            outcome = tunnel.serve() => outcome,
        };
        tunnel.finish(outcome);
    });
    Ok(())
}

impl Tunnel {
    fn protocol(&self) -> Option<Protocol> {
        Some(match tunnel_open::Protocol::try_from(self.open.protocol).ok()? {
            tunnel_open::Protocol::Tcp => Protocol::Tcp,
            tunnel_open::Protocol::Udp => Protocol::Udp,
            tunnel_open::Protocol::Websocket => Protocol::Ws,
        })
    }

    fn identify(&self) -> Option<(Claim<'_>, &Backend)> {
        let backends = &self.settings.config.backends;
        let (backend, ..) =
            backends.select_tunnel(&self.open.backend_name, self.protocol()?, &self.open.remote_hint).ok()?;
        Some((Claim::of_tunnel(&self.open).ok()?, backend))
    }

    async fn serve(&self) -> Result<(), Failure> {
        let Self { shared, settings, stream, open, .. } = self;
        let unknown =
            || FailureKind::DecodeFailed.because(format!("tunnel protocol {} is not implemented", open.protocol));
        let protocol = self.protocol().ok_or_else(unknown)?;
        let (backend, limits, target) =
            settings.config.backends.select_tunnel(&open.backend_name, protocol, &open.remote_hint)?;
        self.backend.get_or_init(|| backend.clone());
        let claim = Claim::of_tunnel(open)?;
        stream.attribute(claim.holder(), &backend.name);
        let terms = shared.authority.admit(&claim, backend, settings).await?;
        if terms
            .as_ref()
            .is_some_and(|terms| !terms.tunnel_target.admits_tunnel(&backend.name, protocol, &open.remote_hint))
        {
            let wanted = format!("{}::{} {}", backend.name, protocol.name(), open.remote_hint);
            return Err(FailureKind::AclDenied
                .because(format!("tunnel_target_scope_denied: the grant does not cover {wanted}")));
        }
        let party = Party::new(claim.holder(), &backend.name);
        let limit = shared.context.config.load().limits.max_tunnels;
        let place = match protocol {
            Protocol::Udp => shared.admission.udp_flow(party, limit, stream),
            Protocol::Tcp | Protocol::Ws => shared.admission.tunnel(party, limit, stream),
        }?;
        // A caller can only tighten the backend's limits.
        stream.limit_bytes(limits.max_bytes.min(byte_limit(open.max_bytes)));
        let idle = millis(open.idle_timeout_ms).map_or(backend.idle_timeout, |asked| asked.min(backend.idle_timeout));
        let carry = async {
            match &target {
                TunnelTarget::Tcp(address) => self.carry_tcp(address, backend, idle).await,
                TunnelTarget::Udp(address) => {
                    let flow = Box::pin(udp::Flow::dial(address)).await?;
                    self.confirm_dial();
                    Box::pin(flow.carry(stream, &place, limits.max_datagram_bytes, idle)).await
                }
                TunnelTarget::Ws(url) => {
                    let server = settings.backend(url, backend);
                    let socket = Box::pin(websocket::Socket::dial(server, open, &self.tab)).await?;
                    self.confirm_dial();
                    Box::pin(socket.carry(stream, idle)).await
                }
            }
        };
        tokio::select! {
            biased;
            failure = shared.authority.ended(&claim, terms.as_deref(), settings) => Err(failure),
            outcome = carry => outcome,
        }
    }

    async fn carry_tcp(&self, address: &HostPort, backend: &Backend, idle: Duration) -> Result<(), Failure> {
        let dial = dial::tcp(address, backend.proxy.as_ref(), Resettable::armed);
        let (mut socket, reset) = Box::pin(dial::within_limit(address, dial)).await?;
        self.confirm_dial();
        pump(&self.stream, &mut socket, Some(idle)).await.inspect(|()| reset.set(false))
    }

    fn confirm_dial(&self) {
        self.stream.confirm_dial();
        self.dialled.call_once(|| self.report(TunnelStage::Opened));
    }

    fn finish(&self, outcome: Result<(), Failure>) {
        let outcome = self.stream.end(outcome);
        let (response_bytes, request_bytes) = self.stream.totals();
        self.report(match outcome.as_ref().err().map(Failure::cause) {
            Some(cause) if !self.dialled.is_completed() => TunnelStage::OpenFailed(cause),
            failure => TunnelStage::Closed { request_bytes, response_bytes, failure },
        });
    }

    fn report(&self, stage: TunnelStage) {
        let parties = Parties {
            surface: Surface::Terminator,
            caller: self.open.stamp.as_ref().map_or("", |stamp| &stamp.caller),
            target: &self.open.target_topic,
            backend: self.backend.get().map_or("", |backend| &backend.name),
            grant_id: self.open.authorization.as_ref().map_or("", |authority| &authority.grant_id),
            person: None,
        };
        let protocol = self.open.protocol_name();
        self.shared.context.observer.tunnel(&TunnelEvent {
            parties,
            protocol,
            remote_hint: &self.open.remote_hint,
            stage,
        });
    }
}
