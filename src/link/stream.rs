//! What a surface holds of a request or a tunnel.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::core::Link;
use super::driver::{Driven, Driver};
use crate::exchange::{Exchange, SMALL_BODY, Stage};
use crate::failure::Failure;
use crate::flow::{Carrier, Flow, Peer, Role, Segment};
use crate::limits::Holder;
use crate::wire::pb;

const BUDGET_RETRY: Duration = Duration::from_millis(10);

/// Dropping it before the exchange is over cancels the exchange.
pub struct Stream {
    driver: Arc<Driver>,
    holder_key: usize,
}

/// Ready with `found`, or else woken at the exchange's next change.
fn or_wait<T>(found: Option<T>, state: &mut Driven, cx: &Context<'_>) -> Poll<T> {
    if found.is_none() {
        state.on_change.add(cx);
    }
    found.map_or(Poll::Pending, Poll::Ready)
}

impl Stream {
    pub(super) fn new(driver: Arc<Driver>) -> Self {
        Self { holder_key: driver.link.holders.add(driver.clone()), driver }
    }

    pub(super) fn link(&self) -> &Link {
        &self.driver.link
    }

    fn look<T>(&self, look: impl FnOnce(&Exchange) -> T) -> T {
        self.driver.look(|state| look(&state.exchange))
    }

    async fn wait_for<T>(&self, find: impl Fn(&mut Exchange) -> Option<T>) -> T {
        poll_fn(|cx| self.driver.look(|state| or_wait(find(&mut state.exchange), state, cx))).await
    }

    /// Waits until `check` holds, or ends as the exchange does.
    async fn until(&self, check: impl Fn(&Exchange) -> bool) -> Result<(), Failure> {
        self.wait_for(|exchange| if check(exchange) { Some(Ok(())) } else { exchange.outcome().cloned() }).await
    }

    pub fn peer(&self) -> Peer {
        self.look(Exchange::peer)
    }

    /// The bytes sent and read so far.
    pub fn totals(&self) -> (u64, u64) {
        self.look(Exchange::totals)
    }

    /// When data was last sent or read. A tunnel that waits to be resumed is not idle.
    pub fn last_data(&self) -> Instant {
        self.look(|exchange| if exchange.is_suspended() { Instant::now() } else { exchange.last_data() })
    }

    /// `None` while the exchange is not over.
    pub fn outcome(&self) -> Option<Result<(), Failure>> {
        self.look(|exchange| exchange.outcome().cloned())
    }

    /// Waits until the exchange is over on the wire.
    pub async fn closed(&self) -> Result<(), Failure> {
        self.until(|_| false).await
    }

    /// Waits for a failure, and for nothing else.
    pub async fn failed(&self) -> Failure {
        self.wait_for(|exchange| exchange.outcome()?.clone().err()).await
    }

    /// Ends the exchange and tells the peer, unless it is over already. Returns how it ended.
    pub fn end(&self, outcome: Result<(), Failure>) -> Result<(), Failure> {
        self.driver.change(|state| {
            state.exchange.end(outcome.clone(), Instant::now());
            state.exchange.outcome().cloned().unwrap_or(Ok(())).and(outcome)
        })
    }

    /// Fails the exchange once the two directions together have carried more than this.
    pub fn limit_bytes(&self, max_bytes: u64) {
        self.driver.look(|state| state.exchange.limit_bytes(max_bytes));
    }
}

/// Reading.
impl Stream {
    pub fn has_received_all(&self) -> bool {
        self.look(Exchange::has_received_all)
    }

    pub fn unread_bytes(&self) -> u64 {
        self.look(Exchange::unread_bytes)
    }

    /// The next segment. What arrived before a failure is read first; do not read past the end.
    pub fn poll_read(&self, cx: &Context<'_>) -> Poll<Result<Segment, Failure>> {
        self.driver.change(|state| {
            let next = state.evicted.clone().map(Err).or_else(|| state.exchange.read(self.driver.moment()));
            or_wait(next, state, cx)
        })
    }

    pub async fn read(&self) -> Result<Segment, Failure> {
        poll_fn(|cx| self.poll_read(cx)).await
    }

    /// Waits, without reading, until all has arrived, `most` bytes have, or memory is wanted for others.
    pub async fn gather(&self, most: u64) -> Result<(), Failure> {
        let budget = &self.link().budget;
        self.until(|exchange| exchange.has_received_all() || exchange.unread_bytes() > most || !budget.is_ample()).await
    }

    pub async fn received_all(&self) -> Result<(), Failure> {
        self.until(Exchange::has_received_all).await
    }
}

/// Sending.
impl Stream {
    /// How much may be sent in one frame now. Ask before reading a source, so that a slow peer slows the source.
    pub fn poll_room(&self, cx: &mut Context<'_>) -> Poll<Result<usize, Failure>> {
        let room = ready!(self.poll_sendable(cx, false))?;
        if self.driver.relieve() || self.may_use_reserve() {
            return Poll::Ready(Ok(room));
        }
        // Thousands of streams that all asked often would leave no time for the acks that free the budget.
        let pause = BUDGET_RETRY * (1 + self.link().claimed() as u32 / 32);
        self.driver.change(|state| {
            state.retry_at.get_or_insert_with(|| Instant::now() + pause.mul_f32(0.5 + fastrand::f32()));
            or_wait(state.exchange.check_sending().err().map(Err), state, cx)
        })
    }

    /// Work that only waits can keep the budget tight for long. A stream that holds no data may then still send a frame.
    fn may_use_reserve(&self) -> bool {
        let budget = &self.link().budget;
        budget.free() > budget.total() / 16 && self.look(Exchange::weight) == 0
    }

    /// It ignores the budget: what we hold already must be able to leave when memory is tight, or it could never loosen.
    fn poll_sendable(&self, cx: &mut Context<'_>, only_the_end: bool) -> Poll<Result<usize, Failure>> {
        let at = self.driver.moment();
        let room = ready!(self.driver.change(|state| {
            let room = self.driver.sendable(state, at);
            let may_end = only_the_end && state.exchange.flow().is_some_and(Flow::may_end);
            or_wait((room != Ok(0) || may_end).then_some(room), state, cx)
        }))?;
        if self.driver.lane().poll_room(at.room.share, cx).is_ready() {
            return Poll::Ready(Ok(room));
        }
        self.driver.look(|state| or_wait(state.exchange.check_sending().err().map(Err), state, cx))
    }

    /// Sends a segment, in as many frames as it takes. A datagram is always one frame.
    pub async fn send(&self, mut segment: Segment) -> Result<(), Failure> {
        let profile = self.driver.look(|state| {
            state.outside.unsent = segment.data.len();
            state.exchange.profile()
        });
        loop {
            let only_the_end = segment.data.is_empty() && segment.end;
            let room = poll_fn(|cx| self.poll_sendable(cx, only_the_end)).await?;
            let paced = profile.lossy && self.peer() == Peer::Ours;
            let slot = if paced { Box::pin(self.link().pacing.frame_slot()).await } else { None };
            let is_last = segment.data.len() <= room || profile.carrier == Carrier::Datagrams;
            let piece = if is_last { std::mem::take(&mut segment) } else { Segment::of(segment.data.split_to(room)) };
            self.driver.change(|state| {
                state.outside.unsent = segment.data.len();
                state.slots.frames.extend(slot);
                state.exchange.write(piece, self.driver.moment())?;
                if state.slots.bulk.is_none() && state.exchange.flow().is_some_and(Flow::is_sending_bulk) {
                    state.slots.bulk = self.link().bulk_senders.take(usize::MAX);
                }
                Ok::<_, Failure>(())
            })?;
            if is_last {
                return Ok(());
            }
        }
    }

    /// Waits until the peer has everything that was sent, as far as it can tell us.
    pub async fn acknowledged(&self) -> Result<(), Failure> {
        self.until(|exchange| exchange.outcome().is_none() && exchange.is_acknowledged()).await
    }
}

/// For a caller.
impl Stream {
    pub async fn head(&self) -> Result<pb::ProxyHttpResponse, Failure> {
        self.wait_for(Exchange::take_head).await
    }

    /// Whether the terminator announces `stage`. It does not if it is stock or older, or if its response comes first.
    pub async fn reached(&self, stage: Stage) -> Result<bool, Failure> {
        let is_reached = |exchange: &Exchange| exchange.stage() >= Some(stage);
        let is_untold = |exchange: &Exchange| exchange.stage() == Some(Stage::Untold);
        self.until_word(|exchange| is_reached(exchange) || is_untold(exchange)).await?;
        Ok(self.look(is_reached))
    }

    /// The terminator's own topic, if it has said.
    pub fn instance(&self) -> Option<String> {
        self.look(|exchange| exchange.instance().map(str::to_owned))
    }

    /// The same, once the terminator has had its chance to say.
    pub async fn named(&self) -> Option<String> {
        let _ = self.until_word(|exchange| exchange.stage().is_some()).await;
        self.instance()
    }

    /// Waits until the tunnel's backend is connected, or the terminator turns out not to say.
    pub async fn dialled(&self) -> Result<(), Failure> {
        self.until_word(|_| false).await
    }

    /// Waits until `check` holds, or the terminator has answered or turned out to be stock.
    async fn until_word(&self, check: impl Fn(&Exchange) -> bool) -> Result<(), Failure> {
        self.until(|exchange| check(exchange) || exchange.is_answered() || exchange.peer() == Peer::Stock).await
    }
}

/// For a terminator.
impl Stream {
    /// Tells one of our callers how far its request has come.
    pub fn announce(&self, stage: Stage) {
        self.driver.change(|state| state.exchange.announce(stage, self.driver.moment()));
    }

    /// Waits until a whole body of this length may be sent. A slow caller would otherwise fill the gateway with them.
    pub async fn room_for_whole(&self, length: usize) {
        if length > SMALL_BODY && self.look(|exchange| !exchange.profile().lossy && exchange.peer() == Peer::Ours) {
            let peer = self.driver.look(|state| state.parties.peer());
            let slot = Box::pin(self.link().pacing.whole_body_slot(peer, length)).await;
            self.driver.change(|state| state.slots.whole_body = slot);
        }
    }

    /// Sends the response head, with the whole body or with none of it. It fills in the id and `body_chunked`.
    pub fn respond(&self, head: pb::ProxyHttpResponse, whole_body: Option<Bytes>) -> Result<(), Failure> {
        self.driver.change(|state| state.exchange.respond(head, whole_body, self.driver.moment()))
    }

    /// Tells one of our callers that the tunnel's backend is connected.
    pub fn confirm_dial(&self) {
        self.driver.change(|state| state.exchange.confirm_dial(self.driver.moment()));
    }

    /// Whether it is for the peer to close the tunnel. The caller does, so that Aether's quota comes out right.
    pub(super) fn awaits_close(&self) -> bool {
        let profile = self.look(Exchange::profile);
        profile.carrier != Carrier::Http && profile.role == Role::Server && self.peer() == Peer::Ours
    }
}

/// Memory.
impl Stream {
    /// Names whom its bytes are held for, so that the right party pays when memory runs short.
    pub fn attribute(&self, caller: &str, backend: &str) {
        let parties = self.link().holders.parties(caller, backend);
        self.driver.look(|state| state.parties = parties);
    }

    /// Whether the budget has room for it to grow, after evictions from those who hold the most if need be.
    pub fn make_room(&self) -> bool {
        self.driver.relieve()
    }

    /// Charges what the surface keeps for it, in place of any earlier figure.
    pub fn carry(&self, bytes: usize) {
        self.driver.change(|state| state.outside.carried = bytes);
    }

    /// The same, for data that has been read and cannot be passed on yet.
    pub(super) fn keep_in_hand(&self, bytes: usize) {
        self.driver.change(|state| state.outside.in_hand = bytes);
    }

    /// Fails it, and gives up what is unread.
    pub fn evict(&self, failure: Failure) {
        self.driver.evict(&failure);
    }

    /// Ready once it has been evicted. Its bytes no longer count, so its connection must be dropped at once.
    pub fn poll_evicted(&self, cx: &Context<'_>) -> Poll<Failure> {
        self.driver.look(|state| match &state.evicted {
            Some(failure) => Poll::Ready(failure.clone()),
            None => {
                state.on_eviction.add(cx);
                Poll::Pending
            }
        })
    }

    pub async fn evicted(&self) -> Failure {
        poll_fn(|cx| self.poll_evicted(cx)).await
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.link().holders.remove(self.holder_key);
        self.driver.change(|state| {
            state.outside = Default::default();
            state.exchange.abandon(Instant::now());
        });
    }
}
