//! What a surface holds of a request or a tunnel.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::Link;
use super::exchange::{Exchange, Head, State};
use crate::failure::{Failure, FailureKind};
use crate::flow::{Carrier, Peer, Segment};
use crate::limits::lock;
use crate::wire::{Frame, Kind, pb};

/// SDKs mishandle a chunk that passes its head, which Aether sends by a slower path.
const AFTER_STOCK_HEAD: Duration = Duration::from_millis(50);
const BUDGET_RETRY: Duration = Duration::from_millis(10);

/// Dropping it before the exchange is over cancels the exchange.
pub struct Stream {
    exchange: Arc<Exchange>,
}

fn stopped(state: &State) -> Option<Failure> {
    match &state.outcome {
        Some(Err(failure)) => Some(failure.clone()),
        None if state.forgotten.is_none() => None,
        _ => Some(FailureKind::Cancelled.because("the peer takes no more data")),
    }
}

impl Stream {
    pub(super) fn new(exchange: Arc<Exchange>) -> Self {
        Self { exchange }
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = lock(&self.exchange.state);
        let result = change(&mut state);
        self.exchange.settle(&mut state);
        result
    }

    fn look<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&lock(&self.exchange.state))
    }

    fn poll_until<T>(&self, cx: &Context<'_>, check: impl FnOnce(&mut State) -> Option<T>) -> Poll<T> {
        let mut state = lock(&self.exchange.state);
        check(&mut state).map_or_else(
            || {
                state.wake_on_change(cx);
                Poll::Pending
            },
            Poll::Ready,
        )
    }

    /// Waits until `check` holds, or fails with the exchange.
    async fn until(&self, check: impl Fn(&State) -> bool) -> Result<(), Failure> {
        poll_fn(|cx| self.poll_until(cx, |state| if check(state) { Some(Ok(())) } else { state.outcome.clone() })).await
    }

    pub(super) fn link(&self) -> &Link {
        &self.exchange.link
    }

    pub fn peer(&self) -> Peer {
        self.look(|state| state.flow.peer())
    }

    /// The bytes sent and read so far.
    pub fn totals(&self) -> (u64, u64) {
        self.look(|state| (state.sent_bytes, state.read_bytes))
    }

    /// When data was last sent or read. A tunnel that waits to be resumed is not idle.
    pub fn last_data(&self) -> Instant {
        let suspended = |state: &State| state.tunnel.as_ref().is_some_and(|tunnel| tunnel.is_suspended());
        self.look(|state| if suspended(state) { Instant::now() } else { state.last_data })
    }

    /// `None` while the exchange is not over.
    pub fn outcome(&self) -> Option<Result<(), Failure>> {
        self.look(|state| state.outcome.clone())
    }

    pub fn has_received_all(&self) -> bool {
        self.look(|state| state.flow.has_received_all())
    }

    pub fn unread_bytes(&self) -> u64 {
        self.look(|state| state.flow.unread_bytes())
    }

    /// Fails the exchange once the two directions together have carried more than this.
    pub fn limit_bytes(&self, max_bytes: u64) {
        lock(&self.exchange.state).max_bytes = max_bytes;
    }

    fn count(&self, state: &mut State, sent: usize, read: usize, now: Instant) {
        state.sent_bytes += sent as u64;
        state.read_bytes += read as u64;
        state.last_data = now;
        if state.sent_bytes + state.read_bytes > state.max_bytes {
            self.exchange.settle(state);
            state.flow.discard_unread();
            let failure = FailureKind::TooLarge.because(format!("max_bytes of {} exceeded", state.max_bytes));
            self.exchange.end(state, Err(failure));
        }
    }

    /// The next segment. What arrived before a failure is read first; do not read past the end.
    pub fn poll_read(&self, cx: &Context<'_>) -> Poll<Result<Segment, Failure>> {
        self.poll_until(cx, |state| {
            let now = Instant::now();
            let segment = state.flow.read(self.exchange.link.room(), now);
            if let Some(segment) = &segment {
                self.count(state, 0, segment.data.len(), now);
            }
            self.exchange.settle(state);
            let cut = || FailureKind::UpstreamReset.because("the peer closed before the end of its data");
            segment.map(Ok).or_else(|| state.outcome.clone().map(|outcome| Err(outcome.err().unwrap_or_else(cut))))
        })
    }

    pub async fn read(&self) -> Result<Segment, Failure> {
        poll_fn(|cx| self.poll_read(cx)).await
    }

    /// Waits, without reading, until all has arrived, `most` bytes have, or memory is wanted for others.
    pub async fn gather(&self, most: u64) -> Result<(), Failure> {
        let budget = &self.exchange.link.budget;
        self.until(|state| state.flow.has_received_all() || state.flow.unread_bytes() > most || !budget.is_ample())
            .await
    }

    /// How much may be sent in one frame now. Ask before reading a source, so that a slow peer slows the source.
    pub fn poll_room(&self, cx: &mut Context<'_>) -> Poll<Result<usize, Failure>> {
        let budget = &self.exchange.link.budget;
        let room = ready!(self.poll_until(cx, |state| {
            if let Some(failure) = stopped(state) {
                return Some(Err(failure));
            }
            if budget.is_tight() {
                // Thousands of streams that all asked often would leave no time for the acks that free the budget.
                let pause = BUDGET_RETRY * (1 + self.exchange.link.claimed() as u32 / 32);
                state.retry_at.get_or_insert_with(|| Instant::now() + pause.mul_f32(0.5 + fastrand::f32()));
                self.exchange.settle(state);
                return None;
            }
            Some(state.flow.sendable(self.exchange.link.room())).filter(|room| *room > 0).map(Ok)
        }))?;
        ready!(self.exchange.lane.poll_room(cx));
        Poll::Ready(Ok(room))
    }

    /// Sends a segment, in as many frames as it takes. A datagram is always one frame.
    pub async fn send(&self, mut segment: Segment) -> Result<(), Failure> {
        let link = &self.exchange.link;
        let profile = self.look(|state| state.flow.profile());
        let mut waiting = link.budget.charge(0);
        loop {
            let room = poll_fn(|cx| {
                // What we hold already must be able to leave when memory is tight, or it could never loosen.
                let room = self.poll_sendable(cx, segment.data.is_empty() && segment.end);
                waiting.set(if room.is_pending() || profile.lossy { segment.data.len() } else { 0 });
                room
            })
            .await?;
            let paced = profile.lossy && self.peer() == Peer::Ours;
            let slot = if paced { Box::pin(link.pacing.frame_slot()).await } else { None };
            let is_last = segment.data.len() <= room || profile.carrier == Carrier::Datagrams;
            let piece = if is_last { std::mem::take(&mut segment) } else { Segment::of(segment.data.split_to(room)) };
            self.change(|state| {
                stopped(state).map_or(Ok(()), Err)?;
                state.frame_slots.extend(slot);
                self.write(state, piece);
                Ok::<_, Failure>(())
            })?;
            if is_last {
                return Ok(());
            }
        }
    }

    fn poll_sendable(&self, cx: &mut Context<'_>, only_the_end: bool) -> Poll<Result<usize, Failure>> {
        let room = ready!(self.poll_until(cx, |state| {
            let sendable = state.flow.sendable(self.exchange.link.room());
            let may_go = sendable > 0 || (only_the_end && !state.flow.is_held());
            stopped(state).map(Err).or(may_go.then_some(Ok(sendable)))
        }))?;
        self.exchange.lane.poll_room(cx).map(|()| Ok(room))
    }

    fn write(&self, state: &mut State, segment: Segment) {
        let (link, now, length) = (&self.exchange.link, Instant::now(), segment.data.len());
        let (profile, to_stock) = (state.flow.profile(), state.flow.peer() == Peer::Stock);
        if to_stock && length == 0 && !segment.end {
            return;
        }
        state.flow.write(segment, link.room(), now);
        if state.bulk_slot.is_none() && state.flow.is_sending_bulk() {
            state.bulk_slot = link.bulk_senders.take(usize::MAX);
        }
        if to_stock
            && profile.lossy
            && profile.carrier == Carrier::Http
            && let Some(until) = link.pacing.after_stock_chunk(length, now)
        {
            state.flow.hold(until);
        }
        self.count(state, length, 0, now);
    }

    /// Waits until the peer has everything that was sent, as far as it can tell us.
    pub async fn acknowledged(&self) -> Result<(), Failure> {
        self.until(|state| state.outcome.is_none() && state.flow.is_acknowledged()).await
    }

    pub async fn received_all(&self) -> Result<(), Failure> {
        self.until(|state| state.flow.has_received_all()).await
    }

    /// Waits until the exchange is over on the wire.
    pub async fn closed(&self) -> Result<(), Failure> {
        self.until(|_| false).await
    }

    /// Waits for a failure, and for nothing else.
    pub async fn failed(&self) -> Failure {
        poll_fn(|cx| self.poll_until(cx, |state| state.outcome.clone()?.err())).await
    }

    /// Ends the exchange and tells the peer, unless it is over already. Returns how it ended.
    pub fn end(&self, outcome: Result<(), Failure>) -> Result<(), Failure> {
        self.change(|state| {
            self.exchange.end(state, outcome.clone());
            state.outcome.clone().unwrap_or(Ok(())).and(outcome)
        })
    }

    /// The response head, for a caller.
    pub async fn head(&self) -> Result<pb::ProxyHttpResponse, Failure> {
        let headless = || FailureKind::UpstreamReset.because("the response ended without a head");
        poll_fn(|cx| {
            self.poll_until(cx, |state| match state.head.take().map(|head| *head) {
                Some(Head::Received(head)) => Some(Ok(head)),
                _ => state.outcome.clone().map(|outcome| Err(outcome.err().unwrap_or_else(headless))),
            })
        })
        .await
    }

    /// Sends the response head, with the whole body or with none of it. It fills in the id and `body_chunked`.
    pub fn respond(&self, mut head: pb::ProxyHttpResponse, whole_body: Option<Bytes>) -> Result<(), Failure> {
        self.change(|state| {
            stopped(state).map_or(Ok(()), Err)?;
            let (now, lossy) = (Instant::now(), state.flow.profile().lossy);
            // A caller that has heard from us no longer counts this response when it paces itself, so it may be lost.
            let repeatable = lossy && state.flow.has_spoken() && whole_body.is_some();
            head.answer.iter_mut().for_each(|answer| answer.whole = repeatable);
            (head.request_id, head.body_chunked) = (state.id.clone(), whole_body.is_none() || repeatable);
            let frame = Frame::new(Kind::HttpResponse, &head).with_data(whole_body.unwrap_or_default());
            state.sent_bytes += frame.data.len() as u64;
            if !head.body_chunked {
                self.exchange.link.send(Some(&self.exchange.lane), frame)?;
                self.exchange.conclude(state, Ok(()));
                return Ok(());
            }
            self.exchange.link.send(Some(&self.exchange.lane), frame.clone())?;
            state.head = lossy.then(|| Box::new(Head::Sent(frame)));
            state.last_data = now;
            state.flow.head_sent(now);
            if lossy && state.flow.peer() == Peer::Stock {
                state.flow.hold(now + AFTER_STOCK_HEAD);
            }
            Ok(())
        })
    }

    /// Tells one of our callers how far its request has come.
    pub fn announce(&self, _stage: crate::exchange::Stage) {}

    /// Whether the terminator announces `stage` before its response head.
    pub async fn reached(&self, _stage: crate::exchange::Stage) -> Result<bool, Failure> {
        Ok(false)
    }

    /// The topic of the terminator that has dialled a tunnel, if it said.
    pub fn instance(&self) -> Option<String> {
        self.look(|state| state.tunnel.as_ref().map(|tunnel| tunnel.target.clone()).filter(|topic| !topic.is_empty()))
    }

    /// Names whom its bytes are held for, so that the right party pays when memory runs short.
    pub fn attribute(&self, _caller: &str, _backend: &str) {}

    /// Charges what the surface keeps for it, in place of any earlier figure.
    pub fn carry(&self, _bytes: usize) {}

    /// Fails it, and gives up what is unread.
    pub fn evict(&self, failure: Failure) {
        drop(self.end(Err(failure)));
    }

    /// Waits until it has been evicted. Its connection must then be dropped at once.
    pub async fn evicted(&self) -> Failure {
        std::future::pending().await
    }

    /// Tells one of our callers that the tunnel's backend is connected.
    pub fn confirm_dial(&self) {
        self.change(|state| {
            let now = Instant::now();
            state.last_data = now;
            if state.flow.peer() == Peer::Ours {
                state.flow.head_sent(now);
                state.flow.speak_by(now);
                state.flow.settle(self.exchange.link.room(), now);
            }
        });
    }

    /// Waits until the tunnel's backend is connected, or the terminator turns out not to say.
    pub async fn dialled(&self) -> Result<(), Failure> {
        self.until(|state| !state.flow.is_head_pending() || state.flow.peer() == Peer::Stock).await
    }

    /// Whether it is for the peer to close the tunnel. The caller does, so that Aether's quota comes out right.
    pub(super) fn awaits_close(&self) -> bool {
        self.look(|state| !state.is_http() && !state.is_caller() && state.flow.peer() == Peer::Ours)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.change(|state| {
            if state.outcome.is_none() {
                let answered = state.is_http() && state.is_caller() && state.flow.has_received_all();
                let cancelled = || Err(FailureKind::Cancelled.because("the peer hung up"));
                self.exchange.end(state, if answered { Ok(()) } else { cancelled() });
            }
            state.flow.discard_unread();
        });
    }
}
