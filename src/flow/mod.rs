//! An ordered, credited byte stream over frames that may be lost, repeated or reordered.
//!
//! No I/O and no clock: frames and the time go in; frames and the next deadline come out. HTTP bodies and tunnels
//! both use it, on both sides. [`Ours`] acknowledges and sends again. [`Stock`] can only order what arrives, and fail
//! at a gap. A caller starts with ours, and changes if its peer turns out to be stock.

mod credits;
mod halves;
mod joiner;
mod ours;
mod receiver;
mod sender;
#[cfg(test)]
mod simulation;
mod stock;
mod terms;

use bytes::Bytes;
use tokio::time::Instant;

use self::halves::Halves;
pub use self::ours::Ours;
use self::receiver::Receiver;
pub use self::receiver::detached;
use self::stock::Stock;
pub use self::terms::{Broken, CHUNK, Carrier, Output, Peer, Profile, Role, Room, STOCK_CHUNK, Segment};
use crate::wire::ext::Control;

/// A stream with this much in flight is sending bulk.
const BULK: usize = 64 << 10;

#[derive(Debug)]
pub enum Flow {
    Ours(Ours),
    Stock(Stock),
}

impl Flow {
    pub fn new(profile: Profile, peer: Peer, now: Instant) -> Self {
        let halves = Halves::new(profile, now);
        match peer {
            Peer::Unknown => Self::Ours(Ours::unproven(halves, now)),
            Peer::Ours => Self::Ours(Ours::new(halves, now)),
            Peer::Stock => Self::Stock(Stock::new(halves, now)),
        }
    }

    fn halves(&self) -> &Halves {
        match self {
            Self::Ours(ours) => &ours.halves,
            Self::Stock(stock) => &stock.halves,
        }
    }

    fn halves_mut(&mut self) -> &mut Halves {
        match self {
            Self::Ours(ours) => &mut ours.halves,
            Self::Stock(stock) => &mut stock.halves,
        }
    }

    /// For what only our protocol can do.
    pub fn ours(&mut self) -> Option<&mut Ours> {
        match self {
            Self::Ours(ours) if ours.is_proven() => Some(ours),
            _ => None,
        }
    }

    pub fn peer(&self) -> Peer {
        match self {
            Self::Ours(ours) if ours.is_proven() => Peer::Ours,
            Self::Ours(_) => Peer::Unknown,
            Self::Stock(_) => Peer::Stock,
        }
    }

    /// A frame showed what the peer is. The first such frame settles it.
    pub fn recognise(&mut self, peer: Peer, now: Instant) {
        match (&mut *self, peer) {
            (Self::Ours(ours), Peer::Ours) => ours.prove(),
            (Self::Ours(ours), Peer::Stock) if !ours.is_proven() => {
                *self = Self::Stock(Stock::new(ours.halves.take(), now));
            }
            (Self::Stock(stock), Peer::Ours) if stock.is_presumed() => {
                stock.flush(now);
                *self = Self::Ours(Ours::new(stock.halves.take(), now));
            }
            (Self::Stock(stock), Peer::Stock) => stock.prove(),
            _ => {}
        }
    }

    /// The bytes that it holds.
    pub fn weight(&self) -> usize {
        let unsent = match self {
            Self::Ours(ours) => ours.halves.sender.kept_weight(),
            Self::Stock(stock) => stock.waiting_bytes(),
        };
        unsent + self.halves().receiver.weight()
    }

    pub fn unread_bytes(&self) -> u64 {
        self.halves().receiver.ready_bytes()
    }

    pub fn has_received_all(&self) -> bool {
        self.halves().receiver.is_complete()
    }

    pub fn is_sending_bulk(&self) -> bool {
        self.halves().sender.kept_weight() >= BULK
    }

    /// Frames that may be sitting in the gateway's queue, as far as anyone can tell.
    pub fn frames_in_flight(&self) -> usize {
        match self {
            Self::Ours(ours) => ours.frames_in_flight(),
            Self::Stock(_) => 0,
        }
    }

    /// The bytes that wait for a stock peer in a gateway that paces them.
    pub fn unpassed(&self) -> usize {
        match self {
            Self::Ours(_) => 0,
            Self::Stock(stock) => stock.unpassed(),
        }
    }

    /// Whether the peer has everything that was written, as far as it can tell us.
    pub fn is_acknowledged(&self) -> bool {
        match self {
            Self::Ours(ours) => ours.is_acknowledged(),
            Self::Stock(stock) => stock.has_sent_all(),
        }
    }

    /// Sends no data before `until`.
    pub fn hold(&mut self, until: Instant) {
        match self {
            Self::Ours(ours) => ours.hold(until),
            Self::Stock(stock) => stock.hold(until),
        }
    }

    /// How much data the next segment may hold; 0 means wait.
    pub fn sendable(&self, room: Room) -> usize {
        match self {
            Self::Ours(ours) => ours.sendable(room),
            Self::Stock(stock) => stock.sendable(room),
        }
    }

    /// Whether an empty end may be written, which needs no credit.
    pub fn may_end(&self) -> bool {
        match self {
            Self::Ours(ours) => !ours.is_held(),
            Self::Stock(_) => true,
        }
    }

    /// Sends one segment. Only a datagram, or an empty end, may exceed what is [sendable](Self::sendable).
    pub fn write(&mut self, segment: Segment, room: Room, now: Instant) {
        match self {
            Self::Ours(ours) => ours.write(segment, room, now),
            Self::Stock(stock) => stock.write(segment, now),
        }
    }

    /// Sends what was written and waits for its turn, because the exchange is about to end.
    pub fn flush(&mut self, now: Instant) {
        if let Self::Stock(stock) = self {
            stock.flush(now);
        }
    }

    /// The next segment in order, if it has arrived.
    pub fn read(&mut self, room: Room, now: Instant) -> Option<Segment> {
        match self {
            Self::Ours(ours) => ours.read(room, now),
            Self::Stock(stock) => stock.read(),
        }
    }

    /// A data frame arrived. `control` is there when its sender can repeat it.
    pub fn on_data(
        &mut self,
        seq: u32,
        segment: Segment,
        control: Option<&Control>,
        room: Room,
        now: Instant,
    ) -> Result<(), Broken> {
        self.recognise(if control.is_some() { Peer::Ours } else { Peer::Stock }, now);
        self.halves_mut().last_frame = now;
        match self {
            Self::Ours(ours) => ours.on_data(seq, segment, control, room, now),
            Self::Stock(stock) => stock.on_data(seq, segment, room, now),
        }
    }

    pub fn on_control(&mut self, control: &Control, room: Room, now: Instant) -> Result<(), Broken> {
        self.recognise(Peer::Ours, now);
        self.ours().map_or(Ok(()), |ours| ours.on_control(control, room, now))
    }

    /// A stock peer's grant on a tunnel.
    pub fn on_credits(&mut self, credits: u32, now: Instant) {
        self.recognise(Peer::Stock, now);
        if let Self::Stock(stock) = self {
            stock.on_credits(credits);
        }
    }

    /// The gateway's report on data that it paces.
    pub fn on_passed(&mut self, bytes: u64) {
        if let Self::Stock(stock) = self {
            stock.on_passed(bytes);
        }
    }

    /// The peer closed in good order, so nothing more will come.
    pub fn on_close(&mut self) -> Result<(), Broken> {
        let receiver = &mut self.halves_mut().receiver;
        if receiver.has_gap() {
            return Err(Broken::Gap(receiver.received()));
        }
        if !receiver.is_complete() {
            receiver.append(Segment::last(Bytes::new()));
        }
        Ok(())
    }

    /// Nothing more will be sent, so nothing needs keeping.
    pub fn stop_sending(&mut self) {
        if let Self::Stock(stock) = self {
            stock.discard_waiting();
        }
        let halves = self.halves_mut();
        halves.sender.forget();
        halves.outputs.clear();
    }

    pub fn discard_unread(&mut self) {
        self.halves_mut().receiver = Receiver::default();
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.halves_mut().outputs.pop_front()
    }

    /// When to call [`Flow::on_time`] next.
    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Ours(ours) => ours.deadline(),
            Self::Stock(stock) => stock.deadline(),
        }
    }

    pub fn on_time(&mut self, room: Room, now: Instant) -> Result<(), Broken> {
        if let Self::Ours(ours) = self
            && ours.has_waited_in_vain(now)
        {
            *self = Self::Stock(Stock::presumed(ours.halves.take(), now));
        }
        match self {
            Self::Ours(ours) => ours.on_time(room, now),
            Self::Stock(stock) => stock.on_time(now),
        }
    }
}

/// Property tests run the same cases every time.
#[cfg(test)]
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
