//! What waits for the clients of the gateway or of the relay. When that is too much, whoever holds the most gives way.

mod queue;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use self::queue::Queue;
pub use self::queue::{Loss, Parcel, Subject};
use super::server::Call;
use super::{Frame, MAX_ENVELOPE};
use crate::limits::{Budget, Claim, Portion, Ranking};

/// The lane of our answers to the receiver's own frames.
const ANSWERS: u64 = 0;
/// Once the queues are half full, a client is not read while this much of those waits for it.
const MOST_ANSWERS: usize = 32 << 10;
const MOST_BARRIERS: usize = 32;
/// A sender is never held up for a lighter lane.
const LIGHT: usize = 64 << 10;
/// The chunks of bodies and tunnels are no larger.
const CHUNK: usize = 512 << 10;
/// A receiver that takes no byte for this long has stopped reading.
const STALL: Duration = Duration::from_secs(1);
const LONGEST_DEAFNESS: Duration = Duration::from_secs(10);
/// So many of the heaviest receivers are looked at for one that has stopped.
const SUSPECTS: usize = 16;

pub struct Queues {
    lanes: RandomState,
    receivers: HashMap<u64, Receiver>,
    portion: Portion,
    by_droppable: Ranking,
    by_undroppable: Ranking,
    /// The weight of all frames that are being written.
    in_hand: usize,
}

struct Receiver {
    queue: Queue,
    /// The frame that is being written. It cannot be taken back without ending the stream.
    in_hand: Held,
    claim: Claim,
    /// Once it is set, nothing more is taken.
    ending: Option<Result<(), Status>>,
    writer: Option<Waker>,
    /// `None` for this process's own link.
    call: Option<Arc<Call>>,
}

#[derive(Default)]
struct Held {
    weight: usize,
    cost: usize,
    /// Keeps the charge of a shared bulk.
    _shared: Option<Bytes>,
}

/// What was done to free memory.
pub enum Relief {
    Dropped {
        receiver: u64,
        lane: u64,
        losses: Vec<Loss>,
    },
    /// Its stream has been ended.
    CutOff {
        receiver: u64,
        reason: String,
    },
}

/// Why a sender should not be read for the moment.
pub struct Pause {
    moved: oneshot::Receiver<()>,
    until: Instant,
}

impl Pause {
    pub async fn wait(self) {
        let _ = timeout_at(self.until, self.moved).await;
    }
}

impl Receiver {
    fn droppable(&self) -> usize {
        self.queue.load.droppable
    }

    fn undroppable(&self) -> usize {
        self.queue.load.notices + self.in_hand.weight
    }

    fn wake(&mut self) {
        if let Some(writer) = self.writer.take() {
            writer.wake();
        }
    }
}

impl Queues {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self {
            lanes: RandomState::new(),
            receivers: HashMap::default(),
            // Under half, from where the streams of this process's own surfaces would get smaller shares.
            portion: Portion::new(budget, 6, MAX_ENVELOPE + CHUNK),
            by_droppable: Ranking::default(),
            by_undroppable: Ranking::default(),
            in_hand: 0,
        }
    }

    /// The lane in which a sender's frames wait, in any queue.
    pub fn lane_of(&self, identity: &str) -> u64 {
        self.lanes.hash_one(identity).max(ANSWERS + 1)
    }

    pub fn add(&mut self, receiver: u64, call: Option<Arc<Call>>) {
        let claim = self.portion.claim(0);
        let queue = Queue::default();
        self.receivers
            .insert(receiver, Receiver { queue, in_hand: Held::default(), claim, ending: None, writer: None, call });
    }

    pub fn call(&self, receiver: u64) -> Option<&Arc<Call>> {
        self.receivers.get(&receiver)?.call.as_ref()
    }

    /// For a receiver that has moved to another connection.
    pub fn set_call(&mut self, receiver: u64, call: Option<Arc<Call>>) {
        if let Some(receiver) = self.receivers.get_mut(&receiver) {
            receiver.call = call;
        }
    }

    /// For a receiver whose stream has been dropped.
    pub fn remove(&mut self, receiver: u64) {
        self.empty(receiver);
        self.receivers.remove(&receiver);
    }

    /// Makes a frame ready to be queued many times, as a parcel that `is_shared`.
    pub fn share(&self, frame: Frame) -> Frame {
        struct Charged {
            data: Bytes,
            _claim: Claim,
        }
        impl AsRef<[u8]> for Charged {
            fn as_ref(&self) -> &[u8] {
                &self.data
            }
        }
        let charged = Charged { _claim: self.portion.claim(frame.data.len()), data: frame.data };
        Frame { data: Bytes::from_owner(charged), ..frame }
    }

    /// False for a frame larger than any chunk while slow receivers hold half the room with what is being written.
    pub fn has_room_for(&self, frame: &Frame) -> bool {
        frame.weight() <= CHUNK || self.in_hand <= self.portion.allowance() / 2
    }

    /// Whether notices pile up for a receiver, and this lane adds to them. They cannot be dropped, so a sender whose
    /// work only ever fails could otherwise get the receiver cut off.
    pub fn floods_with_notices(&mut self, receiver: u64, lane: u64) -> bool {
        let Some(Receiver { queue, .. }) = self.receivers.get_mut(&receiver) else { return false };
        queue.load.notices > self.portion.allowance() / 4 && queue.lane(lane).is_some_and(|lane| lane.load.notices > 0)
    }

    /// A receiver that is ending or has gone discards it. Call [`Self::relieve`] afterwards.
    pub fn push(&mut self, receiver: u64, lane: u64, parcel: Parcel, now: Instant) {
        self.offer(receiver, |queue| queue.push(lane, parcel, now));
    }

    pub fn answer(&mut self, receiver: u64, frame: Frame) {
        self.push(receiver, ANSWERS, Parcel::new(frame, Subject::Notice), Instant::now());
    }

    /// Queues a frame behind all that waits in any lane. It must be one that can be done without, if many wait so.
    pub fn push_behind_all(&mut self, receiver: u64, frame: Frame) {
        self.offer(receiver, |queue| {
            if queue.barriers() < MOST_BARRIERS {
                queue.push_barrier(frame);
            }
        });
    }

    /// The next frame to write. It stays charged until this is called again.
    pub fn poll_next(&mut self, receiver: u64, cx: &Context<'_>) -> Poll<Option<Result<Parcel, Status>>> {
        let next = self.change(receiver, |receiver| {
            receiver.in_hand = Held::default();
            if let Some(parcel) = receiver.queue.pop() {
                let _shared = parcel.is_shared.then(|| parcel.frame.data.clone());
                receiver.in_hand = Held { weight: parcel.weight(), cost: parcel.cost(), _shared };
                return Poll::Ready(Some(Ok(parcel)));
            }
            match &mut receiver.ending {
                Some(ending) => Poll::Ready(std::mem::replace(ending, Ok(())).err().map(Err)),
                None => {
                    receiver.writer = Some(cx.waker().clone());
                    Poll::Pending
                }
            }
        });
        next.unwrap_or(Poll::Ready(None))
    }

    /// Ends the stream after the frames that wait. Only the first ending counts.
    pub fn close(&mut self, receiver: u64, ending: Result<(), Status>) {
        if let Some(receiver) = self.receivers.get_mut(&receiver) {
            receiver.ending.get_or_insert(ending);
            receiver.wake();
        }
    }

    /// Ends the stream in place of the frames that wait.
    fn cut_off(&mut self, receiver: u64, status: Status) {
        self.empty(receiver);
        self.close(receiver, Err(status));
        if let Some(call) = self.call(receiver) {
            call.cut();
        }
    }

    fn blocked_for(&self, receiver: u64) -> Duration {
        self.call(receiver).map_or(Duration::ZERO, |call| call.blocked_for())
    }

    /// Whether the sender of a lane should wait before its next frame.
    ///
    /// Some senders can be slowed in no other way. Waiting holds up all of their work, so they wait only for a lane
    /// that is about to lose frames and that moves promptly.
    pub fn pause_for_lane(&mut self, receiver: u64, lane: u64, now: Instant) -> Option<Pause> {
        let droppable = self.receivers.get(&receiver).map(Receiver::droppable).filter(|weight| *weight > LIGHT)?;
        let allowance = self.portion.allowance();
        let heaviest = self.heaviest(&self.by_droppable, Receiver::droppable).map_or(0, |(_, weight)| weight);
        let is_next_to_lose = self.portion.used() > allowance / 4 * 3 && droppable >= heaviest / 2;
        let lane = self.receivers.get_mut(&receiver)?.queue.lane(lane)?;
        let is_crowded = lane.load.droppable > if is_next_to_lose { LIGHT } else { allowance / 2 };
        (is_crowded && now < lane.prompt_until).then(|| Pause { moved: lane.watch(), until: lane.prompt_until })
    }

    /// Whether a client should not be read, because it leaves our answers to its frames unread.
    pub fn pause_for_answers(&mut self, client: u64, now: Instant) -> Option<Pause> {
        // The window that it needs for them may be behind its other frames, so it is read for as long as there is room.
        if self.portion.used() <= self.portion.allowance() / 2 {
            return None;
        }
        let answers = self.receivers.get_mut(&client)?.queue.lane(ANSWERS);
        let moved = answers.filter(|lane| lane.load.notices > MOST_ANSWERS)?.watch();
        // While we do not read it, we would not notice if it hung up.
        if self.blocked_for(client) >= LONGEST_DEAFNESS {
            self.cut_off(client, Status::resource_exhausted("the client keeps sending, and reads none of the answers"));
        }
        Some(Pause { moved, until: now + STALL })
    }

    /// Takes one step to get back within the portion. `None` if none is needed.
    ///
    /// Frames are dropped rather than a stream ended, so a flood never disconnects a receiver that reads.
    pub fn relieve(&mut self) -> Option<Relief> {
        let allowance = self.portion.allowance();
        if self.portion.used() <= allowance {
            if self.in_hand <= allowance / 2 {
                return None;
            }
            // Larger frames are being refused, which must not last for the sake of a receiver that has stopped.
            let (deaf, _) = self.stalled(LONGEST_DEAFNESS).next()?;
            return Some(self.give_up_on(deaf));
        }
        let droppable = self.heaviest(&self.by_droppable, Receiver::droppable);
        let outweighs_the_droppable = |weight| droppable.is_none_or(|(_, droppable)| droppable < weight);
        let is_in_the_way = |(_, receiver): &(u64, &Receiver)| {
            outweighs_the_droppable(receiver.undroppable()) || self.in_hand - receiver.in_hand.weight > allowance / 2
        };
        let stalled = self.stalled(STALL).find(is_in_the_way).map(|(number, receiver)| (number, receiver.droppable()));
        if let Some((number, own_droppable)) = stalled {
            return if own_droppable > LIGHT { self.shed(number) } else { Some(self.give_up_on(number)) };
        }
        let undroppable = self.heaviest(&self.by_undroppable, Receiver::undroppable);
        let is_far_over = self.portion.used() > allowance / 4 * 5;
        // What is being written to a receiver that reads will soon have left.
        if !is_far_over && undroppable.is_some_and(|(_, weight)| outweighs_the_droppable(weight)) {
            return None;
        }
        match droppable {
            Some((number, _)) => self.shed(number),
            None => undroppable.map(|(number, _)| self.give_up_on(number)),
        }
    }

    /// Among those that hold the most that cannot be dropped, the ones that have taken no byte for so long.
    fn stalled(&self, for_how_long: Duration) -> impl Iterator<Item = (u64, &Receiver)> {
        let heaviest = self.by_undroppable.heaviest_first().take(SUSPECTS);
        let stalled = heaviest.filter(move |number| self.blocked_for(*number) >= for_how_long);
        stalled.filter_map(|number| Some((number, self.receivers.get(&number)?)))
    }

    fn shed(&mut self, receiver: u64) -> Option<Relief> {
        let (lane, losses) = self.change(receiver, |receiver| receiver.queue.shed())??;
        Some(Relief::Dropped { receiver, lane, losses })
    }

    fn give_up_on(&mut self, receiver: u64) -> Relief {
        let weight = self.receivers.get(&receiver).map_or(0, |receiver| receiver.droppable() + receiver.undroppable());
        let reason = format!("it reads too slowly: {weight} bytes waited for it (limits.buffer_bytes)");
        self.cut_off(receiver, Status::resource_exhausted(&reason));
        Relief::CutOff { receiver, reason }
    }

    fn heaviest(&self, ranking: &Ranking, weigh: fn(&Receiver) -> usize) -> Option<(u64, usize)> {
        let number = ranking.heaviest()?;
        Some((number, weigh(self.receivers.get(&number)?)))
    }

    fn offer(&mut self, receiver: u64, push: impl FnOnce(&mut Queue)) {
        self.change(receiver, |receiver| {
            if receiver.ending.is_none() {
                push(&mut receiver.queue);
                receiver.wake();
            }
        });
    }

    fn empty(&mut self, receiver: u64) {
        self.change(receiver, |receiver| {
            receiver.queue = Queue::default();
            receiver.in_hand = Held::default();
        });
    }

    /// Changes what a receiver holds, and keeps the books.
    fn change<T>(&mut self, number: u64, change: impl FnOnce(&mut Receiver) -> T) -> Option<T> {
        let receiver = self.receivers.get_mut(&number)?;
        let droppable = receiver.droppable();
        let undroppable = receiver.undroppable();
        self.in_hand -= receiver.in_hand.weight;
        let outcome = change(receiver);
        self.in_hand += receiver.in_hand.weight;
        self.by_droppable.update(number, droppable, receiver.droppable());
        self.by_undroppable.update(number, undroppable, receiver.undroppable());
        receiver.claim.set(receiver.queue.load.cost + receiver.in_hand.cost);
        Some(outcome)
    }
}
