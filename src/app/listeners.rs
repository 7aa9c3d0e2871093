//! The sockets that the process listens on. One that a reload keeps is never closed, so no connection is refused.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::net::{TcpListener, UdpSocket};
use tokio_util::task::AbortOnDropHandle;

use super::surfaces::Surfaces;
use crate::config::{Config, Endpoint, Forward, Protocol};
use crate::net::{self, HostPort};
use crate::observe::serve_admin;
use crate::relay::UnixSocket;

#[derive(Clone)]
enum Duty {
    Http,
    Forward(Arc<Forward>),
    Portal,
    Relay,
    Gateway,
    Quic,
    Admin,
}

/// A reload can give a socket another duty only within one of these.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum SocketKind {
    Stream,
    Udp,
    Quic,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Place {
    address: Endpoint,
    socket: SocketKind,
    /// Tells apart listeners that all ask for any free port.
    key_if_any_port: String,
}

enum Sockets {
    Tcp(Vec<TcpListener>),
    Udp(Vec<UdpSocket>),
    Quic(Vec<UdpSocket>),
    /// Only the relay has one.
    Unix(UnixSocket),
}

/// The listeners of a configuration. The new ones are bound, and none is in service yet.
pub struct Plan(Vec<Planned>);

struct Planned {
    place: Place,
    key: String,
    duty: Duty,
    /// `None` for a listener that is kept.
    sockets: Option<Sockets>,
}

/// The places that are listened on now.
pub struct Held(HashSet<Place>);

struct Listener {
    duty: Arc<ArcSwap<Duty>>,
    _tasks: Vec<AbortOnDropHandle<()>>,
}

#[derive(Default)]
pub struct Listeners(HashMap<Place, Listener>);

fn wanted(config: &Config) -> Vec<(String, Endpoint, Duty)> {
    let mut wanted: Vec<(String, &HostPort, Duty)> = Vec::new();
    if let Some(gateway) = &config.embedded_gateway
        && let Some(address) = &gateway.listen
    {
        wanted.push(("embedded_gateway.listen".into(), address, Duty::Gateway));
        if gateway.quic {
            wanted.push(("embedded_gateway.quic".into(), address, Duty::Quic));
        }
    }
    if let Some(initiator) = &config.initiator {
        for (index, forward) in initiator.forwards.iter().enumerate() {
            wanted.push((
                format!("initiator.forwards[{index}].listen"),
                &forward.listen,
                Duty::Forward(forward.clone()),
            ));
        }
        wanted.extend(initiator.listen.iter().map(|address| ("initiator.listen.bind".into(), address, Duty::Http)));
    }
    wanted.extend(config.portal.iter().map(|portal| ("portal.listen".into(), &portal.listen, Duty::Portal)));
    wanted.extend(config.admin_listen.iter().map(|address| ("admin.listen".into(), address, Duty::Admin)));
    let relay = config.relay.iter().map(|relay| ("relay.listen".into(), relay.listen.clone(), Duty::Relay));
    wanted.into_iter().map(|(key, address, duty)| (key, Endpoint::Tcp(address.clone()), duty)).chain(relay).collect()
}

impl Place {
    fn new(key: &str, address: Endpoint, duty: &Duty) -> Self {
        let socket = match duty {
            Duty::Forward(forward) if forward.protocol == Protocol::Udp => SocketKind::Udp,
            Duty::Quic => SocketKind::Quic,
            _ => SocketKind::Stream,
        };
        let any_port = matches!(address, Endpoint::Tcp(HostPort { port: 0, .. }));
        Self { address, socket, key_if_any_port: if any_port { key.to_owned() } else { String::new() } }
    }

    fn bind(&self) -> io::Result<Sockets> {
        match &self.address {
            Endpoint::Tcp(address) if self.socket == SocketKind::Udp => address.bind_udp().map(Sockets::Udp),
            Endpoint::Tcp(address) if self.socket == SocketKind::Quic => address.bind_udp().map(Sockets::Quic),
            Endpoint::Tcp(address) => address.bind_tcp().map(Sockets::Tcp),
            Endpoint::Unix(path) => UnixSocket::bind(path).map(Sockets::Unix),
        }
    }
}

impl Held {
    /// Blocks while names are looked up.
    pub fn prepare(&self, config: &Config) -> Result<Plan, String> {
        let mut plan = Vec::new();
        for (key, address, duty) in wanted(config) {
            let place = Place::new(&key, address, &duty);
            let sockets = (!self.0.contains(&place)).then(|| place.bind()).transpose();
            let sockets = sockets.map_err(|error| format!("{key}: cannot listen on {}: {error}", place.address))?;
            plan.push(Planned { place, key, duty, sockets });
        }
        Ok(Plan(plan))
    }
}

impl Listeners {
    pub fn held(&self) -> Held {
        Held(self.0.keys().cloned().collect())
    }

    pub fn apply(&mut self, plan: Plan, surfaces: &Arc<Surfaces>) {
        let mut old = std::mem::take(&mut self.0);
        for Planned { place, key, duty, sockets } in plan.0 {
            if let Some(sockets) = sockets {
                self.0.insert(place, Listener::start(&key, duty, sockets, surfaces));
            } else if let Some(kept) = old.remove(&place) {
                kept.duty.store(Arc::new(duty));
                self.0.insert(place, kept);
            }
        }
    }
}

fn announce(key: &str, addresses: impl Iterator<Item = io::Result<SocketAddr>>) {
    for address in addresses.flatten() {
        tracing::info!(key, %address, "listening");
    }
}

impl Listener {
    fn start(key: &str, duty: Duty, sockets: Sockets, surfaces: &Arc<Surfaces>) -> Self {
        let duty = Arc::new(ArcSwap::from_pointee(duty));
        let tasks = match sockets {
            Sockets::Tcp(listeners) => {
                announce(key, listeners.iter().map(TcpListener::local_addr));
                vec![tokio::spawn(accept(listeners, duty.clone(), surfaces.clone()))]
            }
            Sockets::Udp(sockets) => {
                announce(key, sockets.iter().map(UdpSocket::local_addr));
                let serve = |socket| {
                    let duty = duty.clone();
                    let forward =
                        move || if let Duty::Forward(forward) = &**duty.load() { Some(forward.clone()) } else { None };
                    tokio::spawn(surfaces.initiator.clone().serve_udp(socket, forward))
                };
                sockets.into_iter().map(serve).collect()
            }
            Sockets::Quic(sockets) => {
                announce(key, sockets.iter().map(UdpSocket::local_addr));
                sockets.into_iter().map(|socket| tokio::spawn(surfaces.gateway.clone().serve_quic(socket))).collect()
            }
            Sockets::Unix(socket) => {
                tracing::info!(key, address = %socket.path().display(), "listening");
                vec![tokio::spawn(surfaces.relay.clone().serve_unix(socket))]
            }
        };
        Self { duty, _tasks: tasks.into_iter().map(AbortOnDropHandle::new).collect() }
    }
}

async fn accept(listeners: Vec<TcpListener>, duty: Arc<ArcSwap<Duty>>, surfaces: Arc<Surfaces>) {
    loop {
        let (connection, from) = net::accept(&listeners).await;
        match &**duty.load() {
            Duty::Http => tokio::spawn(surfaces.initiator.clone().serve_http(connection)),
            Duty::Forward(forward) => {
                tokio::spawn(surfaces.initiator.clone().serve_forward(connection, forward.clone()))
            }
            Duty::Portal => tokio::spawn(surfaces.portal.clone().serve(connection, from)),
            Duty::Relay => tokio::spawn(surfaces.relay.clone().serve(Box::new(connection))),
            Duty::Gateway | Duty::Quic => tokio::spawn(surfaces.gateway.clone().serve(connection, from)),
            Duty::Admin => tokio::spawn(serve_admin(surfaces.context.observer.clone(), connection)),
        };
    }
}
