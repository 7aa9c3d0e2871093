//! Races the addresses of a gateway, and for each the proxy and the IP addresses of its name.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, TryFutureExt};
use tokio::time::timeout;

use super::choice::{Choice, Target};
use super::race::{Race, race};
use super::reached::{Reached, Way};
use super::unreached::Unreached;
use super::{proxy, quic, websocket};
use crate::identity::{GatewayTls, is_of_another_ca, secure_outer};
use crate::net::{self, HostPort, Socket};
use crate::policy::{GatewayAddress, Proxy, ProxyChoice, Ways};
use crate::wire::channel::Channel;

/// Long enough for a handshake on a loaded host or a long path, so that a good first address is not passed over.
const ADDRESS_STAGGER: Duration = Duration::from_millis(500);
const IP_STAGGER: Duration = Duration::from_millis(250);
/// The direct way may set off alarms where a proxy is the rule, so a slow proxy gets longer.
const PROXY_STAGGER: Duration = Duration::from_secs(3);
const TIME_LIMIT: Duration = Duration::from_secs(10);
const MOST_IPS: usize = 16;

type Outcome = Result<Reached, Unreached>;

/// `tls` is `None` for plaintext. It is awaited once, when a connection first needs it.
pub async fn reach(ways: &Ways, choice: &Choice, tls: BoxFuture<'_, Result<Option<GatewayTls>, String>>) -> Outcome {
    let search = Search { ways, choice, tls: tls.map(|tls| tls.map(|tls| tls.map(Arc::new))).boxed().shared() };
    let ranks = choice.ranks(ways.addresses.len());
    let run = |rank| search.address(rank).map_err(move |why| (rank, why)).boxed();
    let Race { mut winner, mut failures } = race(&ranks, ADDRESS_STAGGER, run, |(_, why)| why.is_unanswered).await;
    if let Some(Reached { way, .. }) = &mut winner {
        way.is_rival_down |= !failures.is_empty();
        failures.retain(|(rank, _)| *rank < way.target.rank);
    }
    let mut reached = settle(Race { winner, failures: failures.into_iter().map(|(_, why)| why).collect() })?;
    if reached.way.target.rank > 0 {
        reached.way.passed_over.get_or_insert_with(|| overtaken(&ways.addresses[0]));
    }
    Ok(reached)
}

fn overtaken(way: impl Display) -> String {
    format!("{way} did not answer in time, or has failed lately")
}

fn settle(Race { winner, failures }: Race<Reached, Unreached>) -> Outcome {
    let Some(mut reached) = winner else { return Err(Unreached::all(failures)) };
    reached.way.is_rival_down |= !failures.is_empty();
    let reasons: Vec<_> = failures.into_iter().map(|failure| failure.reason).chain(reached.way.passed_over).collect();
    reached.way.passed_over = (!reasons.is_empty()).then(|| reasons.join("; "));
    Ok(reached)
}

struct Search<'a> {
    ways: &'a Ways,
    choice: &'a Choice,
    tls: Shared<BoxFuture<'a, Result<Option<Arc<GatewayTls>>, String>>>,
}

/// What a connection starts with.
#[derive(Clone, Copy)]
enum Hop<'a> {
    Ip(SocketAddr),
    Proxy(&'a Proxy, &'a HostPort),
    Unix,
}

impl Search<'_> {
    fn address(&self, rank: usize) -> BoxFuture<'_, Outcome> {
        let address = &self.ways.addresses[rank];
        let has_rivals = self.ways.addresses.len() > 1;
        let Some(host) = address.host_port() else { return self.attempt(rank, Hop::Unix, has_rivals) };
        let is_quic = matches!(address, GatewayAddress::Quic(_));
        match &self.ways.proxy {
            ProxyChoice::Named(_) if is_quic => {
                async { Err(Unreached::refused(address, "QUIC cannot pass the proxy in gateway.proxy")) }.boxed()
            }
            ProxyChoice::Named(proxy) => self.attempt(rank, Hop::Proxy(proxy, host), has_rivals),
            ProxyChoice::Ambient { proxy, exempt } if !is_quic && !exempt.cover(host) => {
                self.through_or_around(rank, proxy, host).boxed()
            }
            _ => self.directly(rank, host, has_rivals).boxed(),
        }
    }

    async fn through_or_around(&self, rank: usize, proxy: &Proxy, host: &HostPort) -> Outcome {
        let is_shunned = self.choice.disfavour(Target { rank, ip: None }).is_some();
        let run = |is_direct| match is_direct {
            true => self.directly(rank, host, true).boxed(),
            false => self.attempt(rank, Hop::Proxy(proxy, host), true),
        };
        let mut reached = settle(race(&[is_shunned, !is_shunned], PROXY_STAGGER, run, |_| false).await)?;
        if reached.way.target.ip.is_some() {
            reached.way.passed_over.get_or_insert_with(|| overtaken(format!("the proxy {}", proxy.address)));
        }
        Ok(reached)
    }

    async fn directly(&self, rank: usize, host: &HostPort, has_rivals: bool) -> Outcome {
        let address = &self.ways.addresses[rank];
        let resolved = timeout(TIME_LIMIT, host.resolve()).await.unwrap_or_else(|_| Err(io::Error::other("no answer")));
        let mut ips = resolved.map_err(|error| Unreached::cannot_connect(address, error))?;
        net::alternate_families(&mut ips);
        ips.truncate(MOST_IPS);
        ips.sort_by_key(|ip| self.choice.disfavour(Target { rank, ip: Some(ip.ip()) }));
        let has_rivals = has_rivals || ips.len() > 1;
        let run = |ip| self.attempt(rank, Hop::Ip(ip), has_rivals);
        let Race { winner, failures } = race(&ips, IP_STAGGER, run, |_| false).await;
        let furthest = Unreached::furthest(failures);
        winner.ok_or_else(|| furthest.unwrap_or_else(|| Unreached::cannot_connect(address, "the name has no address")))
    }

    fn attempt<'s>(&'s self, rank: usize, hop: Hop<'s>, has_rivals: bool) -> BoxFuture<'s, Outcome> {
        let address = &self.ways.addresses[rank];
        let attempt = async move {
            let (socket, quic) = self.connect(address, hop).await?;
            let mut channel = self.start_http2(address, socket).await?;
            // A proxy or an ingress also answers for a gateway that hangs. Without a rival, the session will tell.
            if has_rivals {
                channel.probe().await.map_err(|status| self.unanswered_probe(address, status.message()))?;
            }
            let target = Target { rank, ip: if let Hop::Ip(ip) = hop { Some(ip.ip()) } else { None } };
            Ok(Reached {
                channel,
                way: Way {
                    address: address.clone(),
                    target,
                    has_rivals,
                    passed_over: None,
                    is_rival_down: false,
                    quic,
                },
            })
        };
        let silent = move |_| {
            let through =
                if let Hop::Proxy(proxy, _) = hop { format!(" through {}", proxy.address) } else { "".into() };
            Unreached::unanswered(format!("{address} did not answer{through} within {} s", TIME_LIMIT.as_secs()))
        };
        async move { timeout(TIME_LIMIT, attempt).await.map_err(silent).flatten() }.boxed()
    }

    /// The connection on which HTTP/2 is to be spoken.
    async fn connect(
        &self,
        address: &GatewayAddress,
        hop: Hop<'_>,
    ) -> Result<(Socket, Option<quic::Streams>), Unreached> {
        if let (GatewayAddress::Quic(_), Hop::Ip(ip)) = (address, hop) {
            let tls = self.tls(address).await?.ok_or_else(|| Unreached::refused(address, "QUIC always has TLS"))?;
            let dialled = quic::dial(ip, &tls, host_of(address)).await;
            let (socket, streams) = dialled.map_err(|error| match error.kind() {
                io::ErrorKind::InvalidData => refused_handshake(address, &tls, &error),
                _ => Unreached::cannot_connect(address, error),
            })?;
            return Ok((socket, Some(streams)));
        }
        // This comes first, so that a gateway that is down does not have a certificate issued at every attempt.
        let mut socket = first_hop(address, hop).await?;
        let tls = self.tls(address).await?;
        if let GatewayAddress::WebSocket { url, .. } = address {
            if url.tls {
                let secured = secure_outer(socket, host_of(address), tls.as_deref()).await;
                socket = secured.map_err(|cause| Unreached::refused(address, cause))?;
            }
            socket = websocket::open(socket, url).await.map_err(|cause| Unreached::refused(address, cause))?;
        }
        if let Some(tls) = &tls {
            let secured = tls.secure(socket, host_of(address)).await;
            socket = secured.map_err(|error| refused_handshake(address, tls, &error))?;
        }
        Ok((socket, None))
    }

    async fn tls(&self, address: &GatewayAddress) -> Result<Option<Arc<GatewayTls>>, Unreached> {
        self.tls.clone().await.map_err(|cause| Unreached::refused(address, cause))
    }

    fn is_plaintext(&self) -> bool {
        matches!(self.tls.peek(), Some(Ok(None)))
    }

    async fn start_http2(&self, address: &GatewayAddress, socket: Socket) -> Result<Channel, Unreached> {
        let scheme = if self.is_plaintext() { "http" } else { "https" };
        let authority = address.host_port().filter(|host| !host.host.is_empty()).map(ToString::to_string);
        let opened = Channel::open(socket, format!("{scheme}://{}", authority.as_deref().unwrap_or("localhost"))).await;
        opened.map_err(|status| Unreached::refused(address, format!("it speaks no HTTP/2: {}", status.message())))
    }

    fn unanswered_probe(&self, address: &GatewayAddress, cause: &str) -> Unreached {
        let advice = match self.tls.peek() {
            Some(Ok(Some(tls))) => tls.explain(cause).map(|words| format!("; {words}")).unwrap_or_default(),
            _ => "; if the gateway serves TLS, remove `insecure: true` under `gateway`".to_owned(),
        };
        Unreached::refused(address, format!("{cause}{advice}"))
    }
}

async fn first_hop(address: &GatewayAddress, hop: Hop<'_>) -> Result<Socket, Unreached> {
    let cannot_connect = |error| Unreached::cannot_connect(address, error);
    match (hop, address) {
        (Hop::Ip(ip), _) => Ok(Box::new(net::dial_ip(ip).await.map_err(cannot_connect)?)),
        (Hop::Proxy(proxy, target), _) => {
            let away = |error| Unreached::cannot_connect(address, format!("the proxy {}: {error}", proxy.address));
            let socket = Box::new(proxy.address.dial().await.map_err(away)?);
            proxy::tunnel(socket, proxy, target).await.map_err(|refusal| Unreached::by_proxy(address, &refusal))
        }
        (Hop::Unix, GatewayAddress::Grpc(endpoint)) => Ok(net::dial(endpoint).await.map_err(cannot_connect)?.0),
        (Hop::Unix, _) => Err(Unreached::refused(address, "only gRPC can use a unix socket")),
    }
}

fn host_of(address: &GatewayAddress) -> &str {
    address.host_port().map(|host| host.host.as_str()).filter(|host| !host.is_empty()).unwrap_or("localhost")
}

fn refused_handshake(address: &GatewayAddress, tls: &GatewayTls, error: &io::Error) -> Unreached {
    Unreached { is_of_another_ca: is_of_another_ca(error), ..Unreached::refused(address, tls.describe(error)) }
}
