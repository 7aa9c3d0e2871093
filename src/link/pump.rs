//! Joins a stream to a local connection, in both directions.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use futures_util::future::{self, FusedFuture};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};

use super::stream::Stream;
use crate::failure::{Failure, FailureKind};
use crate::flow::Segment;

/// Reads start small and grow with the traffic.
const FIRST_READ: usize = 4 << 10;
/// How long one direction may go on delivering after the other has failed or the peer has closed.
const LAST_WORDS: Duration = Duration::from_secs(2);
const QUIET_IN_DRAIN: Duration = Duration::from_secs(1);

fn broken(action: &str, error: &io::Error) -> Failure {
    FailureKind::UpstreamReset.because(format!("socket {action}: {error}"))
}

/// Carries `connection` over `stream` until both directions have ended, and ends the stream.
pub async fn pump(
    stream: &Stream,
    connection: impl AsyncRead + AsyncWrite,
    idle: Option<Duration>,
) -> Result<(), Failure> {
    let (reader, writer) = tokio::io::split(connection);
    let write_failed = AtomicBool::new(false);
    let inward = pump_in(stream, writer).inspect(|result| write_failed.store(result.is_err(), Relaxed));
    splice(stream, pump_out(stream, reader, &write_failed), inward, idle).await
}

/// Sends what `reader` yields, then the end. A socket reports a reset only once, so if a write has had the error,
/// the end of input that follows is not a real one.
pub async fn pump_out(
    stream: &Stream,
    mut reader: impl AsyncRead + Unpin,
    write_failed: &AtomicBool,
) -> Result<(), Failure> {
    let mut size = FIRST_READ;
    loop {
        // The buffer lives for one poll, so an idle connection holds none.
        let read = poll_fn(|cx| {
            let room = ready!(stream.poll_room(cx)).ok();
            let mut buffer = BytesMut::with_capacity(room.map_or(size, |room| room.min(size)));
            let read = ready!(tokio_util::io::poll_read_buf(Pin::new(&mut reader), cx, &mut buffer));
            Poll::Ready(read.map(|_| (buffer, room.is_some())))
        });
        let (buffer, wanted) = read.await.map_err(|error| broken("read", &error))?;
        size = (buffer.len() * 4).clamp(FIRST_READ, crate::flow::STOCK_CHUNK);
        if buffer.is_empty() && write_failed.load(Relaxed) {
            return Err(broken("read", &io::ErrorKind::ConnectionReset.into()));
        }
        let end = buffer.is_empty();
        // After a close, reading goes on: unread data would turn our own close into a reset, and lose what we wrote.
        if wanted {
            let data =
                if buffer.len() < buffer.capacity() / 2 { Bytes::copy_from_slice(&buffer) } else { buffer.freeze() };
            // Its failure is the stream's, which `splice` watches.
            let _ = stream.send(Segment { end, ..Segment::of(data) }).await;
        }
        if end {
            return Ok(());
        }
    }
}

/// Writes what arrives to `writer`, and shuts it at the end.
pub async fn pump_in(stream: &Stream, mut writer: impl AsyncWrite + Unpin) -> Result<(), Failure> {
    loop {
        let Segment { data, end, .. } = stream.read().await?;
        stream.keep_in_hand(data.len());
        writer.write_all(&data).await.map_err(|error| broken("write", &error))?;
        drop(data);
        stream.keep_in_hand(0);
        writer.flush().await.map_err(|error| broken("write", &error))?;
        if !end {
            continue;
        }
        return match writer.shutdown().await {
            // The other end has closed both ways, so it has no use for the end of input.
            Err(error) if error.kind() == io::ErrorKind::NotConnected => Ok(()),
            result => result.map_err(|error| broken("write", &error)),
        };
    }
}

/// Runs the two directions of a tunnel to their ends, then ends the stream. Each finishes by itself, so a
/// half-close passes.
pub async fn splice(
    stream: &Stream,
    outward: impl Future<Output = Result<(), Failure>>,
    inward: impl Future<Output = Result<(), Failure>>,
    idle: Option<Duration>,
) -> Result<(), Failure> {
    let (mut outward, mut inward) = (pin!(outward.fuse()), pin!(inward.fuse()));
    let work = async {
        while !(outward.is_terminated() && inward.is_terminated()) {
            tokio::select! {
                result = &mut outward, if !outward.is_terminated() => if let Err(failure) = result {
                    let _ = timeout(LAST_WORDS, stream.acknowledged()).await;
                    return Err(failure);
                },
                result = &mut inward, if !inward.is_terminated() => if let Err(failure) = result {
                    // The connection may have said something before it broke.
                    if !outward.is_terminated() && stream.outcome().is_none() {
                        let _ = timeout(LAST_WORDS, &mut outward).await;
                    }
                    let _ = timeout(LAST_WORDS, stream.acknowledged()).await;
                    return Err(failure);
                },
                outcome = stream.closed() => {
                    if !inward.is_terminated() {
                        match outcome {
                            Ok(()) => (&mut inward).await?,
                            Err(_) => {
                                let _ = timeout(LAST_WORDS, &mut inward).await;
                            }
                        }
                    }
                    if !outward.is_terminated() && outcome.is_ok() {
                        let _ = timeout(LAST_WORDS, &mut outward).await;
                    }
                    return outcome;
                }
            }
        }
        stream.acknowledged().await?;
        if stream.awaits_close() {
            let _ = timeout(LAST_WORDS, stream.closed()).await;
        }
        Ok(())
    };
    let outcome = tokio::select! {
        biased;
        failure = stream.evicted() => Err(failure),
        outcome = work => outcome,
        failure = idled(stream, idle) => Err(failure),
    };
    stream.end(outcome)
}

/// Waits until no data has passed either way for `limit`.
pub async fn idled(stream: &Stream, limit: Option<Duration>) -> Failure {
    let Some(limit) = limit else { return std::future::pending().await };
    while stream.last_data() + limit > Instant::now() {
        sleep_until(stream.last_data() + limit).await;
    }
    FailureKind::Timeout.because(format!("no data for {}", humantime::format_duration(limit)))
}

/// As [`idled`]. Datagrams have no end that a drain could wait for, so during one a short quiet is enough.
pub async fn datagrams_idled(stream: &Stream, limit: Option<Duration>) -> Failure {
    let draining = async {
        stream.link().withdrawal().await;
        idled(stream, Some(QUIET_IN_DRAIN)).await
    };
    future::select(pin!(idled(stream, limit)), pin!(draining)).await.factor_first().0
}
