//! A connection to the portal: its TLS, and the little time and memory that it gets until it has shown a good proof.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Response;
use http::request::Parts;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;

use super::below_tls::{BelowTls, SEND_BUFFER};
use super::dispatch;
use super::shared::Shared;
use super::visit::Peer;
use crate::failure::with_causes;
use crate::net::{ResetSwitch, Resettable, Socket};
use crate::outbound::{Account, Client, Front, Outbound, Reply, RequestBody};

const START_OF_TLS: u8 = 0x16;
const NOT_TLS: &str = "HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Type: text/plain\r\n\
                       Content-Length: 47\r\n\r\nThis port speaks only HTTPS. Write https://...\n";
const PLAIN_HEAD: usize = 8 << 10;
/// How long a stranger has to take its last answer. A login's callback waits for the provider meanwhile.
const LAST_ANSWER: Duration = Duration::from_secs(20);

struct Connection {
    peer: Arc<Peer>,
    closing: CancellationToken,
}

pub async fn serve(shared: &Arc<Shared>, socket: TcpStream, from: SocketAddr) {
    let Some(arrival) = shared.outbound.greet(&socket).await else { return };
    let peer = Arc::new(Peer::new(shared.clone(), from));
    let (account, deadline) = (&arrival.account, arrival.first_head_by);
    // Boxed, so that a connection that says nothing takes little.
    let shaken = Box::pin(account.unless_ousted(timeout_at(deadline, shake_hands(&peer, account, socket))));
    let Ok(Ok(Some((socket, reset)))) = shaken.await else { return };
    let connection = Arc::new(Connection { peer, closing: shared.outbound.closing.child_token() });
    tokio::select! {
        biased;
        () = arrival.serve(&connection, socket, reset) => {}
        () = connection.outstays_its_welcome(deadline) => tracing::debug!(%from, "a stranger has had its time"),
    }
}

async fn shake_hands(peer: &Arc<Peer>, account: &Arc<Account>, socket: TcpStream) -> Option<(Socket, ResetSwitch)> {
    let mut first = [0];
    if socket.peek(&mut first).await.ok()? == 0 {
        return None;
    }
    if first != [START_OF_TLS] {
        // The client is gone either way.
        let _ = turn_away(socket).await;
        return None;
    }
    peer.shared.handshakes.pass().await;
    let acceptor = peer.shared.settings.load().as_ref()?.certificate.acceptor();
    let (socket, reset) = Resettable::new(socket);
    let socket = BelowTls::new(socket, peer.clone(), account.clone());
    match acceptor.accept_with(socket, |tls| tls.set_buffer_limit(Some(SEND_BUFFER))).await {
        Ok(stream) => Some((Box::new(stream), reset)),
        Err(error) => {
            tracing::debug!(from = %peer.address, reason = with_causes(&error), "a TLS handshake with the portal failed");
            None
        }
    }
}

async fn turn_away(mut socket: TcpStream) -> io::Result<()> {
    // A close with the request unread would be a reset, which can overtake the answer.
    if socket.read(&mut vec![0; PLAIN_HEAD]).await? > 0 {
        socket.write_all(NOT_TLS.as_bytes()).await?;
    }
    Ok(())
}

impl Connection {
    /// A stranger's connection is told to go at the deadline, and is cut a little later.
    async fn outstays_its_welcome(&self, deadline: Instant) {
        sleep_until(deadline).await;
        if !self.peer.is_known() {
            self.closing.cancel();
            sleep(LAST_ANSWER).await;
        }
        if self.peer.is_known() {
            std::future::pending::<()>().await;
        }
    }
}

impl Front for Connection {
    /// Room for a token with hundreds of groups, and a backend's own cookies.
    const MAX_HEAD_BYTES: usize = 32 << 10;

    fn outbound(&self) -> &Arc<Outbound> {
        &self.peer.shared.outbound
    }

    fn closing(&self) -> &CancellationToken {
        &self.closing
    }

    async fn answer(self: Arc<Self>, client: Client, request: Parts, body: RequestBody) -> Response<Reply> {
        dispatch::answer(&self.peer, &client, request, body).await
    }
}
