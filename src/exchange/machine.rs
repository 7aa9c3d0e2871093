//! One request or tunnel, whatever its role: events and the time go in, effects and a deadline come out.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::close_request::CloseRequest;
use super::frames::{Event, check_weight};
use super::pipe::Pipe;
use super::reply::{Reply, Whole};
use super::request_caller::RequestCaller;
use super::request_server::RequestServer;
use super::terms::{Effect, Moment, Session, Turn};
use super::tunnel_caller::TunnelCaller;
use super::tunnel_server::{Resume, TunnelServer};
use crate::failure::{Failure, FailureKind};
use crate::flow::{Carrier, Flow, Peer, Profile, Role, Segment};
use crate::wire::ext::Stage;
use crate::wire::pb::tunnel_open::Protocol;
use crate::wire::{Frame, Kind, pb};

/// The TypeScript SDK may have 4 MiB in flight, and raw callers more.
const STOCK_TUNNEL_SHARE: usize = 16 << 20;
const DATAGRAM_SHARE: usize = 1 << 20;

enum Life {
    RequestCaller(RequestCaller),
    RequestServer(RequestServer),
    TunnelCaller(Box<TunnelCaller>),
    TunnelServer(Box<TunnelServer>),
    /// A tunnel that is over for its surface, while its caller is asked to close it.
    Closing(Result<(), Failure>, Box<CloseRequest>),
    /// What had arrived can still be read.
    Over(Result<(), Failure>),
}

pub struct Exchange {
    life: Life,
    pipe: Pipe,
    reply: Reply,
    sent_bytes: u64,
    read_bytes: u64,
    max_bytes: u64,
    last_data: Instant,
}

fn request_profile(role: Role, session: &Session, stock_share: usize) -> Profile {
    Profile { carrier: Carrier::Http, role, lossy: session.lossy, paced: session.paces, stock_share }
}

fn tunnel_profile(role: Role, session: &Session, open: &pb::TunnelOpen) -> Profile {
    let (carrier, stock_share) = match open.protocol() {
        Protocol::Udp => (Carrier::Datagrams, DATAGRAM_SHARE),
        Protocol::Tcp | Protocol::Websocket => (Carrier::Stream, STOCK_TUNNEL_SHARE),
    };
    Profile { carrier, ..request_profile(role, session, stock_share) }
}

/// How an exchange begins. A stock peer's body cannot be slowed, so up to `stock_share` of it may be held.
impl Exchange {
    fn new(life: Life, pipe: Pipe, now: Instant) -> Self {
        Self { life, pipe, reply: Reply::default(), sent_bytes: 0, read_bytes: 0, max_bytes: u64::MAX, last_data: now }
    }

    pub fn call(
        head: pb::ProxyHttpRequest,
        body: Bytes,
        session: &Session,
        stock_share: usize,
        now: Instant,
    ) -> Result<Self, Failure> {
        let sent_bytes = body.len() as u64;
        let frame = Frame::new(Kind::HttpRequest, &head).with_data(body);
        check_weight(&frame)?;
        let profile = request_profile(Role::Caller, session, stock_share);
        let mut pipe = Pipe::new(head.request_id, profile, Peer::Unknown, now);
        pipe.send(frame);
        if head.body_chunked {
            pipe.flow();
        }
        Ok(Self { sent_bytes, ..Self::new(Life::RequestCaller(RequestCaller::new(head.target_topic)), pipe, now) })
    }

    pub fn serve_request(head: &pb::ProxyHttpRequest, session: &Session, stock_share: usize, at: Moment) -> Self {
        let peer = if head.offer.is_some() { Peer::Ours } else { Peer::Stock };
        let profile = request_profile(Role::Server, session, stock_share);
        let mut pipe = Pipe::new(head.request_id.clone(), profile, peer, at.now);
        if head.body_chunked {
            pipe.speak(at);
        }
        let mut exchange = Self::new(Life::RequestServer(RequestServer::new(head)), pipe, at.now);
        exchange.emit();
        exchange
    }

    pub fn open(open: pb::TunnelOpen, session: &Session, grace: Duration, now: Instant) -> Result<Self, Failure> {
        let frame = Frame::new(Kind::TunnelOpen, &open);
        check_weight(&frame)?;
        let profile = tunnel_profile(Role::Caller, session, &open);
        let mut pipe = Pipe::new(open.tunnel_id.clone(), profile, Peer::Unknown, now);
        pipe.send(frame);
        pipe.flow();
        Ok(Self::new(Life::TunnelCaller(Box::new(TunnelCaller::new(open, session, grace))), pipe, now))
    }

    /// With a `grace`, it waits that long to be resumed.
    pub fn serve_tunnel(open: &pb::TunnelOpen, session: &Session, grace: Option<Duration>, now: Instant) -> Self {
        let peer = if open.offer.is_some() { Peer::Ours } else { Peer::Stock };
        let mut pipe = Pipe::new(open.tunnel_id.clone(), tunnel_profile(Role::Server, session, open), peer, now);
        if let Some(ours) = pipe.flow().ours() {
            ours.speak_by(now + session.first_look());
        }
        Self::new(Life::TunnelServer(Box::new(TunnelServer::new(open, grace))), pipe, now)
    }
}

/// What the link tells it.
impl Exchange {
    pub fn on_frame(&mut self, frame: Frame, at: Moment) {
        let (pipe, reply) = (&mut self.pipe, &mut self.reply);
        let turn = Event::read(frame).and_then(|event| match &mut self.life {
            Life::RequestCaller(caller) => caller.on_event(event, pipe, reply, at),
            Life::RequestServer(server) => server.on_event(event, pipe, at),
            Life::TunnelCaller(caller) => caller.on_event(event, pipe, reply, at),
            Life::TunnelServer(server) => server.on_event(event, pipe, at),
            Life::Closing(outcome, _) if matches!(event, Event::Close(_)) => Ok(Turn::Over(outcome.clone())),
            Life::Closing(..) | Life::Over(_) => Ok(Turn::GoesOn),
        });
        self.take(turn, at.now);
    }

    pub fn on_resume(&mut self, resume: Resume, at: Moment) {
        if let Life::TunnelServer(server) = &mut self.life {
            server.on_resume(resume, &mut self.pipe, at);
            return self.emit();
        }
        self.pipe.send_close(&resume.refusal());
    }

    pub fn link_down(&mut self, cause: &Failure, now: Instant) {
        let turn = match &mut self.life {
            Life::RequestCaller(_) | Life::RequestServer(_) => Ok(Turn::Over(Err(cause.clone()))),
            Life::TunnelCaller(caller) => caller.link_down(cause, &mut self.pipe, now),
            Life::TunnelServer(server) => server.link_down(cause, &mut self.pipe, now),
            Life::Closing(outcome, request) => {
                request.give_up(&mut self.pipe);
                Ok(Turn::Over(outcome.clone()))
            }
            Life::Over(_) => Ok(Turn::GoesOn),
        };
        self.take(turn, now);
    }

    pub fn link_up(&mut self, session: &Session, now: Instant) {
        match &mut self.life {
            Life::TunnelCaller(caller) => caller.link_up(session, &mut self.pipe, now),
            Life::TunnelServer(server) => server.link_up(session, &mut self.pipe, now),
            _ => {}
        }
    }

    /// Whether it is, so far, a request of one frame each way. Such a one has no deadline. Instead, its driver calls
    /// [`Exchange::on_time`] once, after [`Session::first_look`].
    pub fn is_simple(&self) -> bool {
        self.pipe.flow.is_none()
    }

    /// When to call [`Exchange::on_time`] next.
    pub fn deadline(&self) -> Option<Instant> {
        let own = match &self.life {
            Life::RequestCaller(caller) => caller.deadline(),
            Life::RequestServer(_) => None,
            Life::TunnelCaller(caller) => caller.deadline(),
            Life::TunnelServer(server) => server.deadline(),
            Life::Closing(_, request) => return Some(request.deadline),
            Life::Over(_) => return None,
        };
        own.into_iter().chain(self.pipe.flow.as_ref()?.deadline()).min()
    }

    pub fn on_time(&mut self, at: Moment) {
        let turn = match &mut self.life {
            Life::RequestCaller(caller) => Ok(caller.on_time(at.now)),
            Life::RequestServer(_) => {
                // The response has not come quickly, so the caller must learn in another way that we are ours.
                if self.pipe.flow.is_none() {
                    self.pipe.speak(at);
                }
                Ok(Turn::GoesOn)
            }
            Life::TunnelCaller(caller) => caller.on_time(&mut self.pipe, at.now),
            Life::TunnelServer(server) => server.on_time(&mut self.pipe, at.now),
            Life::Closing(outcome, request) => {
                let goes_on = request.goes_on(&mut self.pipe, at.now);
                Ok(if goes_on { Turn::GoesOn } else { Turn::Over(outcome.clone()) })
            }
            Life::Over(_) => Ok(Turn::GoesOn),
        };
        self.take(turn, at.now);
        if self.outcome().is_none() {
            let timed = self.pipe.flow().on_time(at.room, at.now);
            self.take(timed.map(|()| Turn::GoesOn).map_err(Failure::from), at.now);
        }
    }

    pub fn next_effect(&mut self) -> Option<Effect> {
        self.pipe.effects.pop_front()
    }

    fn take(&mut self, turn: Result<Turn, Failure>, now: Instant) {
        match turn {
            Ok(Turn::GoesOn) => {}
            Ok(Turn::Over(outcome)) => self.release(outcome),
            Err(failure) => self.end(Err(failure), now),
        }
        self.emit();
    }

    fn release(&mut self, outcome: Result<(), Failure>) {
        self.life = Life::Over(outcome);
        self.pipe.effects.push_back(Effect::Released);
    }

    /// Turns what the flow has to say into frames, if it may still say anything.
    fn emit(&mut self) {
        match &self.life {
            Life::RequestCaller(caller) if !caller.is_forgotten() => self.pipe.emit(|_| {}, None),
            Life::TunnelCaller(_) => self.pipe.emit(|_| {}, None),
            Life::RequestServer(server) => {
                self.pipe.emit(|control| server.annotate(control), server.unconfirmed_head())
            }
            // A terminator repeats that it has dialled until the caller confirms it.
            Life::TunnelServer(server) if self.pipe.ours().is_some_and(|ours| ours.is_head_unconfirmed()) => {
                self.pipe.emit(|control| control.dialled.clone_from(&server.instance), None);
            }
            Life::TunnelServer(_) => self.pipe.emit(|_| {}, None),
            Life::RequestCaller(_) | Life::Closing(..) | Life::Over(_) => {
                if let Some(flow) = &mut self.pipe.flow {
                    flow.stop_sending();
                }
            }
        }
    }
}

/// What its surface does with it.
impl Exchange {
    /// The next segment. What arrived before a failure is read first.
    pub fn read(&mut self, at: Moment) -> Option<Result<Segment, Failure>> {
        let segment = match self.reply.whole {
            Whole::Absent => self.pipe.flow.as_mut().and_then(|flow| flow.read(at.room, at.now)),
            Whole::Unread(_) | Whole::Read => self.reply.take_whole().map(Segment::last),
        };
        self.emit();
        let Some(segment) = segment else {
            let cut = || FailureKind::UpstreamReset.because("the peer closed before the end of its data");
            return self.outcome().map(|outcome| Err(outcome.clone().err().unwrap_or_else(cut)));
        };
        self.read_bytes += segment.data.len() as u64;
        self.count_data(at.now);
        Some(Ok(segment))
    }

    /// Why nothing more can be sent, if that is so.
    pub fn check_sending(&self) -> Result<(), Failure> {
        let is_forgotten = matches!(&self.life, Life::RequestCaller(caller) if caller.is_forgotten());
        match self.outcome() {
            Some(Err(failure)) => Err(failure.clone()),
            None if !is_forgotten => Ok(()),
            _ => Err(FailureKind::Cancelled.because("the peer takes no more data")),
        }
    }

    /// How much the next segment may hold; 0 means wait.
    pub fn sendable(&mut self, at: Moment) -> Result<usize, Failure> {
        self.check_sending()?;
        Ok(self.pipe.flow().sendable(at.room))
    }

    pub fn write(&mut self, segment: Segment, at: Moment) -> Result<(), Failure> {
        self.check_sending()?;
        self.sent_bytes += segment.data.len() as u64;
        self.pipe.flow().write(segment, at.room, at.now);
        self.emit();
        self.count_data(at.now);
        Ok(())
    }

    fn count_data(&mut self, now: Instant) {
        self.last_data = now;
        if self.sent_bytes + self.read_bytes > self.max_bytes {
            self.end(Err(FailureKind::TooLarge.because(format!("max_bytes of {} exceeded", self.max_bytes))), now);
            self.discard_unread();
        }
    }

    /// Fails it once the two directions together have carried more than this.
    pub fn limit_bytes(&mut self, max_bytes: u64) {
        self.max_bytes = max_bytes;
    }

    /// Sends no data before `until`.
    pub fn hold(&mut self, until: Instant) {
        self.pipe.flow().hold(until);
    }

    /// Sends the response head, with the whole body or with none of it.
    pub fn respond(
        &mut self,
        head: pb::ProxyHttpResponse,
        whole_body: Option<Bytes>,
        at: Moment,
    ) -> Result<(), Failure> {
        self.check_sending()?;
        let Life::RequestServer(server) = &mut self.life else { return Ok(()) };
        let length = whole_body.as_ref().map_or(0, Bytes::len);
        let turn = server.respond(head, whole_body, &mut self.pipe, at)?;
        self.sent_bytes += length as u64;
        self.last_data = at.now;
        self.take(Ok(turn), at.now);
        Ok(())
    }

    pub fn announce(&mut self, stage: Stage, at: Moment) {
        if let Life::RequestServer(server) = &mut self.life {
            server.announce(stage, &mut self.pipe, at);
            self.emit();
        }
    }

    /// Tells one of our callers that the tunnel's backend is connected.
    pub fn confirm_dial(&mut self, at: Moment) {
        self.last_data = at.now;
        if let Some(ours) = self.pipe.ours() {
            ours.head_sent(at.now);
            ours.speak(at.room, at.now);
        }
        self.emit();
    }

    /// Ends it from this side and tells the peer, unless it is over already.
    pub fn end(&mut self, outcome: Result<(), Failure>, now: Instant) {
        if let Some(flow) = &mut self.pipe.flow {
            flow.flush(now);
            self.emit();
        }
        match &self.life {
            Life::RequestCaller(caller) => caller.tell_end(&outcome, &mut self.pipe),
            Life::RequestServer(server) => server.tell_end(&outcome, &mut self.pipe),
            Life::TunnelCaller(caller) => caller.tell_end(&outcome, &mut self.pipe),
            Life::TunnelServer(server) => {
                if let Some(request) = server.tell_end(&outcome, &mut self.pipe, now) {
                    self.life = Life::Closing(outcome, Box::new(request));
                    return self.emit();
                }
            }
            Life::Closing(..) | Life::Over(_) => return,
        }
        self.release(outcome);
        self.emit();
    }

    /// Its surface has let go of it. That cancels it, unless it is a request that has all of its answer.
    pub fn abandon(&mut self, now: Instant) {
        if self.outcome().is_none() {
            let is_answered = matches!(self.life, Life::RequestCaller(_)) && self.has_received_all();
            self.end(if is_answered { Ok(()) } else { Err(FailureKind::Cancelled.because("the peer hung up")) }, now);
        }
        self.discard_unread();
    }

    /// Only for one that is over: what is discarded would otherwise leave a hole.
    pub fn discard_unread(&mut self) {
        self.reply.take_whole();
        if let Some(flow) = &mut self.pipe.flow {
            flow.discard_unread();
        }
    }

    /// The response head, once.
    pub fn take_head(&mut self) -> Option<Result<pb::ProxyHttpResponse, Failure>> {
        if let Some(head) = self.reply.head.take() {
            return Some(Ok(*head));
        }
        let headless = || FailureKind::UpstreamReset.because("the response ended without a head");
        self.outcome().map(|outcome| Err(outcome.clone().err().unwrap_or_else(headless)))
    }
}

/// What can be asked of it.
impl Exchange {
    pub fn id(&self) -> &str {
        &self.pipe.id
    }

    pub fn peer(&self) -> Peer {
        self.pipe.peer()
    }

    pub fn profile(&self) -> Profile {
        self.pipe.profile
    }

    pub fn flow(&self) -> Option<&Flow> {
        self.pipe.flow.as_deref()
    }

    /// `None` while it is not over for its surface.
    pub fn outcome(&self) -> Option<&Result<(), Failure>> {
        match &self.life {
            Life::Closing(outcome, _) | Life::Over(outcome) => Some(outcome),
            _ => None,
        }
    }

    /// The bytes that it holds.
    pub fn weight(&self) -> usize {
        let head = if let Life::RequestServer(server) = &self.life { server.unconfirmed_head() } else { None };
        self.flow().map_or(0, Flow::weight) + self.reply.unread_bytes() + head.map_or(0, Frame::weight)
    }

    /// The bytes sent and read so far.
    pub fn totals(&self) -> (u64, u64) {
        (self.sent_bytes, self.read_bytes)
    }

    /// When data was last sent or read.
    pub fn last_data(&self) -> Instant {
        self.last_data
    }

    /// Whether it is a tunnel that waits to be resumed.
    pub fn is_suspended(&self) -> bool {
        match &self.life {
            Life::TunnelCaller(caller) => caller.outage().is_some(),
            Life::TunnelServer(server) => server.outage().is_some(),
            _ => false,
        }
    }

    pub fn has_received_all(&self) -> bool {
        !matches!(self.reply.whole, Whole::Absent) || self.flow().is_some_and(Flow::has_received_all)
    }

    pub fn unread_bytes(&self) -> u64 {
        self.flow().map_or(0, Flow::unread_bytes) + self.reply.unread_bytes() as u64
    }

    pub fn is_acknowledged(&self) -> bool {
        self.flow().is_none_or(Flow::is_acknowledged)
    }

    /// The terminator's own topic, if it has said.
    pub fn instance(&self) -> Option<&str> {
        self.reply.instance.as_deref()
    }

    /// The furthest stage that the terminator has announced; `None` before it has said anything.
    pub fn stage(&self) -> Option<Stage> {
        self.reply.stage
    }

    /// Whether the response head has arrived, or the report of the dial.
    pub fn is_answered(&self) -> bool {
        self.reply.is_answered
    }
}
