//! A sidecar: what `link` does with a switchboard and its exchanges, without locks or tasks.

use std::time::Duration;

use tokio::time::Instant;

use super::gateway::{CALLER, TOPICS};
use super::hostile::STOLEN;
use super::program::{Plan, Program};
use crate::exchange::{Effect, Exchange, Moment, ResumeKey, Session, Sorted, Switchboard};
use crate::failure::FailureKind;
use crate::flow::Room;
use crate::wire::{Frame, Kind, pb};

const ROOM: Room = Room { share: 256 << 10, free: 64 << 20, bulk_senders: 1, congested: false };
const STOCK_SHARE: usize = 2 << 20;
/// What a stock tunnel may hold, and a frame.
const MOST_HELD: usize = 17 << 20;
pub const GRACE: Duration = Duration::from_secs(60);
/// Few, so that a peer can soon make it forget.
const REMEMBERED_IDS: usize = 2;

struct Entry {
    exchange: Exchange,
    program: Program,
    first_look: Option<Instant>,
    resume_key: Option<ResumeKey>,
    is_released: bool,
}

pub struct Node {
    party: usize,
    session: Session,
    is_up: bool,
    switchboard: Switchboard<usize, usize>,
    entries: Vec<Entry>,
    outbox: Vec<Frame>,
    kept_closes: Vec<Frame>,
    pub resumes: usize,
}

fn at(now: Instant) -> Moment {
    Moment { now, room: ROOM }
}

impl Node {
    pub fn new(party: usize, session: Session) -> Self {
        Self {
            party,
            session,
            is_up: true,
            switchboard: Switchboard::new("own-".into(), REMEMBERED_IDS),
            entries: Vec::new(),
            outbox: Vec::new(),
            kept_closes: Vec::new(),
            resumes: 0,
        }
    }

    pub fn programs(&self) -> impl Iterator<Item = &Program> {
        self.entries.iter().map(|entry| &entry.program)
    }

    pub fn exchanges(&self) -> impl Iterator<Item = &Exchange> {
        self.entries.iter().map(|entry| &entry.exchange)
    }

    pub fn knows(&self, id: &str) -> bool {
        self.switchboard.owners().any(|index| self.entries[*index].exchange.id() == id)
    }

    pub fn call(&mut self, plan: Plan, now: Instant) {
        if self.is_up {
            let exchange = plan.begin(format!("own-{}", self.entries.len()), &self.session, STOCK_SHARE, now);
            self.attach(exchange, Program::new(plan, true, now), None, now);
        }
    }

    fn attach(&mut self, mut exchange: Exchange, program: Program, resume_key: Option<ResumeKey>, now: Instant) {
        let index = self.entries.len();
        for early in self.switchboard.claim(exchange.id(), index) {
            exchange.on_frame(early, at(now));
        }
        let first_look = exchange.is_simple().then(|| now + self.session.first_look());
        let resume_key = resume_key.filter(|key| self.switchboard.allow_resume(key.clone(), index));
        self.entries.push(Entry { exchange, program, first_look, resume_key, is_released: false });
    }

    pub fn receive(&mut self, frame: Frame, now: Instant) {
        match self.switchboard.sort(frame, &self.session, now) {
            Sorted::Deliver(index, frame) => self.entries[index].exchange.on_frame(frame, at(now)),
            Sorted::Opening(frame) => self.serve(&frame, now),
            Sorted::Resume(index, resume) => self.entries[index].exchange.on_resume(resume, at(now)),
            Sorted::Answer(frame) => self.outbox.push(frame),
            Sorted::Held | Sorted::Ignored => {}
        }
    }

    fn serve(&mut self, opening: &Frame, now: Instant) {
        assert_ne!(self.party, CALLER, "a frame from a terminator was taken for an opening");
        if opening.kind == Kind::HttpRequest {
            let head: pb::ProxyHttpRequest = opening.decode().unwrap();
            let exchange = Exchange::serve_request(&head, &self.session, STOCK_SHARE, at(now));
            return self.attach(exchange, Program::new(Plan::named(&head.path, false), false, now), None, now);
        }
        let open: pb::TunnelOpen = opening.decode().unwrap();
        let caller = open.stamp.as_ref().map_or("", |stamp| &stamp.caller);
        assert_ne!(caller, STOLEN, "a forged open was believed");
        if open.offer.as_ref().is_some_and(|offer| offer.attempt > 0) {
            let refusal = FailureKind::UpstreamReset.because("it cannot be resumed").to_parting(&open.tunnel_id);
            self.switchboard.refuse(&open.tunnel_id);
            return self.outbox.push(Frame::new(Kind::TunnelClose, &refusal));
        }
        let plan = Plan::named(&open.remote_hint, true);
        let is_first = !self.programs().any(|program| program.plan.number == plan.number);
        assert!(caller != TOPICS[CALLER] || is_first, "a tunnel was dialled twice");
        let key = ResumeKey::of(&open, &self.session);
        let exchange = Exchange::serve_tunnel(&open, &self.session, key.is_some().then_some(GRACE), now);
        self.attach(exchange, Program::new(plan, false, now), key, now);
    }

    pub fn link_down(&mut self, now: Instant) {
        self.is_up = false;
        for entry in &mut self.entries {
            entry.exchange.link_down(&FailureKind::Unavailable.because("the link was lost"), now);
        }
    }

    pub fn link_up(&mut self, session: Session, now: Instant) {
        self.is_up = true;
        self.switchboard.begin_session();
        self.outbox = std::mem::take(&mut self.kept_closes);
        for entry in &mut self.entries {
            entry.exchange.link_up(&session, now);
        }
    }

    /// Lets time and the programs act, and returns the frames to send.
    pub fn work(&mut self, now: Instant) -> Vec<Frame> {
        for index in 0..self.entries.len() {
            let Entry { exchange, program, first_look, is_released, .. } = &mut self.entries[index];
            if *is_released && program.is_done {
                continue;
            }
            let is_first_look = first_look.take_if(|at| *at <= now).is_some();
            if is_first_look || exchange.deadline().is_some_and(|at| at <= now) {
                exchange.on_time(at(now));
                assert!(exchange.deadline().is_none_or(|at| at > now), "a timer is still due");
            }
            program.run(exchange, at(now));
            assert!(exchange.weight() <= MOST_HELD, "one exchange holds {} bytes", exchange.weight());
            while let Some(effect) = self.entries[index].exchange.next_effect() {
                self.carry_out(index, effect);
            }
        }
        self.outbox.extend(self.switchboard.evict(8 << 20, now));
        let frames = std::mem::take(&mut self.outbox);
        if self.is_up { frames } else { Vec::new() }
    }

    fn carry_out(&mut self, index: usize, effect: Effect) {
        let entry = &mut self.entries[index];
        match effect {
            Effect::Close(frame) if !self.is_up => self.kept_closes.push(frame),
            Effect::Send(frame) | Effect::SendAtOnce(frame) | Effect::Close(frame) => self.outbox.push(frame),
            Effect::Moved { from } => {
                self.switchboard.release(&from);
                self.switchboard.claim(entry.exchange.id(), index);
            }
            Effect::Released => {
                assert!(self.switchboard.release(entry.exchange.id()).is_some(), "an id was released twice");
                entry.is_released = true;
                entry.first_look = None;
                if let Some(key) = entry.resume_key.take() {
                    self.switchboard.forbid_resume(&key);
                }
            }
            Effect::Resumed => self.resumes += 1,
            Effect::SentUnguarded(_) | Effect::Resent => {}
        }
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let of_entry = |entry: &Entry| [entry.first_look, entry.exchange.deadline(), entry.program.deadline(now)];
        self.entries.iter().flat_map(of_entry).chain([self.switchboard.deadline()]).flatten().min()
    }

    pub fn assert_empty(&self) {
        assert_eq!((self.switchboard.owners().len(), self.switchboard.weight()), (0, 0));
        assert!(self.exchanges().all(|exchange| exchange.weight() == 0 && exchange.outcome().is_some()));
    }
}
