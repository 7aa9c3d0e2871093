//! The gateway's QUIC listener.

use std::future::pending;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use quinn::Incoming;
use tokio::net::UdpSocket;
use tokio_util::sync::CancellationToken;

use super::Gateway;
use super::greeting::Turned;
use super::upward::Arrival;
use crate::fleet::Peer;
use crate::limits::Slots;
use crate::link::carrier::quic::{self, Listener};
use crate::net::Socket;
use crate::wire::server::{Closing, Line};

/// What quinn keeps for a connection, also for a moment after it has been closed.
const CONNECTION_COST: usize = (32 << 10) + quic::STRANGERS_WINDOW;
/// How long the clients of a listener that has been turned off have to move.
const TIME_TO_MOVE: Duration = Duration::from_secs(6);

impl Gateway {
    /// When this is dropped, its clients are asked to leave, since their connections keep the port taken.
    pub async fn serve_quic(self: Arc<Self>, socket: UdpSocket) {
        let listener = match self.listen_on(socket) {
            Ok(listener) => listener,
            Err(error) => return tracing::error!(%error, "embedded_gateway.quic: cannot serve QUIC"),
        };
        let retired = CancellationToken::new();
        let _retire = retired.clone().drop_guard();
        let live = Arc::<Slots>::default();
        while let Some(incoming) = listener.next().await {
            // The lobby bounds those that live. Those that it has dismissed linger, and must not pile up.
            if listener.connections().saturating_sub(live.taken()) >= self.server.room_for_strangers(CONNECTION_COST) {
                incoming.ignore();
                continue;
            }
            let (gateway, retired, place) = (self.clone(), retired.clone(), live.take(usize::MAX));
            tokio::spawn(async move {
                let _place = place;
                let from = incoming.remote_address();
                let served = gateway.serve_incoming(incoming, &retired).await;
                gateway.report_closing(from, served);
            });
        }
    }

    fn listen_on(&self, socket: UdpSocket) -> io::Result<Listener> {
        let settings = self.settings();
        let tls = settings.as_ref().and_then(|settings| settings.gatekeeper.tls()).ok_or(io::ErrorKind::Unsupported)?;
        Listener::new(socket.into_std()?, tls.acceptor.config(), &tls.secret)
    }

    async fn serve_incoming(self: &Arc<Self>, incoming: Incoming, retired: &CancellationToken) -> Result<(), Closing> {
        let line = self.server.arrive();
        line.begin();
        line.hold(CONNECTION_COST);
        let from = incoming.remote_address();
        let shaken = line.while_welcome(Box::pin(self.shake_hands_on_quic(incoming))).await?;
        let Some((socket, arrival)) = self.unless_turned(from, shaken) else { return Ok(()) };
        let streams = arrival.quic.clone();
        tokio::select! {
            served = self.serve_calls(&line, socket, arrival) => served,
            () = send_away(&line, streams, retired) => Ok(()),
        }
    }

    async fn shake_hands_on_quic(&self, incoming: Incoming) -> Result<(Socket, Arrival), Turned> {
        let from = incoming.remote_address();
        let settings = self.settings().ok_or(Turned::Quietly)?;
        let tls = settings.gatekeeper.tls().ok_or(Turned::Quietly)?;
        let (socket, streams, chain) = quic::accept(incoming, tls.acceptor.config(), &self.quic_windows).await?;
        Ok((socket, Arrival { peer: Peer::new(from, chain)?, quic: Some(streams) }))
    }
}

/// Asks the client to move when there is a reason to. Returns when its connection has to be closed.
async fn send_away(line: &Line, streams: Option<quic::Streams>, retired: &CancellationToken) {
    let for_its_windows = async {
        if let Some(streams) = streams {
            streams.wanted_back().await;
            line.ask_to_move();
        }
        pending::<()>().await;
    };
    retired.run_until_cancelled(for_its_windows).await;
    line.ask_to_move();
    tokio::time::sleep(TIME_TO_MOVE).await;
}
