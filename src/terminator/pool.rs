//! Connections to HTTP backends, kept for the next request.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use foldhash::HashMap;
use http::{Request, Response};
use tokio::time::Instant;

use super::connection::{Connection, Download, Unanswered};
use super::dial::Server;
use super::tab::Tab;
use super::upload::Upload;
use crate::config::Endpoint;
use crate::failure::{Failure, FailureKind};
use crate::limits::{Budget, Charge, lock};

const IDLE_LIMIT: Duration = Duration::from_secs(30);
/// An older connection takes no new request, so that a name that moves is followed.
const AGE_LIMIT: Duration = Duration::from_secs(120);
/// A request that cannot be repeated takes only a connection that no backend would have found idle yet. In HTTP/2 a
/// backend says which requests it has not run, so any connection will do.
const CERTAINLY_FRESH: Duration = Duration::from_millis(500);
/// Idle connections may hold this fraction of `limits.buffer_bytes`, beside the budget.
const IDLE_SHARE: usize = 8;
/// The last quarter of that is left for small connections to backends that have few.
const SMALL_CONNECTION: usize = 96 << 10;
const FEW_CONNECTIONS: usize = 8;

struct Kept {
    connection: Connection,
    since: Instant,
    _held: Charge,
}

impl Kept {
    fn is_usable(&mut self) -> bool {
        !self.connection.is_closed() && self.since.elapsed() < IDLE_LIMIT && self.connection.age() < AGE_LIMIT
    }
}

#[derive(Default)]
struct Idle {
    /// Oldest first.
    connections: HashMap<Endpoint, Vec<Kept>>,
    reaping: bool,
}

pub struct Pool {
    idle: Mutex<Idle>,
    budget: Arc<Budget>,
    /// Counts what the idle connections hold.
    idle_bytes: Arc<Budget>,
}

impl Pool {
    pub fn new(budget: &Arc<Budget>) -> Arc<Self> {
        Arc::new(Self { idle: Mutex::default(), budget: budget.clone(), idle_bytes: Budget::new(usize::MAX) })
    }

    /// Sends the request that `build` makes. With `repeatable`, it may be built and sent a second time if a kept
    /// connection turns out to be closed. A failure is `DialFailed` only if the request can still be sent elsewhere.
    pub async fn send(
        &self,
        server: Server<'_>,
        tab: &Arc<Tab>,
        repeatable: bool,
        mut build: impl FnMut() -> Result<Request<Upload>, Failure>,
    ) -> Result<(Response<Download>, Connection), Failure> {
        let mut request = build()?;
        let mut is_untouched = true;
        let max_idle = if repeatable || server.http2 { IDLE_LIMIT } else { CERTAINLY_FRESH };
        if let Some(mut kept) = self.take(server, max_idle) {
            match kept.send(request, tab).await {
                Ok(response) => return Ok((response, kept)),
                Err(Unanswered::NotRun(unsent, _)) => {
                    is_untouched = !unsent.body().has_started();
                    request = *unsent;
                }
                Err(Unanswered::Closed(_)) if repeatable => {
                    is_untouched = false;
                    request = build()?;
                }
                Err(unanswered) => return Err(unanswered.into_failure()),
            }
        }
        let opened = Box::pin(Connection::open(server, tab)).await;
        let mut fresh = if is_untouched { opened } else { opened.map_err(after_contact) }?;
        let response = fresh.send(request, tab).await.map_err(Unanswered::into_failure)?;
        Ok((response, fresh))
    }

    fn take(&self, server: Server<'_>, max_idle: Duration) -> Option<Connection> {
        let mut idle = lock(&self.idle);
        let connections = idle.connections.get_mut(&server.url.endpoint)?;
        loop {
            let is_candidate = |kept: &mut Kept| kept.connection.suits(server) || kept.connection.is_closed();
            let index = connections.iter_mut().rposition(is_candidate)?;
            let mut kept = connections.remove(index);
            if kept.is_usable() {
                // One that has idled too long is closed, or rare POSTs would each leave a connection behind.
                return (kept.since.elapsed() < max_idle).then_some(kept.connection);
            }
        }
    }

    /// Takes back a connection whose response has been read to its end.
    pub fn keep(self: &Arc<Self>, endpoint: &Endpoint, mut connection: Connection) {
        connection.release();
        let cost = connection.cost();
        let mut idle = lock(&self.idle);
        let others = idle.connections.get_mut(endpoint);
        let share = self.budget.total() / IDLE_SHARE;
        let is_modest = cost <= SMALL_CONNECTION && others.as_ref().is_none_or(|others| others.len() < FEW_CONNECTIONS);
        let room = if is_modest { share } else { share / 4 * 3 };
        if connection.is_closed() || self.idle_bytes.used() + cost > room {
            return;
        }
        let kept = Kept { connection, since: Instant::now(), _held: self.idle_bytes.charge(cost) };
        if let Some(others) = others {
            others.push(kept);
        } else {
            idle.connections.insert(endpoint.clone(), vec![kept]);
        }
        if !std::mem::replace(&mut idle.reaping, true) {
            tokio::spawn(reap(Arc::downgrade(self)));
        }
    }
}

/// Callers send a request elsewhere when its dial has failed, which is wrong once it may have run here.
pub fn after_contact(failure: Failure) -> Failure {
    match failure.kind {
        FailureKind::DialFailed => FailureKind::UpstreamReset
            .because(format!("the backend was sent the request, and then: {}", failure.reason)),
        _ => failure,
    }
}

/// Closes connections that are of no more use, for as long as there are any.
async fn reap(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(IDLE_LIMIT / 3).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = lock(&pool.idle);
        idle.connections.retain(|_, connections| {
            connections.retain_mut(Kept::is_usable);
            !connections.is_empty()
        });
        idle.reaping = !idle.connections.is_empty();
        if !idle.reaping {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;
    use crate::config::HttpUrl;

    /// A backend that answers with the number of the connection.
    async fn counting_backend() -> HttpUrl {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = Endpoint::Tcp(listener.local_addr().unwrap().to_string().parse().unwrap());
        tokio::spawn(async move {
            for number in 0.. {
                let (mut socket, _) = listener.accept().await.unwrap();
                tokio::spawn(async move {
                    while socket.read(&mut [0; 1024]).await.is_ok_and(|length| length > 0) {
                        let answer = format!("HTTP/1.1 204 No Content\r\nnumber: {number}\r\n\r\n");
                        socket.write_all(answer.as_bytes()).await.unwrap();
                    }
                });
            }
        });
        HttpUrl {
            endpoint,
            tls: false,
            h2c: false,
            host: "app".parse().unwrap(),
            path: String::new(),
            basic_auth: None,
        }
    }

    #[tokio::test]
    async fn a_connection_in_steady_use_is_retired_after_two_minutes() {
        let url = counting_backend().await;
        let budget = Budget::new(64 << 20);
        let pool = Pool::new(&budget);
        let mut numbers = String::new();
        for _ in 0..7 {
            let server = Server { url: &url, tls: None, proxy: None, http2: false };
            let build = || Ok(Request::new(Upload::Whole(Bytes::new())));
            let (response, mut connection) = pool.send(server, &Tab::of_process(&budget), true, build).await.unwrap();
            numbers.push_str(response.headers()["number"].to_str().unwrap());
            connection.upload_ended().await;
            pool.keep(&url.endpoint, connection);
            assert_eq!((budget.used(), pool.idle_bytes.used() > 0), (0, true));
            tokio::time::pause();
            tokio::time::advance(Duration::from_secs(25)).await;
            tokio::time::resume();
        }
        assert_eq!(numbers, "0000011");
    }
}
