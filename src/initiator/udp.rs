//! A forwarded UDP port. Each client has a flow: a tunnel of its own, which expires when idle.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::surface::Initiator;
use crate::config::Forward;
use crate::failure::{Failure, FailureKind};
use crate::flow::Segment;
use crate::limits::{Charge, Slot, Slots};
use crate::link::datagrams_idled;
use crate::net::{DatagramPort, ReturnPath};
use crate::outbound::{Far, Tunnel};

/// More datagrams than this from one client are dropped while its tunnel is busy, as a network would drop them.
const QUEUE: usize = 1024;
/// What a datagram takes in a queue, however short it is.
const DATAGRAM_BYTES: usize = 96;
/// A client whose tunnel was refused is not tried again sooner.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

type Datagram = (Bytes, Charge);

struct Flow {
    port: Arc<DatagramPort>,
    client: ReturnPath,
    forward: Arc<Forward>,
    datagrams: mpsc::Receiver<Datagram>,
}

impl Initiator {
    /// Serves the port until dropped. `forward` gives the settings for each new client.
    pub async fn serve_udp(self: Arc<Self>, socket: UdpSocket, forward: impl Fn() -> Option<Arc<Forward>>) {
        let port = Arc::new(DatagramPort::new(socket));
        let budget = &self.outbound.context.link.budget;
        let opening = Arc::<Slots>::default();
        let mut clients: HashMap<ReturnPath, mpsc::Sender<Datagram>> = HashMap::default();
        loop {
            let Ok((datagram, client)) = port.receive().await else { continue };
            if clients.get(&client).is_none_or(mpsc::Sender::is_closed) {
                let most_flows = self.outbound.admission.most_flows();
                // Otherwise, in a flood, each flow would make way before it had carried anything.
                let Some(slot) = opening.take(most_flows) else { continue };
                let Some(forward) = forward() else { continue };
                if clients.len() == clients.capacity() {
                    clients.retain(|_, queue| !queue.is_closed());
                    // The next sweep is then as many new clients away as this one had to look at.
                    clients.reserve(clients.len());
                }
                let (queue, datagrams) = mpsc::channel(QUEUE);
                clients.insert(client, queue);
                tokio::spawn(self.clone().serve_flow(Flow { port: port.clone(), client, forward, datagrams }, slot));
            }
            let Some(queue) = clients.get(&client) else { continue };
            if budget.is_ample() || (queue.capacity() == QUEUE && !budget.is_tight()) {
                let held = budget.charge(datagram.len() + DATAGRAM_BYTES);
                let _ = queue.try_send((datagram, held));
            }
        }
    }

    async fn serve_flow(self: Arc<Self>, mut flow: Flow, opening: Slot) {
        let Ok(tunnel) = self.open_tunnel(Far::of(&flow.forward)).await else {
            let discard = async { while flow.datagrams.recv().await.is_some() {} };
            let _ = tokio::time::timeout(RETRY_PAUSE, discard).await;
            return;
        };
        drop(opening);
        let outcome = match tunnel.unless_ousted(flow.carry(&tunnel)).await {
            // Making way for a newer flow is how most of them end.
            Err(failure) if failure.kind == FailureKind::Cancelled => Ok(()),
            outcome => outcome,
        };
        let _ = tunnel.stream.end(outcome);
    }
}

impl Flow {
    async fn carry(&mut self, tunnel: &Tunnel) -> Result<(), Failure> {
        let stream = &tunnel.stream;
        let outward = async {
            while let Some((datagram, _held)) = self.datagrams.recv().await {
                tunnel.admitted.touch();
                stream.send(Segment::of(datagram)).await?;
            }
            Ok(())
        };
        let inward = async {
            loop {
                let Segment { data, end, .. } = stream.read().await?;
                tunnel.admitted.touch();
                if !(end && data.is_empty()) {
                    // The client may have gone, which UDP does not treat as an error either.
                    let _ = self.port.reply(&data, &self.client).await;
                }
                if end {
                    return Ok(());
                }
            }
        };
        tokio::select! {
            biased;
            outcome = inward => outcome,
            outcome = outward => outcome,
            // Going quiet is how a UDP client says goodbye.
            _ = datagrams_idled(stream, self.forward.idle_timeout) => Ok(()),
        }
    }
}
