//! One tunnel: judged, dialled, and carried to its end.

use std::sync::Arc;
use std::time::Duration;

use super::authority::Claim;
use super::{Terminator, byte_limit, dial_within, millis, udp, websocket};
use crate::config::{self, Protocol, TunnelTarget};
use crate::failure::{Failure, FailureKind};
use crate::limits::Slot;
use crate::link::{Opening, Stream, pump};
use crate::net::{HostPort, Resettable};
use crate::observe::{Parties, Surface, TunnelEvent, TunnelStage};
use crate::policy::select_tunnel;
use crate::wire::pb::{self, tunnel_open};

pub struct Tunnel {
    pub terminator: Arc<Terminator>,
    pub stream: Stream,
    pub open: pb::TunnelOpen,
    settings: Arc<config::Terminator>,
    backend: std::sync::OnceLock<Arc<config::Backend>>,
    dialled: std::sync::Once,
}

pub fn accept(
    terminator: &Arc<Terminator>,
    opening: &Opening,
    settings: Arc<config::Terminator>,
) -> Result<(), Failure> {
    let mut open: pb::TunnelOpen = opening.frame.detached().decode()?;
    open.stamp.take_if(|_| !opening.is_stamped());
    if opening.frame.weight() > crate::limits::MAX_HEAD_BYTES {
        return Err(FailureKind::DecodeFailed.because("the tunnel's metadata is too large"));
    }
    if open.offer.as_ref().is_some_and(|offer| offer.attempt > 0) {
        return Err(FailureKind::UpstreamReset.because("the tunnel cannot be resumed: the terminator no longer has it"));
    }
    let context = &terminator.context;
    let admitted = (terminator.check_in_service())
        .and_then(|()| opening.check_fresh(open.offer.as_ref()))
        .and_then(|()| terminator.work.admit_tunnel(context));
    let stream = context.link.accept_tunnel(opening, &open, context.config.load().limits.tunnel_resume_grace);
    let (backend, dialled) = (Default::default(), std::sync::Once::new());
    let tunnel = Box::new(Tunnel { terminator: terminator.clone(), stream, open, settings, backend, dialled });
    match admitted {
        Ok(slot) => drop(tokio::spawn(tunnel.run(slot))),
        Err(failure) => tunnel.finish(Err(failure)),
    }
    Ok(())
}

impl Tunnel {
    async fn run(self: Box<Self>, _slot: Slot) {
        let _depth = self.terminator.context.depths.serve(self.open.proxy_chain_depth);
        self.finish(self.serve().await);
    }

    fn protocol(&self) -> Option<Protocol> {
        Some(match tunnel_open::Protocol::try_from(self.open.protocol).ok()? {
            tunnel_open::Protocol::Tcp => Protocol::Tcp,
            tunnel_open::Protocol::Udp => Protocol::Udp,
            tunnel_open::Protocol::Websocket => Protocol::Ws,
        })
    }

    async fn serve(&self) -> Result<(), Failure> {
        let (open, settings, authority) = (&self.open, &self.settings, &self.terminator.authority);
        let unknown =
            || FailureKind::DecodeFailed.because(format!("tunnel protocol {} is not implemented", open.protocol));
        let protocol = self.protocol().ok_or_else(unknown)?;
        let (backend, limits, target) =
            select_tunnel(&settings.backends, &open.backend_name, protocol, &open.remote_hint)?;
        self.backend.get_or_init(|| backend.clone());
        let claim = Claim::of_tunnel(open)?;
        let terms = authority.admit(&claim, backend, settings).await?;
        if terms
            .as_ref()
            .is_some_and(|terms| !terms.tunnel_target.admits_tunnel(&backend.name, protocol, &open.remote_hint))
        {
            let wanted = format!("{}::{} {}", backend.name, protocol.name(), open.remote_hint);
            return Err(FailureKind::AclDenied
                .because(format!("tunnel_target_scope_denied: the grant does not cover {wanted}")));
        }
        // A caller can only tighten the backend's limits.
        self.stream.limit_bytes(limits.max_bytes.min(byte_limit(open.max_bytes)));
        let idle = millis(open.idle_timeout_ms).map_or(backend.idle_timeout, |asked| asked.min(backend.idle_timeout));
        let carry = async {
            match &target {
                TunnelTarget::Tcp(address) => self.carry_tcp(address, idle).await,
                TunnelTarget::Udp(address) => {
                    Box::pin(udp::carry(self, address, limits.max_datagram_bytes, idle)).await
                }
                TunnelTarget::Ws(url) => Box::pin(websocket::carry(self, url, idle)).await,
            }
        };
        match &terms {
            None => carry.await,
            Some(terms) => tokio::select! {
                outcome = carry => outcome,
                failure = Box::pin(authority.ended(&claim, terms, settings)) => Err(failure),
            },
        }
    }

    async fn carry_tcp(&self, address: &HostPort, idle: Duration) -> Result<(), Failure> {
        let socket =
            Box::pin(dial_within(address, async { address.dial().await.map_err(|error| error.to_string()) })).await?;
        let (mut socket, reset) = Resettable::armed(socket);
        self.confirm_dial();
        pump(&self.stream, &mut socket, Some(idle)).await.inspect(|()| reset.set(false))
    }

    pub fn confirm_dial(&self) {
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
        };
        let protocol = self.open.protocol_name();
        self.terminator.context.observer.tunnel(&TunnelEvent {
            parties,
            protocol,
            remote_hint: &self.open.remote_hint,
            stage,
        });
    }
}
