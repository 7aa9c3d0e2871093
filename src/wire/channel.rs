//! The client's side of a gRPC connection. It is on h2 itself, since hyper does not tell of a GOAWAY.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, Stream, StreamExt};
use h2::client::{Builder, Connection, SendRequest};
use h2::{Ping, PingPong, Reason, RecvStream, SendStream};
use http::{Request, Response, StatusCode, header};
use http_body::{Body, Frame};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status, Streaming};

use super::batches::{Batches, Payload};
use super::grpc::{HEALTH_CHECK, Reader};
use super::oversized::WithoutOversized;
use crate::limits::lock;
use crate::net::Socket;

const MAX_FRAME: u32 = 256 << 10;
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// Enough for 300 MB/s over a 50 ms path. A reader that keeps up never holds it in memory.
const STREAM_WINDOW: u32 = 16 << 20;
/// h2 ends a connection whose small unread frames outweigh half of this.
const CONNECTION_WINDOW: u32 = 64 << 20;
/// Small, because what waits here can no longer be overtaken by a more urgent frame.
const SEND_BUFFER: usize = 128 << 10;
/// Aether sends envelopes of up to this size. A larger one is skipped.
const MAX_FROM_GATEWAY: usize = 16 << 20;
/// Aether refuses pings that are under 10 s apart.
pub const PING_INTERVAL: Duration = Duration::from_secs(12);
const PING_TIMEOUT: Duration = Duration::from_secs(10);

/// A gateway ends a call with a status, so a bare reset or one of these is the work of something in between.
const LIMIT_STATUSES: [StatusCode; 3] =
    [StatusCode::REQUEST_TIMEOUT, StatusCode::PAYLOAD_TOO_LARGE, StatusCode::GATEWAY_TIMEOUT];
const INTERMEDIARY: &str = "this looks like the limit of a proxy or load balancer in between: with nginx, set \
                            client_max_body_size 0, and raise grpc_read_timeout, grpc_send_timeout and \
                            client_body_timeout";

/// One HTTP/2 connection to a gRPC server. Dropping it closes the connection.
pub struct Channel {
    sender: SendRequest<Bytes>,
    origin: String,
    health: Arc<Health>,
    /// The connection's driver, and whatever runs alongside.
    tasks: Vec<AbortOnDropHandle<()>>,
}

/// What the driver and the calls of one connection know of it.
struct Health {
    going_away: CancellationToken,
    pings: Mutex<Pings>,
}

struct Pings {
    /// The silence after which one is sent.
    interval: Duration,
    last_heard: Instant,
    are_too_many: bool,
    went_unanswered: bool,
}

impl Channel {
    /// `origin` is the scheme and authority, such as `https://gateway:50051`.
    pub async fn open(socket: Socket, origin: String) -> Result<Self, Status> {
        let (sender, connection) = Builder::new()
            .enable_push(false)
            .max_frame_size(MAX_FRAME)
            .max_header_list_size(MAX_HEADER_BYTES)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buffer_size(SEND_BUFFER)
            .handshake(socket)
            .await
            .map_err(|error| unavailable(&error))?;
        let pings =
            Pings { interval: PING_INTERVAL, last_heard: Instant::now(), are_too_many: false, went_unanswered: false };
        let health = Arc::new(Health { going_away: CancellationToken::new(), pings: Mutex::new(pings) });
        let driver = tokio::spawn(drive(connection, sender.clone(), health.clone()));
        Ok(Self { sender, origin, health, tasks: vec![AbortOnDropHandle::new(driver)] })
    }

    /// Runs `work`, which makes calls of its own on this connection, until this channel is dropped.
    pub fn alongside<F: Future<Output = ()> + Send + 'static>(&mut self, work: impl FnOnce(Self) -> F) {
        let shared = Self {
            sender: self.sender.clone(),
            origin: self.origin.clone(),
            health: self.health.clone(),
            tasks: Vec::new(),
        };
        self.tasks.push(AbortOnDropHandle::new(tokio::spawn(work(shared))));
    }

    pub fn set_ping_interval(&self, interval: Duration) {
        lock(&self.health.pings).interval = interval;
    }

    /// Whether the server has ended the connection with `too_many_pings`.
    pub fn has_pinged_too_often(&self) -> bool {
        lock(&self.health.pings).are_too_many
    }

    pub fn fell_silent(&self) -> bool {
        lock(&self.health.pings).went_unanswered
    }

    /// Resolves once the server has announced, in good order, that it will close the connection.
    pub async fn going_away(&self) {
        self.health.going_away.cancelled().await;
    }

    /// Starts a call. `messages` are sent at once, without waiting for the server's headers.
    pub async fn call<T: Payload>(
        &mut self,
        path: &str,
        metadata: &[(&'static str, &'static str)],
        messages: impl Stream<Item = T> + Send + 'static,
    ) -> Result<Streaming<Bytes>, Status> {
        let (head, downward) = self.start(path, metadata, messages).await?.into_parts();
        let body = Downward { stream: downward, health: self.health.clone() };
        match Status::from_header_map(&head.headers) {
            Some(status) if status.code() == Code::Ok => Ok(Streaming::new_empty(Reader, body)),
            Some(status) => Err(status),
            None if LIMIT_STATUSES.contains(&head.status) => {
                Err(Status::unavailable(format!("it answered with HTTP status {}; {INTERMEDIARY}", head.status)))
            }
            None if head.status != StatusCode::OK => Err(not_grpc(head.status)),
            None => {
                let body = WithoutOversized::new(body, MAX_FROM_GATEWAY);
                Ok(Streaming::new_response(Reader, body, StatusCode::OK, None, Some(MAX_FROM_GATEWAY)))
            }
        }
    }

    /// Whether a server behind this connection answers a call. What it says does not matter.
    pub async fn probe(&mut self) -> Result<(), Status> {
        let response = self.start(HEALTH_CHECK, &[], futures_util::stream::iter([Vec::new()])).await?;
        match Status::from_header_map(response.headers()) {
            Some(status) if status.code() == Code::Unavailable => Err(status),
            None if response.status().is_server_error() => Err(not_grpc(response.status())),
            _ => Ok(()),
        }
    }

    async fn start<T: Payload>(
        &mut self,
        path: &str,
        metadata: &[(&'static str, &'static str)],
        messages: impl Stream<Item = T> + Send + 'static,
    ) -> Result<Response<RecvStream>, Status> {
        let mut request = Request::post(format!("{}{path}", self.origin))
            .header(header::CONTENT_TYPE, "application/grpc")
            .header(header::TE, "trailers");
        for (name, value) in metadata {
            request = request.header(*name, *value);
        }
        let request = request.body(()).map_err(|error| unavailable(&error))?;
        let failed = |error| self.health.describe(&error);
        poll_fn(|cx| self.sender.poll_ready(cx)).await.map_err(failed)?;
        let (response, upward) = self.sender.send_request(request, false).map_err(failed)?;
        // An error in sending also reaches the response.
        tokio::spawn(send(Batches::request(messages.map(Ok).boxed()), upward));
        response.await.map_err(failed)
    }
}

impl Health {
    fn hear(&self) {
        lock(&self.pings).last_heard = Instant::now();
    }

    fn next_ping(&self) -> Instant {
        let pings = lock(&self.pings);
        pings.last_heard + pings.interval
    }

    fn note_goaway(&self, goaway: &h2::Error) {
        match goaway.reason() {
            Some(Reason::NO_ERROR) => self.going_away.cancel(),
            // h2 gives a GOAWAY's own words only as part of its text.
            _ if goaway.to_string().contains("too_many_pings") => lock(&self.pings).are_too_many = true,
            _ => {}
        }
    }

    fn describe(&self, error: &h2::Error) -> Status {
        if lock(&self.pings).went_unanswered {
            Status::unavailable(format!("a ping went unanswered for {} s", PING_TIMEOUT.as_secs()))
        } else if error.is_reset() && error.is_remote() && error.reason() != Some(Reason::REFUSED_STREAM) {
            let reason = error.reason().unwrap_or(Reason::NO_ERROR);
            Status::unavailable(format!("the stream was reset ({reason:?}) without a status; {INTERMEDIARY}"))
        } else {
            unavailable(error)
        }
    }
}

/// Runs the connection until it ends or has gone silent. Its error also reaches whichever call is open.
async fn drive(mut connection: Connection<Socket, Bytes>, mut sender: SendRequest<Bytes>, health: Arc<Health>) {
    let Some(ping_pong) = connection.ping_pong() else { return };
    let running = poll_fn(|cx| {
        let polled = connection.poll_unpin(cx);
        // A GOAWAY shows only in that no new stream may start.
        if let Poll::Ready(Err(error)) = sender.poll_ready(cx)
            && error.is_go_away()
            && error.is_remote()
        {
            health.note_goaway(&error);
        }
        polled
    });
    tokio::select! {
        biased;
        _ = running => {}
        () = until_silent(ping_pong, &health) => lock(&health.pings).went_unanswered = true,
    }
}

async fn until_silent(mut ping_pong: PingPong, health: &Health) {
    loop {
        while Instant::now() < health.next_ping() {
            sleep_until(health.next_ping()).await;
        }
        let mut pong = pin!(ping_pong.ping(Ping::opaque()));
        // On a slow path the answer can be far behind data, which shows life just as well.
        while timeout(PING_TIMEOUT, &mut pong).await.is_err() {
            if lock(&health.pings).last_heard.elapsed() >= PING_TIMEOUT {
                return;
            }
        }
        health.hear();
    }
}

/// Takes the next piece of `body` only once there is room for the last, so that what waits can still be overtaken.
async fn send(mut body: impl Body<Data = Bytes> + Unpin, mut stream: SendStream<Bytes>) -> Result<(), h2::Error> {
    loop {
        let next = poll_fn(|cx| match body.frame().poll_unpin(cx) {
            Poll::Ready(frame) => Poll::Ready(Ok(frame.and_then(Result::ok).and_then(|frame| frame.into_data().ok()))),
            Poll::Pending => stream.poll_reset(cx).map(|reset| Err(reset.map_or_else(|error| error, Into::into))),
        });
        let Some(data) = next.await? else { return stream.send_data(Bytes::new(), true) };
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            poll_fn(|cx| stream.poll_capacity(cx)).await.ok_or(Reason::STREAM_CLOSED)??;
        }
        stream.send_data(data, false)?;
    }
}

/// The body of a response.
struct Downward {
    stream: RecvStream,
    health: Arc<Health>,
}

impl Body for Downward {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = match ready!(self.stream.poll_data(cx)) {
            Some(Ok(data)) => {
                self.health.hear();
                // It fails only on a stream that has ended, which the next poll will tell.
                let _ = self.stream.flow_control().release_capacity(data.len());
                Ok(Some(Frame::data(data)))
            }
            Some(Err(error)) => Err(error),
            None => ready!(self.stream.poll_trailers(cx)).map(|trailers| trailers.map(Frame::trailers)),
        };
        Poll::Ready(frame.map_err(|error| self.health.describe(&error)).transpose())
    }
}

fn not_grpc(status: StatusCode) -> Status {
    Status::unavailable(format!("it answered with HTTP status {status}, not with gRPC"))
}

fn unavailable(error: &(dyn std::error::Error + 'static)) -> Status {
    Status::unavailable(crate::failure::with_causes(error))
}

#[cfg(test)]
mod tests {
    use futures_util::stream;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_server_that_stops_answering_is_given_up_one_interval_and_a_timeout_later() {
        let (near, far) = tokio::io::duplex(1 << 16);
        let mut channel = Channel::open(Box::new(near), "http://gateway".into()).await.unwrap();
        channel.set_ping_interval(PING_INTERVAL * 2);
        let mut server = h2::server::handshake(far).await.unwrap();
        let mut call = pin!(channel.call("/call", &[], stream::pending::<Vec<u8>>()));
        let answer_pings = async {
            let unanswered_call = server.accept().await;
            timeout(PING_INTERVAL * 11, server.accept()).await.unwrap_err();
            unanswered_call
        };
        let started = Instant::now();
        let _held = tokio::select! {
            _ = &mut call => panic!("it gave up on a server that answers"),
            held = answer_pings => held,
        };
        assert_eq!(call.await.unwrap_err().message(), "a ping went unanswered for 10 s");
        assert_eq!(started.elapsed(), PING_INTERVAL * 12 + PING_TIMEOUT);
    }
}
