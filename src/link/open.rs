//! Starts exchanges: as the caller, and as the terminator.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tokio::time::Instant;

use super::exchange::Exchange;
use super::resume::Resumption;
use super::{Link, Opening, Stream};
use crate::failure::{Failure, FailureKind};
use crate::flow::{Carrier, Flow, Peer, Profile, Role};
use crate::limits::lock;
use crate::wire::pb::tunnel_open::Protocol;
use crate::wire::{Frame, Kind, VERSION, ext, pb, unix_ms};

/// How long a head has the gateway to itself, unless it is answered sooner. A stock terminator drops data that
/// passes its head, and says nothing until its backend does.
const HEAD_START: Duration = Duration::from_millis(250);
/// How long a terminator may hope to answer with the response itself. Behind a lossy gateway callers wait on it.
const PROMPT_WHEN_LOSSY: Duration = Duration::from_millis(20);
const PROMPT: Duration = Duration::from_millis(200);
/// A backlog is judged by two clocks, so it is given this much for the difference between them.
const CLOCK_ALLOWANCE: Duration = Duration::from_secs(5);
/// The TypeScript SDK may have 4 MiB in flight, and raw callers more.
const STOCK_TUNNEL_SHARE: usize = 16 << 20;
const DATAGRAM_SHARE: usize = 1 << 20;

fn offer(base: Option<ext::Offer>, timeout: Duration) -> Option<ext::Offer> {
    Some(ext::Offer {
        version: VERSION,
        deadline_unix_ms: unix_ms(SystemTime::now() + timeout),
        ..base.unwrap_or_default()
    })
}

impl Opening {
    /// Refuses what a caller gave up on while it waited for us in the gateway's log.
    pub fn check_fresh(&self, offer: Option<&ext::Offer>) -> Result<(), Failure> {
        let deadline = offer.map_or(0, |offer| offer.deadline_unix_ms);
        if self.in_backlog && deadline > 0 && deadline < unix_ms(SystemTime::now() - CLOCK_ALLOWANCE) {
            return Err(FailureKind::Timeout.because("not run: it was past its deadline when the gateway replayed it"));
        }
        Ok(())
    }

    pub fn is_stamped(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.stamps)
    }

    fn is_lossy(&self) -> bool {
        self.session.as_ref().is_none_or(|session| session.lossy)
    }
}

impl Link {
    /// Sends a request head, once the link is up and has room for it. It fills in the id and the offer.
    pub async fn call(self: &Arc<Self>, mut head: pb::ProxyHttpRequest, body: Bytes) -> Result<Stream, Failure> {
        let timeout = Duration::from_millis(head.timeout_ms.unsigned_abs());
        self.start(Carrier::Http, timeout, |id| {
            (head.request_id, head.offer) = (id, offer(head.offer.take(), timeout));
            (Frame::new(Kind::HttpRequest, &head).with_data(body), None)
        })
        .await
    }

    /// Opens a tunnel, in the same way.
    pub async fn open(
        self: &Arc<Self>,
        mut open: pb::TunnelOpen,
        timeout: Duration,
        grace: Duration,
    ) -> Result<Stream, Failure> {
        self.start(carrier(&open), timeout, |id| {
            let resume_token = Bytes::copy_from_slice(&crate::identity::random::<16>());
            (open.tunnel_id, open.offer) =
                (id, offer(Some(ext::Offer { resume_token, ..Default::default() }), timeout));
            (Frame::new(Kind::TunnelOpen, &open), Some(Resumption::calling(&open, grace)))
        })
        .await
    }

    async fn start(
        self: &Arc<Self>,
        carrier: Carrier,
        timeout: Duration,
        first_frame: impl FnOnce(String) -> (Frame, Option<Box<Resumption>>),
    ) -> Result<Stream, Failure> {
        let mut session = self.up().await?;
        let mut slot = None;
        if session.lossy {
            let busy = |_| FailureKind::Timeout.because("the gateway has not answered the requests ahead of this one");
            slot = Box::pin(tokio::time::timeout(timeout, self.pacing.head_slot())).await.map_err(busy)?;
            session = self.up().await?;
        }
        let (id, now) = (self.mint_id(), Instant::now());
        let (frame, tunnel) = first_frame(id.clone());
        let profile =
            Profile { carrier, role: Role::Caller, lossy: session.lossy, stock_share: self.stock_share(carrier) };
        let mut flow = Flow::new(profile, Peer::Unknown, now);
        if session.lossy {
            flow.hold(now + HEAD_START);
        }
        let exchange = Exchange::new(self, id.clone(), flow, tunnel, now);
        let stream = Stream::new(exchange.clone());
        self.claim_quietly(&id, exchange.clone());
        exchange.handle(|state| {
            state.head_slot = slot.map(|slot| (slot, now + HEAD_START));
            state.sent_bytes = frame.data.len() as u64;
            // On another thread, the link may have gone down before it could know of this exchange.
            if !self.session().is_some_and(|current| Arc::ptr_eq(&current, &session)) {
                return Err(FailureKind::Unavailable.because("the link to the gateway was lost"));
            }
            self.send(Some(&exchange.lane), frame)
        });
        Ok(stream)
    }

    /// Takes on a request. A stock caller's upload has no flow control, so up to `max_body` of it may be held.
    pub fn accept_request(self: &Arc<Self>, opening: &Opening, head: &pb::ProxyHttpRequest, max_body: u64) -> Stream {
        let stock_share = usize::try_from(max_body).unwrap_or(usize::MAX).saturating_add(1 << 20);
        let profile = Profile { carrier: Carrier::Http, role: Role::Server, lossy: opening.is_lossy(), stock_share };
        self.accept(&head.request_id, profile, head.offer.is_some(), head.body_chunked, None)
    }

    pub fn accept_tunnel(self: &Arc<Self>, opening: &Opening, open: &pb::TunnelOpen, grace: Duration) -> Stream {
        let carrier = carrier(open);
        let profile =
            Profile { carrier, role: Role::Server, lossy: opening.is_lossy(), stock_share: self.stock_share(carrier) };
        let tunnel = Resumption::serving(open, opening.is_stamped(), grace);
        self.accept(&open.tunnel_id, profile, open.offer.is_some(), false, Some(tunnel))
    }

    fn accept(
        self: &Arc<Self>,
        id: &str,
        profile: Profile,
        ours: bool,
        uploading: bool,
        tunnel: Option<Box<Resumption>>,
    ) -> Stream {
        let now = Instant::now();
        let mut flow = Flow::new(profile, if ours { Peer::Ours } else { Peer::Stock }, now);
        if ours {
            let prompt = if profile.lossy { PROMPT_WHEN_LOSSY } else { PROMPT };
            flow.speak_by(if uploading { now } else { now + prompt });
            flow.settle(self.room(), now);
        }
        let token = tunnel.as_ref().map(|tunnel| tunnel.token.clone()).filter(|token| !token.is_empty());
        let exchange = Exchange::new(self, id.into(), flow, tunnel, now);
        if let Some(token) = token {
            lock(&self.table).resumable.entry(token).or_insert_with(|| Arc::downgrade(&exchange));
        }
        exchange.settle(&mut lock(&exchange.state));
        self.claim(id, exchange.clone());
        Stream::new(exchange)
    }

    fn stock_share(&self, carrier: Carrier) -> usize {
        match carrier {
            Carrier::Http => self.budget.total() / 2,
            Carrier::Stream => STOCK_TUNNEL_SHARE,
            Carrier::Datagrams => DATAGRAM_SHARE,
        }
    }
}

fn carrier(open: &pb::TunnelOpen) -> Carrier {
    if open.protocol() == Protocol::Udp { Carrier::Datagrams } else { Carrier::Stream }
}
