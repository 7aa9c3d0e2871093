//! The body of a client's request: collected, streamed, or thrown away.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;

use crate::failure::{Failure, FailureKind};
use crate::flow::STOCK_CHUNK;
use crate::limits::{Budget, Charge};
use crate::link::body::{join, poll_segment, send_body};
use crate::link::{Stream, idled};

/// Many clients read no answer until they have sent their whole request, and a close would reset them first.
const DISCARD_TIME: Duration = Duration::from_secs(10);
/// A body of this size goes inline however full the budget is.
const ALWAYS_INLINE: u64 = 16 << 10;

/// Whether to collect the body and send it with its head. Room is set aside for all of it at once, so clients that
/// are slow to send must not be able to take the whole budget that way.
pub fn goes_inline(length: Option<u64>, headers: &HeaderMap, budget: &Budget) -> bool {
    let fits = |length| length <= ALWAYS_INLINE || (length <= STOCK_CHUNK as u64 && budget.is_ample());
    length.is_some_and(fits) && !headers.contains_key(header::TRAILER)
}

pub async fn collect(mut body: Incoming, idle: Duration) -> Result<Bytes, Failure> {
    let mut pieces = Vec::new();
    loop {
        let stalled = |_| FailureKind::Timeout.because("the client stopped in the middle of its request body");
        let piece =
            timeout(idle, poll_fn(|cx| poll_segment(&mut body, cx))).await.map_err(stalled)?.map_err(unreadable)?;
        let end = piece.end;
        pieces.push(piece);
        if end {
            return Ok(join(pieces));
        }
    }
}

pub async fn send(held: Charge, stream: Arc<Stream>, mut body: Incoming, idle: Duration) {
    let outcome = tokio::select! {
        biased;
        outcome = send_body(&stream, Vec::new(), held, &mut body, u64::MAX) => outcome.map_err(unreadable),
        failure = idled(&stream, Some(idle)) => Err(failure),
    };
    match outcome {
        // The response may be over already, and the stream must live until the upload has arrived.
        Ok(()) => drop(tokio::spawn(async move { drop(timeout(idle, stream.acknowledged()).await) })),
        Err(failure) => {
            // A terminator that takes no more may have answered, and that answer stands.
            if failure.kind != FailureKind::Cancelled {
                drop(stream.end(Err(failure)));
            }
            tokio::spawn(discard(body));
        }
    }
}

/// Keeps a client's broken body from passing for a backend's reset.
fn unreadable(failure: Failure) -> Failure {
    match failure.kind {
        FailureKind::UpstreamReset => FailureKind::DecodeFailed.because(format!("from the client, {}", failure.reason)),
        _ => failure,
    }
}

pub async fn discard(mut body: Incoming) {
    drop(timeout(DISCARD_TIME, async { while let Some(Ok(_)) = body.frame().await {} }).await);
}
