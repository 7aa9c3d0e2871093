//! The gRPC server of the gateway and of the relay. It bounds what a connection can make us hold, and for how long.
//!
//! It drives h2 itself, because hyper cannot widen a window once a client has been admitted.

mod call;
mod intake;
mod line;
mod messages;
mod reply;
mod reservations;
mod visit;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use tokio::time::timeout;
use tonic::body::Body;

pub use self::call::Call;
use self::intake::Intake;
pub use self::line::{Closing, Line};
pub use self::messages::Messages;
use self::reservations::Reassembly;
use crate::limits::{Budget, Lobby, Portion, Slots};
use crate::net::Io;

const MAX_CALLS: u32 = 64;
const MAX_METADATA: u32 = 16 << 10;
/// How long calls may still answer on a connection that has had its time.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// The sizes of a connection's own buffers.
#[derive(Clone, Copy)]
struct Buffers {
    /// h2 collects a whole frame before it shows any of it.
    frame: u32,
    /// For each call. What waits here can no longer be overtaken by a more urgent frame.
    send: usize,
}

const SMALL: Buffers = Buffers { frame: 16 << 10, send: 32 << 10 };
/// They save system calls, which bound a stream on a very fast path.
const LARGE: Buffers = Buffers { frame: 256 << 10, send: 128 << 10 };
/// One connection has large buffers for each time that this fits into the budget.
const BUDGET_FOR_LARGE: usize = 8 << 20;

pub struct Server {
    budget: Arc<Budget>,
    stream_window: u32,
    lobby: Arc<Lobby>,
    /// What h2 holds for calls that are not being read.
    unread: Portion,
    reassembly: Reassembly,
    large_buffers: Arc<Slots>,
    /// Connections that have a session.
    admitted: Arc<Slots>,
}

impl Server {
    pub fn new(budget: &Arc<Budget>, stream_window: u32) -> Self {
        Self {
            budget: budget.clone(),
            stream_window,
            lobby: Lobby::new(visit::capacity(budget)),
            unread: Portion::new(budget, 3, 0),
            reassembly: Reassembly::new(budget),
            large_buffers: Arc::default(),
            admitted: Arc::default(),
        }
    }

    /// Takes note of a new connection. Its time to start a session runs from now.
    pub fn arrive(&self) -> Arc<Line> {
        self.lobby.resize(visit::capacity(&self.budget));
        Line::new(&self.lobby, &self.unread, &self.admitted)
    }

    /// How many connections without a session there is room for, if each takes so many bytes.
    pub fn room_for_strangers(&self, bytes: usize) -> usize {
        visit::capacity(&self.budget).bytes / bytes
    }

    pub fn admitted_connections(&self) -> usize {
        self.admitted.taken()
    }

    /// Serves a connection until it ends. Each call is answered in a task of its own.
    pub async fn serve<F>(
        &self,
        line: &Arc<Line>,
        socket: impl Io,
        answer: impl Fn(Request<Messages>) -> F,
    ) -> Result<(), Closing>
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let _closed = line.closed.clone().drop_guard();
        let large = self.large_buffers.take(self.budget.total() / BUDGET_FOR_LARGE);
        let buffers = if large.is_some() { LARGE } else { SMALL };
        let socket = Intake::new(socket, line.clone(), 2 * buffers.frame as usize);
        let mut connection = line.while_welcome(self.settings(buffers).handshake::<_, Bytes>(socket)).await??;
        let mut silent = pin!(line.fallen_silent(connection.ping_pong()));
        let mut unwelcome = pin!(line.unwelcome());
        let mut admitted = pin!(line.admitted().fuse());
        let mut asked_to_move = pin!(line.asked_to_move().fuse());
        let closing = loop {
            tokio::select! {
                biased;
                call = connection.accept() => {
                    let Some((request, respond)) = call.transpose()? else { return Ok(()) };
                    let call = Call::new(line);
                    let response = answer(request.map(|body| Messages::new(body, &call, &self.reassembly)));
                    tokio::spawn(reply::reply(call, response, respond, buffers.send));
                }
                // Wider than one stream's, so that a session that is held up does not stop the others.
                () = &mut admitted => connection.set_target_window_size(4 * self.stream_window),
                () = &mut asked_to_move => connection.graceful_shutdown(),
                () = &mut silent => return Err(Closing::Silent),
                closing = &mut unwelcome => break closing,
            }
        };
        if matches!(closing, Closing::NoSession) {
            connection.graceful_shutdown();
            let _ = timeout(LAST_WORDS, poll_fn(|cx| connection.poll_closed(cx))).await;
        }
        Err(closing)
    }

    /// The connection's window stays at HTTP/2's 64 KiB until it has a session.
    fn settings(&self, buffers: Buffers) -> h2::server::Builder {
        let mut builder = h2::server::Builder::new();
        builder
            .initial_window_size(self.stream_window)
            .max_frame_size(buffers.frame)
            .max_send_buffer_size(buffers.send)
            .max_concurrent_streams(MAX_CALLS)
            .max_header_list_size(MAX_METADATA)
            // h2 would end a connection with many small unread frames. The intake stops reading it instead.
            .data_frame_budget(usize::MAX);
        builder
    }
}
