//! Decides what each incoming frame is: part of an exchange, the start of one, a resume, or nothing.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use tokio::time::Instant;

use super::early::Early;
use super::frames::{HARMLESS_FIELDS, cancel_frame};
use super::recent::Recent;
use super::terms::Session;
use super::tunnel_server::{Resume, ResumeKey};
use crate::failure::FailureKind;
use crate::wire::{Direction, Frame, Kind, MAX_ID, WIRE_PREFIX, pb, unwrap_open};

pub enum Sorted<Owner, Tunnel> {
    Deliver(Owner, Frame),
    /// A request head, or the open that a frame wrapped. It must be claimed or refused.
    Opening(Frame),
    Resume(Tunnel, Resume),
    /// Send this back.
    Answer(Frame),
    /// It passed its head or open, and waits for that.
    Held,
    Ignored,
}

/// `Owner` stands for whatever has claimed an id, and `Tunnel` for one that can be resumed.
pub struct Switchboard<Owner, Tunnel> {
    owners: HashMap<Box<str>, Owner>,
    resumable: HashMap<ResumeKey, Tunnel>,
    early: Early,
    recent: Recent,
    /// How the ids of our own calls start.
    own_prefix: String,
    /// The highest number among this session's opens, behind a gateway that counts its ids.
    newest_counted: u64,
}

impl<Owner: Clone, Tunnel: Clone> Switchboard<Owner, Tunnel> {
    pub fn new(own_prefix: String, remembered_ids: usize) -> Self {
        Self {
            owners: HashMap::default(),
            resumable: HashMap::default(),
            early: Early::default(),
            recent: Recent::new(remembered_ids),
            own_prefix,
            newest_counted: 0,
        }
    }

    pub fn begin_session(&mut self) {
        self.newest_counted = 0;
    }

    pub fn owners(&self) -> impl ExactSizeIterator<Item = &Owner> {
        self.owners.values()
    }

    /// Returns the frames that came early for the id.
    pub fn claim(&mut self, id: &str, owner: Owner) -> Vec<Frame> {
        self.owners.insert(id.into(), owner);
        self.early.take(id)
    }

    pub fn release(&mut self, id: &str) -> Option<Owner> {
        self.owners.remove(id)
    }

    /// Forgets what came early for an opening that is refused.
    pub fn refuse(&mut self, id: &str) {
        self.early.take(id);
    }

    /// Returns false if another tunnel has the key.
    pub fn allow_resume(&mut self, key: ResumeKey, tunnel: Tunnel) -> bool {
        match self.resumable.entry(key) {
            Entry::Occupied(_) => false,
            Entry::Vacant(place) => {
                place.insert(tunnel);
                true
            }
        }
    }

    pub fn forbid_resume(&mut self, key: &ResumeKey) {
        self.resumable.remove(key);
    }

    pub fn sort(&mut self, frame: Frame, session: &Session, now: Instant) -> Sorted<Owner, Tunnel> {
        let id = frame.id();
        if let Some(owner) = self.owners.get(id) {
            // A lossy gateway may repeat a head or an open after a reconnect.
            let is_repeat =
                frame.kind == Kind::HttpRequest || (session.lossy && open_within(&frame, session).is_some());
            return if is_repeat { Sorted::Ignored } else { Sorted::Deliver(owner.clone(), frame) };
        }
        if id.is_empty() || id.len() > MAX_ID {
            return Sorted::Ignored;
        }
        if id.starts_with(&self.own_prefix) {
            return answer_stray(&frame);
        }
        if frame.kind == Kind::HttpRequest {
            return if self.recent.insert(id) { Sorted::Opening(frame) } else { Sorted::Ignored };
        }
        if let Some(open) = open_within(&frame, session) {
            return self.sort_open(open, session);
        }
        if session.lossy && frame.kind != Kind::TunnelAck && !self.recent.contains(id) {
            self.early.hold(id, &frame, now);
            return Sorted::Held;
        }
        Sorted::Ignored
    }

    fn sort_open(&mut self, frame: Frame, session: &Session) -> Sorted<Owner, Tunnel> {
        if !self.is_in_sequence(frame.id(), session) || !self.recent.insert(frame.id()) {
            return Sorted::Ignored;
        }
        match self.resume_in(&frame, session) {
            Some((tunnel, resume)) => Sorted::Resume(tunnel, resume),
            None => Sorted::Opening(frame),
        }
    }

    /// A gateway of ours that does not mark opens counts its ids, so a caller can guess one and write an open as
    /// data. Such data always follows the true open of its id, and that gateway delivers opens in order.
    fn is_in_sequence(&mut self, id: &str, session: &Session) -> bool {
        let Some(number) = counted_number(id).filter(|_| session.stamps && !session.marks_opens) else { return true };
        let is_newest = number > self.newest_counted;
        self.newest_counted = self.newest_counted.max(number);
        is_newest
    }

    fn resume_in(&self, frame: &Frame, session: &Session) -> Option<(Tunnel, Resume)> {
        if self.resumable.is_empty() || frame.check(Direction::Up).is_err() {
            return None;
        }
        let open: pb::TunnelOpen = frame.decode().ok()?;
        let attempt = open.offer.as_ref().map(|offer| offer.attempt).filter(|attempt| *attempt > 0)?;
        let tunnel = self.resumable.get(&ResumeKey::of(&open, session)?)?;
        Some((tunnel.clone(), Resume { id: open.tunnel_id, attempt, lossy: session.lossy }))
    }

    /// The bytes of the frames that came early.
    pub fn weight(&self) -> usize {
        self.early.weight()
    }

    /// When to call [`Switchboard::evict`] next.
    pub fn deadline(&self) -> Option<Instant> {
        self.early.deadline()
    }

    /// Gives up on early frames that are overdue or over `limit`. Returns the closes to send.
    pub fn evict(&mut self, limit: usize, now: Instant) -> Vec<Frame> {
        let mut closes = Vec::new();
        while let Some(first) = self.early.evict(limit, now) {
            // Tunnel data need not be numbered, so an open that came after all could not tell what is missing.
            if first.kind == Kind::TunnelData && first.id().starts_with(WIRE_PREFIX) {
                self.recent.insert(first.id());
                let failure = FailureKind::UpstreamReset.because("no active tunnel for id");
                closes.push(Frame::new(Kind::TunnelClose, &failure.to_resumable_close(first.id())));
            }
        }
        closes
    }
}

/// Our gateway marks an open. On Aether it is known by naming its wire id, which no caller learns.
fn open_within(frame: &Frame, session: &Session) -> Option<Frame> {
    if frame.fields.len() > HARMLESS_FIELDS { None } else { unwrap_open(frame, session.marks_opens) }
}

/// The number in an id of the form `_aether/wire/<16 digits>-<number>`.
fn counted_number(id: &str) -> Option<u64> {
    let (_, number) = id.strip_prefix(WIRE_PREFIX)?.split_once('-').filter(|(run, _)| run.len() == 16)?;
    u64::from_str_radix(number, 16).ok()
}

/// A terminator that still asks about a request we have left missed our last word on it.
fn answer_stray<Owner, Tunnel>(frame: &Frame) -> Sorted<Owner, Tunnel> {
    let asks = |chunk: pb::ProxyHttpBodyChunk| chunk.control.is_some_and(|control| control.bare && control.probe);
    if frame.kind == Kind::HttpChunk && frame.fields.len() <= HARMLESS_FIELDS && frame.decode().is_ok_and(asks) {
        return Sorted::Answer(cancel_frame(frame.id()));
    }
    Sorted::Ignored
}
