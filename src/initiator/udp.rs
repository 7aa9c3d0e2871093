//! A forwarded UDP port. Each client has a tunnel of its own, which expires when idle.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::Initiator;
use crate::config::Forward;
use crate::failure::{Failure, FailureKind};
use crate::flow::Segment;
use crate::limits::Charge;
use crate::link::datagrams_idled;
use crate::net::poll_datagram;

/// More datagrams than this from one client are dropped while its tunnel is busy, as a network would drop them.
const QUEUE: usize = 1024;
/// A client whose tunnel was refused is not tried again sooner.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

type Datagram = (Bytes, Charge);

impl Initiator {
    /// Serves the port until dropped. `forward` gives the settings for each new client.
    pub async fn serve_udp(self: Arc<Self>, socket: UdpSocket, forward: impl Fn() -> Option<Arc<Forward>>) {
        let (socket, budget) = (Arc::new(socket), &self.context.link.budget);
        let mut clients: HashMap<SocketAddr, mpsc::Sender<Datagram>> = HashMap::default();
        loop {
            let Ok((datagram, client)) = poll_fn(|cx| poll_datagram(&socket, cx)).await else { continue };
            if clients.get(&client).is_none_or(mpsc::Sender::is_closed) {
                if clients.len() == clients.capacity() {
                    clients.retain(|_, queue| !queue.is_closed());
                }
                let Some(forward) = forward() else { continue };
                let (queue, datagrams) = mpsc::channel(QUEUE);
                clients.insert(client, queue);
                tokio::spawn(self.clone().serve_client(socket.clone(), client, forward, datagrams));
            }
            if let Some(queue) = clients.get(&client).filter(|queue| budget.is_ample() || queue.capacity() == QUEUE) {
                let held = budget.charge(datagram.len());
                drop(queue.try_send((datagram, held)));
            }
        }
    }

    async fn serve_client(
        self: Arc<Self>,
        socket: Arc<UdpSocket>,
        client: SocketAddr,
        forward: Arc<Forward>,
        mut datagrams: mpsc::Receiver<Datagram>,
    ) {
        let tunnel = match self.open_tunnel(forward.far()).await {
            Ok(tunnel) => tunnel,
            // Waiting out a full table would let a flood of senders pile up.
            Err(failure) if failure.kind == FailureKind::Unavailable => return,
            Err(_) => return tokio::time::sleep(RETRY_PAUSE).await,
        };
        let stream = &tunnel.stream;
        let outward = async {
            while let Some((datagram, _held)) = datagrams.recv().await {
                stream.send(Segment::of(datagram)).await?;
            }
            Ok::<_, Failure>(())
        };
        let inward = async {
            loop {
                let Segment { data, end, .. } = stream.read().await?;
                if !(end && data.is_empty()) {
                    // The client may have gone, which UDP does not treat as an error either.
                    drop(socket.send_to(&data, client).await);
                }
                if end {
                    return Ok(());
                }
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = inward => outcome,
            outcome = outward => outcome,
            // Going quiet is how a UDP client says goodbye.
            _ = datagrams_idled(stream, forward.idle_timeout) => Ok(()),
        };
        drop(stream.end(outcome));
    }
}
