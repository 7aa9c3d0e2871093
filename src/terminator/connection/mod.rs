//! One connection to an HTTP backend. It carries one request at a time, in HTTP/2 as well, so that no caller can stall
//! or end another's request, and dropping it frees all that the request held.

mod download;
mod http1;
mod http2;
mod inbox;
mod reads_first;
mod unanswered;
mod uploader;

use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use tokio::time::Instant;

pub use self::download::Download;
use self::http1::Http1;
use self::http2::Http2;
pub use self::unanswered::Unanswered;
use super::dial::{self, Dialled, Server};
use super::tab::{Item, Tab};
use super::upload::Upload;
use crate::failure::{DialFault, Failure};
use crate::identity::BackendConnector;
use crate::limits::{Meter, Metered};
use crate::net::ResetSwitch;
use crate::policy::Proxy;

enum Protocol {
    Http1(Http1),
    Http2(Box<Http2>),
}

/// Dropping it closes the connection, even while a backend that does not read holds up a write.
pub struct Connection {
    protocol: Protocol,
    pub reset: ResetSwitch,
    tls: Option<Arc<BackendConnector>>,
    proxy: Option<Arc<Proxy>>,
    opened: Instant,
    meter: Meter,
    socket_cost: usize,
    /// What the meter does not see, on the tab of the request that has the connection.
    unmetered: Option<Item>,
}

impl Connection {
    pub async fn open(server: Server<'_>, tab: &Arc<Tab>) -> Result<Self, Failure> {
        let place = &server.url.endpoint;
        let _handshake = tab.item(server.socket_cost());
        dial::within_limit(place, async {
            let Dialled { socket, reset, acks } = server.dial().await?;
            let meter = Meter::new(&tab.budget);
            let protocol = if server.http2 {
                let http2 = Box::pin(Http2::start(Metered::new(socket, &meter))).await;
                http2.map(|http2| Protocol::Http2(Box::new(http2)))
            } else {
                Http1::start(socket, acks, &meter).await.map(Protocol::Http1)
            };
            Ok(Self {
                protocol: protocol.map_err(|cause| Failure::dial(place, DialFault::Other, cause))?,
                reset,
                tls: server.tls.cloned(),
                proxy: server.proxy.cloned(),
                opened: Instant::now(),
                meter,
                socket_cost: server.socket_cost(),
                unmetered: None,
            })
        })
        .await
    }

    /// Whether it can take a request for `server`, whose endpoint is its own. A reload reads TLS files anew, and what
    /// was trusted before it no longer counts.
    pub fn suits(&self, server: Server<'_>) -> bool {
        let is_ready = match &self.protocol {
            Protocol::Http1(http1) => !server.http2 && http1.is_ready(),
            Protocol::Http2(_) => server.http2,
        };
        is_ready
            && self.proxy.as_ref() == server.proxy
            && self.tls.as_ref().map(Arc::as_ptr) == server.tls.map(Arc::as_ptr)
    }

    pub fn is_closed(&mut self) -> bool {
        match &mut self.protocol {
            Protocol::Http1(http1) => http1.is_closed(),
            Protocol::Http2(http2) => http2.is_closed(),
        }
    }

    pub fn age(&self) -> Duration {
        self.opened.elapsed()
    }

    /// The memory that it holds.
    pub fn cost(&self) -> usize {
        self.unmetered_cost() + self.meter.bytes()
    }

    fn unmetered_cost(&self) -> usize {
        self.socket_cost
            + match &self.protocol {
                Protocol::Http1(http1) => http1.cost(),
                Protocol::Http2(http2) => http2.cost(),
            }
    }

    /// Puts the connection's memory on `tab`, until [`Connection::release`].
    pub async fn send(&mut self, request: Request<Upload>, tab: &Arc<Tab>) -> Result<Response<Download>, Unanswered> {
        if let Protocol::Http1(http1) = &mut self.protocol {
            http1.note_head(&request);
        }
        let cost = self.unmetered_cost();
        self.unmetered.insert(tab.item(0)).try_set(cost).map_err(Unanswered::Failed)?;
        let mut metered = tab.item(0);
        self.meter.bill(move |bytes| metered.try_set(bytes).is_ok());
        let answer = match &mut self.protocol {
            Protocol::Http1(http1) => http1.send(request),
            Protocol::Http2(http2) => return Box::pin(http2.send(request, tab)).await,
        };
        answer.await
    }

    /// Waits until the backend has taken the whole upload, or wants no more of it.
    pub async fn upload_ended(&mut self) {
        match &mut self.protocol {
            Protocol::Http1(http1) => http1.upload_ended().await,
            Protocol::Http2(http2) => http2.upload_ended().await,
        }
    }

    /// Notes that the socket has been upgraded, and hyper's buffers are gone.
    pub fn upgraded(&mut self) {
        self.meter.stop_billing();
    }

    /// Parts it from its request.
    pub fn release(&mut self) {
        self.meter.stop_billing();
        self.unmetered = None;
        if let Protocol::Http2(http2) = &mut self.protocol {
            http2.stop_upload();
        }
    }
}
