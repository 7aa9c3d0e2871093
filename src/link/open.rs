//! Starts exchanges: as the caller, and as the terminator.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tokio::time::Instant;

use super::core::Link;
use super::dispatch::Opening;
use super::driver::Driver;
use super::pacing::WHOLE_BODY_TIME;
use super::stream::Stream;
use super::table::Resumable;
use super::timers::Alarm;
use crate::exchange::{Exchange, HEAD_START, Moment, ResumeKey, SMALL_BODY, Session};
use crate::failure::{Failure, FailureKind};
use crate::flow::Carrier;
use crate::limits::lock;
use crate::wire::{Direction, Frame, Kind, VERSION, as_millis, ext, pb, unix_ms};

fn dated(offer: ext::Offer, timeout: Duration) -> Option<ext::Offer> {
    let sent_unix_ms = unix_ms(SystemTime::now());
    let deadline_unix_ms = sent_unix_ms.saturating_add(as_millis(timeout));
    Some(ext::Offer { version: VERSION, sent_unix_ms, deadline_unix_ms, ..offer })
}

impl Link {
    /// Sends a request head, once the link is up and has room for it. It fills in the id and the offer.
    ///
    /// `map` makes the headers' stock form, unless the gateway does that for a peer that needs it.
    pub async fn call(
        self: &Arc<Self>,
        mut head: pb::ProxyHttpRequest,
        map: impl FnOnce() -> Vec<pb::MapEntry>,
        body: Bytes,
    ) -> Result<Stream, Failure> {
        let timeout = Duration::from_millis(head.timeout_ms.unsigned_abs());
        let whole_body =
            (body.len() > SMALL_BODY).then(|| (self.holders.parties(&head.target_topic, "").peer(), body.len()));
        self.start(timeout, whole_body, |session, now| {
            head.request_id = self.mint_id();
            let without_map = session.restores_maps;
            head.offer = dated(ext::Offer { without_map, ..head.offer.take().unwrap_or_default() }, timeout);
            if !without_map {
                head.headers = map();
            }
            Exchange::call(head, body, session, self.budget.total() / 2, now)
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
        self.start(timeout, None, |session, now| {
            let resume_token = Bytes::copy_from_slice(&crate::identity::random::<16>());
            open.tunnel_id = self.mint_id();
            open.offer = dated(ext::Offer { resume_token, closes: true, ..Default::default() }, timeout);
            Exchange::open(open, session, grace, now)
        })
        .await
    }

    /// `whole_body` names the peer, and the length of a large body that goes with the head.
    async fn start(
        self: &Arc<Self>,
        timeout: Duration,
        whole_body: Option<(u64, usize)>,
        begin: impl FnOnce(&Session, Instant) -> Result<Exchange, Failure>,
    ) -> Result<Stream, Failure> {
        let mut session = self.up().await?;
        let mut slot = None;
        if session.lossy || whole_body.is_some() {
            let wait = async {
                match whole_body.filter(|_| !session.lossy) {
                    Some((peer, length)) => Some((self.pacing.whole_body_slot(peer, length).await?, WHOLE_BODY_TIME)),
                    None => Some((self.pacing.head_slot().await?, HEAD_START)),
                }
            };
            let busy = |_| FailureKind::Timeout.because("the requests ahead of this one have not been answered");
            slot = Box::pin(tokio::time::timeout(timeout, wait)).await.map_err(busy)?;
            session = self.up().await?;
        }
        let now = Instant::now();
        let driver = Driver::new(self, begin(&session, now)?);
        driver.look(|state| state.slots.head = slot.map(|(slot, time)| (slot, now + time)));
        let stream = self.attach(&driver, &session, now);
        // On another thread, the link may have gone down before it could know of this exchange.
        if !self.session().is_some_and(|current| Arc::ptr_eq(&current, &session)) {
            let _ = stream.end(Err(FailureKind::Unavailable.because("the link to the gateway was lost")));
        }
        Ok(stream)
    }

    /// Takes on a request. A stock caller's upload has no flow control, so up to `max_body` of it may be held.
    pub fn accept_request(self: &Arc<Self>, opening: &Opening, head: &pb::ProxyHttpRequest, max_body: u64) -> Stream {
        let stock_share = usize::try_from(max_body).unwrap_or(usize::MAX).saturating_add(1 << 20);
        let at = Moment { now: Instant::now(), room: self.room() };
        let driver = Driver::new(self, Exchange::serve_request(head, &opening.session, stock_share, at));
        self.attach(&driver, &opening.session, at.now)
    }

    pub fn accept_tunnel(self: &Arc<Self>, opening: &Opening, open: &pb::TunnelOpen, grace: Duration) -> Stream {
        let (session, now) = (&opening.session, Instant::now());
        let key = ResumeKey::of(open, session);
        let driver = Driver::new(self, Exchange::serve_tunnel(open, session, key.is_some().then_some(grace), now));
        let tunnel = Arc::downgrade(&driver) as Weak<dyn Resumable>;
        let key = key.filter(|key| lock(&self.table).switchboard.allow_resume(key.clone(), tunnel));
        driver.look(|state| state.resume_key = key.map(Box::new));
        self.attach(&driver, session, now)
    }

    /// Claims the exchange's id, and only then lets its first frame go.
    fn attach(&self, driver: &Arc<Driver>, session: &Session, now: Instant) -> Stream {
        driver.change(|state| {
            if state.exchange.profile().carrier != Carrier::Http {
                state.slots.tunnel = self.tunnels.take(usize::MAX);
            }
            let early = lock(&self.table).claim(state.exchange.id(), driver.clone());
            for frame in early {
                state.exchange.on_frame(frame, driver.moment());
            }
            if state.exchange.is_simple() {
                self.timers.ring_in_turn(now + session.first_look(), Arc::downgrade(driver) as Weak<dyn Alarm>);
            }
        });
        Stream::new(driver.clone())
    }

    /// Fails an opening that nobody has claimed.
    pub fn refuse(self: &Arc<Self>, opening: &Opening, failure: &Failure) {
        let frame = &opening.frame;
        if let Some(open) = open_for_caller_to_close(opening) {
            let _ = self.accept_tunnel(opening, &open, Duration::ZERO).end(Err(failure.clone()));
            return;
        }
        lock(&self.table).switchboard.refuse(frame.id());
        if frame.kind == Kind::HttpRequest {
            self.push(None, failure.to_response(frame.id()));
        } else {
            self.push(None, Frame::new(Kind::TunnelClose, &failure.to_parting(frame.id())));
        }
    }
}

/// Behind Aether even a refusal takes an exchange, since the close is best sent by the caller.
fn open_for_caller_to_close(opening: &Opening) -> Option<pb::TunnelOpen> {
    let frame = &opening.frame;
    if frame.kind != Kind::TunnelOpen || !opening.session.lossy || frame.check(Direction::Up).is_err() {
        return None;
    }
    frame.decode().ok().filter(|open: &pb::TunnelOpen| open.offer.as_ref().is_some_and(|offer| offer.closes))
}
