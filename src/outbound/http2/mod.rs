//! HTTP/2 on a client's connection.
//!
//! It is served with `h2` itself. hyper would hide what each stream has buffered, and could not end one alone.

mod frames;
mod inbox;
mod socket;
mod stream;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use h2::Reason;
use h2::server::{Builder, Connection};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use self::socket::{ClientSocket, Usage};
use super::client::Client;
use super::front::Front;
use super::reply::Chunk;
use crate::limits::Slots;
use crate::net::Socket;

const MAX_STREAMS: u32 = 256;
const STREAM_WINDOW: u32 = 128 << 10;
/// How long a connection that is closed for being unused has to take the `GOAWAY` that says so.
const PARTING_TIME: Duration = Duration::from_secs(1);

/// Serves the connection to its end. `read` has been taken from its socket already.
pub async fn serve<F: Front>(
    front: &Arc<F>,
    socket: Socket,
    read: Bytes,
    client: &Client,
    first_head_by: Instant,
) -> Result<(), String> {
    let usage = Usage::new(&client.account);
    let socket = ClientSocket::new(socket, read, front.outbound(), &usage);
    let mut server = Builder::new();
    server.max_header_list_size(F::MAX_HEAD_BYTES as u32).max_concurrent_streams(MAX_STREAMS);
    // Every stream can fill its own window, so stalled uploads do not stop the others.
    server.initial_window_size(STREAM_WINDOW).initial_connection_window_size(MAX_STREAMS * STREAM_WINDOW);
    let mut served = pin!(async {
        let Ok(connection) = timeout_at(first_head_by, server.handshake(socket)).await else { return Ok(()) };
        accept_streams(front, connection?, client, &usage, first_head_by).await
    });
    let served = poll_fn(|cx| {
        usage.start_turn();
        served.as_mut().poll(cx)
    });
    client.account.unless_ousted(served).await.map_err(|failure| failure.reason)?.map_err(|error| error.to_string())
}

async fn accept_streams(
    front: &Arc<impl Front>,
    mut connection: Connection<ClientSocket, Chunk>,
    client: &Client,
    usage: &Usage,
    first_head_by: Instant,
) -> Result<(), h2::Error> {
    let streams = Arc::<Slots>::default();
    let mut is_unused = true;
    let mut is_closing = false;
    loop {
        tokio::select! {
            biased;
            next = connection.accept() => {
                let Some((request, respond)) = next.transpose()? else { return Ok(()) };
                is_unused = false;
                client.account.renew();
                stream::start(front, client, streams.take(usize::MAX), request, respond);
                usage.note_streams(streams.taken());
            }
            () = front.closing().cancelled(), if !is_closing => {
                is_closing = true;
                connection.graceful_shutdown();
            }
            () = sleep_until(first_head_by), if is_unused => {
                connection.abrupt_shutdown(Reason::NO_ERROR);
                return timeout(PARTING_TIME, poll_fn(|cx| connection.poll_closed(cx))).await.unwrap_or(Ok(()));
            }
        }
    }
}
