//! One request or tunnel on the link: turns frames into events of its flow, and back.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::resume::Resumption;
use super::timers::{Alarm, Ticket};
use super::{Lane, Link, Session, Sink};
use crate::failure::{Failure, FailureKind};
use crate::flow::{Broken, Carrier, Flow, Output, Peer, Role, Segment};
use crate::limits::{Charge, Slot, lock};
use crate::wire::ext::Control;
use crate::wire::{Frame, Kind, LATE_CHUNK, Malformed, pb};

/// How long a response may still take once the gateway has forgotten its request.
const LAST_FRAMES: Duration = Duration::from_secs(5);

pub(super) struct Exchange {
    pub link: Arc<Link>,
    pub lane: Arc<Lane>,
    pub this: Weak<Exchange>,
    pub state: Mutex<State>,
}

pub(super) struct State {
    pub id: String,
    pub flow: Flow,
    /// Caller: the response head, until it is taken. Server: the one to send again, until it is confirmed.
    pub head: Option<Box<Head>>,
    /// Set once, when the exchange is over on the wire. What had arrived can still be read.
    pub outcome: Option<Result<(), Failure>>,
    /// The gateway has forgotten the request, so nothing more is sent, and the rest of the response is due by then.
    pub forgotten: Option<Instant>,
    pub tunnel: Option<Box<Resumption>>,
    pub head_slot: Option<(OwnedSemaphorePermit, Instant)>,
    pub frame_slots: Vec<OwnedSemaphorePermit>,
    /// Counts it among the link's bulk senders, until a timer finds it with nothing in flight.
    pub bulk_slot: Option<Slot>,
    pub sent_bytes: u64,
    pub read_bytes: u64,
    pub max_bytes: u64,
    pub last_data: Instant,
    /// When to wake a sender that waits for the memory budget.
    pub retry_at: Option<Instant>,
    wakers: Vec<Waker>,
    ticket: Option<Ticket>,
    charge: Charge,
}

pub(super) enum Head {
    Received(pb::ProxyHttpResponse),
    Sent(Frame),
}

impl From<Broken> for Failure {
    fn from(broken: Broken) -> Self {
        match broken {
            Broken::Gap(_) => FailureKind::UpstreamReset,
            Broken::Overflow | Broken::Silent => FailureKind::Unavailable,
            Broken::Misnumbered => FailureKind::DecodeFailed,
        }
        .because(broken)
    }
}

impl From<Malformed> for Failure {
    fn from(malformed: Malformed) -> Self {
        FailureKind::DecodeFailed.because(malformed)
    }
}

impl State {
    pub fn is_http(&self) -> bool {
        self.flow.profile().carrier == Carrier::Http
    }

    pub fn is_caller(&self) -> bool {
        self.flow.profile().role == Role::Caller
    }

    pub fn wake_on_change(&mut self, cx: &Context<'_>) {
        if !self.wakers.iter().any(|waker| waker.will_wake(cx.waker())) {
            self.wakers.push(cx.waker().clone());
        }
    }

    pub fn wake(&mut self) {
        self.wakers.drain(..).for_each(Waker::wake);
    }

    fn data_frame(&self, seq: u32, segment: Segment, control: Option<Control>) -> Frame {
        let Segment { data, end, trailers } = segment;
        // A response's `fin` makes the gateway forget the request, so ours waits until all has been acknowledged.
        let fin = end && !(self.is_http() && !self.is_caller() && control.is_some());
        let control = control.map(|control| Control { end: end && !fin, trailers, ..self.with_dialled(control) });
        let (id, empty) = (self.id.clone(), Bytes::new());
        let frame = if self.is_http() {
            let is_request = self.is_caller();
            Frame::new(
                Kind::HttpChunk,
                &pb::ProxyHttpBodyChunk { request_id: id, is_request, seq, data: empty, fin, control },
            )
        } else {
            Frame::new(
                Kind::TunnelData,
                &pb::TunnelData { tunnel_id: id, seq, data: empty, fin, control, opens: false },
            )
        };
        frame.with_data(data)
    }

    fn control_frame(&self, control: Control) -> Frame {
        if self.is_http() {
            return self.data_frame(0, Segment::default(), Some(control));
        }
        let control = Some(self.with_dialled(control));
        Frame::new(Kind::TunnelAck, &pb::TunnelAck { tunnel_id: self.id.clone(), control, ..Default::default() })
    }

    /// A terminator repeats that it has dialled until the caller confirms it.
    fn with_dialled(&self, control: Control) -> Control {
        match &self.tunnel {
            Some(tunnel) if !self.is_caller() && self.flow.is_head_pending() => {
                Control { dialled: tunnel.target.clone(), ..control }
            }
            _ => control,
        }
    }
}

/// Tells one of our terminators that the caller has gone. To a stock one it is an empty chunk.
pub fn cancel_frame(id: &str) -> Frame {
    let control = Some(Control { bare: true, cancel: true, ..Control::default() });
    let chunk = pb::ProxyHttpBodyChunk { request_id: id.into(), is_request: true, control, ..Default::default() };
    Frame::new(Kind::HttpChunk, &chunk)
}

impl Exchange {
    pub fn new(link: &Arc<Link>, id: String, flow: Flow, tunnel: Option<Box<Resumption>>, now: Instant) -> Arc<Self> {
        let state = Mutex::new(State {
            id,
            flow,
            tunnel,
            head: None,
            outcome: None,
            forgotten: None,
            head_slot: None,
            frame_slots: Vec::new(),
            bulk_slot: None,
            sent_bytes: 0,
            read_bytes: 0,
            max_bytes: u64::MAX,
            last_data: now,
            retry_at: None,
            wakers: Vec::new(),
            ticket: None,
            charge: link.budget.charge(0),
        });
        Arc::new_cyclic(|this| Self { link: link.clone(), lane: Arc::default(), this: this.clone(), state })
    }

    /// Carries out what a change of state calls for: frames, the budget, the timer.
    pub fn settle(&self, state: &mut State) {
        if state.outcome.is_some() || state.forgotten.is_some() {
            state.flow.stop_sending();
        }
        while let Some(output) = state.flow.next_output() {
            self.emit(state, output);
        }
        if matches!(state.head.as_deref(), Some(Head::Sent(_))) && !state.flow.is_head_pending() {
            state.head = None;
        }
        state.frame_slots.truncate(state.flow.frames_in_flight());
        let head_weight = if let Some(Head::Sent(frame)) = state.head.as_deref() { frame.weight() } else { 0 };
        state.charge.set(state.flow.weight() + head_weight);
        if state.outcome.is_none() {
            let own = [state.forgotten, state.retry_at, state.head_slot.as_ref().map(|slot| slot.1)];
            let tunnel = state.tunnel.as_ref().and_then(|tunnel| tunnel.deadline());
            if let Some(at) = own.into_iter().chain([tunnel, state.flow.deadline()]).flatten().min() {
                self.link.timers.ring_by(at, &mut state.ticket, || self.this.clone());
            }
        }
    }

    fn emit(&self, state: &State, output: Output) {
        let (in_order, frame) = match output {
            Output::Data { seq, segment, control } => (true, state.data_frame(seq, segment, control)),
            // A probe that passed the data it counts would make that data look lost.
            Output::Control(control) => (control.probe, state.control_frame(control)),
            Output::Keepalive(control) => (true, state.data_frame(1, Segment::default(), Some(control))),
            Output::Credits { credits, ack_seq } => {
                let ack = pb::TunnelAck { tunnel_id: state.id.clone(), ack_seq, credits, control: None };
                (false, Frame::new(Kind::TunnelAck, &ack))
            }
            Output::Head => match state.head.as_deref() {
                Some(Head::Sent(frame)) => (true, frame.clone()),
                _ => return,
            },
        };
        self.link.push(in_order.then_some(&self.lane), frame);
    }

    /// Records the outcome and gives up the id, without a word to the peer.
    pub fn conclude(&self, state: &mut State, outcome: Result<(), Failure>) {
        if state.outcome.is_some() {
            return;
        }
        state.outcome = Some(outcome);
        (state.head_slot, state.bulk_slot) = (None, None);
        self.link.release(&state.id);
        self.link.timers.cancel(&mut state.ticket);
        if let Some(tunnel) = &state.tunnel {
            self.link.forget_token(tunnel, &self.this);
        }
        state.wake();
    }

    /// Ends the exchange from this side, and tells the peer.
    pub fn end(&self, state: &mut State, outcome: Result<(), Failure>) {
        if state.outcome.is_some() {
            return;
        }
        match (&state.tunnel, &outcome) {
            (Some(tunnel), _) if !tunnel.pinned => {}
            (Some(_), Err(failure)) => self.link.send_close(Some(&self.lane), &failure.to_parting(&state.id)),
            (Some(_), Ok(())) => {
                let parting = Some(Default::default());
                let close = pb::TunnelClose { tunnel_id: state.id.clone(), parting, ..Default::default() };
                self.link.send_close(Some(&self.lane), &close);
            }
            (None, Err(_)) if state.is_caller() && state.forgotten.is_none() => {
                self.link.push(Some(&self.lane), cancel_frame(&state.id));
            }
            (None, _) if state.is_caller() => {}
            (None, Err(failure)) => self.link.push(Some(&self.lane), failure.to_response(&state.id)),
            (None, Ok(())) if state.flow.peer() == Peer::Ours => {
                let control = Some(Control { bare: true, ..Control::default() });
                let fin =
                    pb::ProxyHttpBodyChunk { request_id: state.id.clone(), fin: true, control, ..Default::default() };
                self.link.push(Some(&self.lane), Frame::new(Kind::HttpChunk, &fin));
            }
            (None, Ok(())) => {}
        }
        self.conclude(state, outcome);
    }

    /// Runs one event from outside. A failure ends the exchange.
    pub fn handle(&self, event: impl FnOnce(&mut State) -> Result<(), Failure>) {
        let mut state = lock(&self.state);
        if state.outcome.is_none() {
            if let Err(failure) = event(&mut state) {
                self.end(&mut state, Err(failure));
            }
            self.settle(&mut state);
            state.wake();
        }
    }

    fn receive(&self, state: &mut State, frame: Frame, now: Instant) -> Result<(), Failure> {
        state.head_slot = None;
        state.forgotten = state.forgotten.map(|_| now + LAST_FRAMES);
        match (frame.kind, state.is_http()) {
            (Kind::HttpResponse, true) => self.receive_head(state, frame.decode()?, frame.data, now),
            (Kind::HttpChunk, true) => {
                let chunk: pb::ProxyHttpBodyChunk = frame.decode()?;
                if chunk.is_request == state.is_caller() {
                    return Ok(());
                }
                self.receive_data(state, chunk.seq, frame.data, chunk.fin, chunk.control, now)
            }
            (Kind::TunnelData, false) => {
                let data: pb::TunnelData = frame.decode()?;
                self.receive_data(state, data.seq, frame.data, data.fin, data.control, now)
            }
            (Kind::TunnelAck, false) => match frame.decode()? {
                pb::TunnelAck { control: Some(control), .. } => {
                    self.receive_data(state, 0, Bytes::new(), false, Some(Control { bare: true, ..control }), now)
                }
                ack => {
                    state.flow.on_credits(ack.credits);
                    Ok(())
                }
            },
            (Kind::TunnelClose, false) => {
                frame.decode().map(|close| self.receive_close(state, &close, now)).map_err(Failure::from)
            }
            _ => Ok(()),
        }
    }

    fn receive_head(
        &self,
        state: &mut State,
        head: pb::ProxyHttpResponse,
        body: Bytes,
        now: Instant,
    ) -> Result<(), Failure> {
        match &head.error {
            // The response may have ended in good order, and still be on its way.
            Some(error) if state.is_caller() && error.message == LATE_CHUNK => {
                state.forgotten = Some(now + LAST_FRAMES)
            }
            Some(error) if state.is_caller() => self.conclude(state, Err(Failure::from_error(error))),
            Some(error) => self.conclude(state, Err(FailureKind::Cancelled.because(&error.message))),
            None if !state.is_caller() => {}
            None if !state.flow.is_head_pending() => state.flow.head_received(now),
            None => {
                state.flow.recognise(if head.answer.is_some() { Peer::Ours } else { Peer::Stock });
                state.flow.head_received(now);
                let (inline, whole) = (!head.body_chunked, head.answer.as_ref().is_some_and(|answer| answer.whole));
                state.head = Some(Box::new(Head::Received(head)));
                if inline || whole {
                    state.flow.on_inline(body);
                }
                if inline {
                    self.conclude(state, Ok(()));
                } else if state.flow.peer() == Peer::Ours && state.flow.has_received_all() {
                    state.flow.speak_by(now);
                    state.flow.settle(self.link.room(), now);
                }
            }
        }
        Ok(())
    }

    fn receive_data(
        &self,
        state: &mut State,
        seq: u32,
        data: Bytes,
        fin: bool,
        control: Option<Control>,
        now: Instant,
    ) -> Result<(), Failure> {
        let room = self.link.room();
        self.heard_from_peer(state, control.as_ref(), now)?;
        match control {
            Some(control) if control.cancel && !state.is_caller() => {
                return Err(FailureKind::Cancelled.because("the caller hung up"));
            }
            Some(control) if control.bare && fin && state.is_caller() && state.is_http() => {
                let cut = FailureKind::UpstreamReset.because("the response was closed before its end");
                self.conclude(state, if state.flow.has_received_all() { Ok(()) } else { Err(cut) });
            }
            Some(control) if control.bare => state.flow.on_control(&control, room, now)?,
            Some(control) => {
                let trailers = Bytes::copy_from_slice(&control.trailers);
                state.flow.on_data(
                    seq,
                    Segment { data, end: fin || control.end, trailers },
                    Some(&control),
                    room,
                    now,
                )?;
            }
            // Ours never sends this. A gateway does, after the error that tells of a departed peer.
            None if state.is_http() && state.is_caller() && state.flow.peer() == Peer::Ours => {}
            None => state.flow.on_data(seq, Segment { end: fin, ..Segment::of(data) }, None, room, now)?,
        }
        self.link.counters.frames_resent.fetch_add(state.flow.take_resent(), Relaxed);
        Ok(())
    }
}

impl Sink for Exchange {
    fn deliver(&self, frame: Frame) {
        self.handle(|state| self.receive(state, frame, Instant::now()));
    }

    fn link_down(&self, failure: &Failure) {
        self.handle(|state| if self.suspend(state, failure, Instant::now()) { Ok(()) } else { Err(failure.clone()) });
    }

    fn link_up(&self, _: &Session) {
        self.handle(|state| {
            self.reconnected(state, Instant::now());
            Ok(())
        });
    }

    fn abort(&self, failure: &Failure) {
        self.handle(|_| Err(failure.clone()));
    }
}

impl Alarm for Exchange {
    fn ring(self: Arc<Self>, now: Instant) {
        self.handle(|state| {
            self.link.timers.cancel(&mut state.ticket);
            state.head_slot.take_if(|(_, until)| *until <= now);
            state.retry_at.take_if(|at| *at <= now);
            state.bulk_slot.take_if(|_| state.flow.frames_in_flight() == 0);
            if state.forgotten.is_some_and(|until| until <= now) {
                return Err(FailureKind::Unavailable.because(LATE_CHUNK));
            }
            self.resume_on_time(state, now)?;
            Ok(state.flow.on_time(self.link.room(), now)?)
        });
    }
}
