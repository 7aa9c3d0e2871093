//! Connections to HTTP backends, kept for the next request.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use foldhash::HashMap;
use http::{Request, Response};
use hyper::body::Incoming;
use tokio::time::Instant;

use super::connection::{Connection, Upload};
use crate::config::{Endpoint, HttpUrl};
use crate::failure::{Failure, FailureKind, with_causes};
use crate::limits::{Slots, lock};

const IDLE_LIMIT: Duration = Duration::from_secs(30);
/// A request that cannot be repeated takes only a connection that no backend would have found idle yet.
const CERTAINLY_FRESH: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Idle {
    /// Oldest first.
    connections: HashMap<Endpoint, Vec<Connection>>,
    reaping: bool,
}

#[derive(Default)]
pub struct Pool {
    idle: Mutex<Idle>,
    large_readers: Arc<Slots>,
}

impl Pool {
    /// Sends the request that `build` makes. With `repeatable`, it may be built and sent a second time if a kept
    /// connection turns out to be closed.
    pub async fn send(
        &self,
        url: &HttpUrl,
        repeatable: bool,
        mut build: impl FnMut() -> Result<Request<Upload>, Failure>,
    ) -> Result<(Response<Incoming>, Connection), Failure> {
        let mut request = build()?;
        if let Some(mut kept) = self.take(url, if repeatable { IDLE_LIMIT } else { CERTAINLY_FRESH }) {
            request = match kept.sender.try_send_request(request).await {
                Ok(response) => return Ok((response, kept)),
                Err(mut error) => match error.take_message() {
                    Some(unsent) => unsent,
                    None if repeatable && !error.error().is_parse() => build()?,
                    None => return Err(unanswered(&error.into_error())),
                },
            };
        }
        let mut fresh = Box::pin(Connection::open(url, &self.large_readers)).await?;
        let response = fresh.sender.send_request(request).await.map_err(|error| unanswered(&error))?;
        Ok((response, fresh))
    }

    fn take(&self, url: &HttpUrl, max_idle: Duration) -> Option<Connection> {
        let mut idle = lock(&self.idle);
        let connections = idle.connections.get_mut(&url.endpoint)?;
        while connections.pop_if(|connection| connection.sender.is_closed()).is_some() {}
        let index =
            connections.iter().rposition(|connection| connection.tls == url.tls && connection.sender.is_ready())?;
        // One that is too old is closed, or rare POSTs would each leave a connection behind.
        Some(connections.remove(index)).filter(|connection| connection.idle_since.elapsed() < max_idle)
    }

    /// Takes back a connection whose response has been read to its end.
    pub fn keep(self: &Arc<Self>, url: &HttpUrl, mut connection: Connection) {
        connection.idle_since = Instant::now();
        let mut idle = lock(&self.idle);
        match idle.connections.get_mut(&url.endpoint) {
            Some(connections) => connections.push(connection),
            None => drop(idle.connections.insert(url.endpoint.clone(), vec![connection])),
        }
        if !std::mem::replace(&mut idle.reaping, true) {
            tokio::spawn(reap(Arc::downgrade(self)));
        }
    }
}

/// Closes connections that have idled too long, for as long as there are any.
async fn reap(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(IDLE_LIMIT / 3).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = lock(&pool.idle);
        idle.connections.retain(|_, connections| {
            connections
                .retain(|connection| !connection.sender.is_closed() && connection.idle_since.elapsed() < IDLE_LIMIT);
            !connections.is_empty()
        });
        idle.reaping = !idle.connections.is_empty();
        if !idle.reaping {
            return;
        }
    }
}

fn unanswered(error: &hyper::Error) -> Failure {
    let from_upload = std::error::Error::source(error).and_then(|source| source.downcast_ref::<Failure>());
    let what = if error.is_parse() { "sent an invalid response" } else { "did not answer" };
    from_upload
        .cloned()
        .unwrap_or_else(|| FailureKind::UpstreamReset.because(format!("the backend {what}: {}", with_causes(error))))
}
