//! The frames that wait for one receiver. Each sender has a lane that keeps its order, and lanes share the path evenly.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::limits::Ranking;
use crate::wire::{Frame, SLACK};

/// In bytes a second. A lane that moves at least this fast is worth waiting for.
const PROMPT_RATE: u32 = 4 << 20;
/// How long such a lane may pause, and how long a new one has to start.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(250);

/// What a frame is part of, and so what fails if it is dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// It tells of an outcome, so it is never dropped.
    Notice,
    /// One direction of a request or a tunnel.
    Exchange {
        number: u64,
        to_caller: bool,
    },
    Messages {
        sender: u64,
    },
}

pub struct Parcel {
    pub frame: Frame,
    pub subject: Subject,
    /// Its bulk waits for several receivers, and is charged once for them all.
    pub is_shared: bool,
}

impl Parcel {
    pub fn new(frame: Frame, subject: Subject) -> Self {
        Self { frame, subject, is_shared: false }
    }

    /// All that it keeps alive.
    pub fn weight(&self) -> usize {
        let bulk_slack = if self.frame.data.is_empty() { 0 } else { SLACK };
        self.frame.weight() + size_of::<Entry>() + bulk_slack
    }

    /// What the budget gets back when it goes.
    pub fn cost(&self) -> usize {
        self.weight() - if self.is_shared { self.frame.data.len() } else { 0 }
    }
}

/// What was dropped of one subject.
pub struct Loss {
    pub subject: Subject,
    pub first: Frame,
    pub frames: usize,
}

/// The bytes that some parcels keep alive.
#[derive(Default, Clone, Copy)]
pub struct Load {
    pub droppable: usize,
    pub notices: usize,
    pub cost: usize,
}

impl Load {
    fn part(&mut self, parcel: &Parcel) -> &mut usize {
        if parcel.subject == Subject::Notice { &mut self.notices } else { &mut self.droppable }
    }

    fn add(&mut self, parcel: &Parcel) {
        *self.part(parcel) += parcel.weight();
        self.cost += parcel.cost();
    }

    fn subtract(&mut self, parcel: &Parcel) {
        *self.part(parcel) -= parcel.weight();
        self.cost -= parcel.cost();
    }
}

struct Entry {
    parcel: Parcel,
    /// How many barriers had been queued before it.
    epoch: u64,
}

pub struct Lane {
    entries: VecDeque<Entry>,
    pub load: Load,
    /// When its first frame is due, on the queue's clock.
    due: u64,
    /// Until then it counts as moving promptly.
    pub prompt_until: Instant,
    /// Dropped when a frame leaves.
    watchers: Vec<oneshot::Sender<()>>,
}

/// A frame that leaves after all that was queued before it, in whichever lane.
struct Barrier {
    parcel: Parcel,
    /// The frames still waiting that came after the barrier before this one.
    ahead: usize,
}

#[derive(Default)]
pub struct Queue {
    pub load: Load,
    lanes: BTreeMap<u64, Lane>,
    /// Each lane, by when it is due.
    turns: BTreeSet<(u64, u64)>,
    /// Counts the bytes that each waiting lane has had its turn for. So a small frame passes the bulk of others.
    clock: u64,
    ranking: Ranking,
    barriers: VecDeque<Barrier>,
    barriers_passed: u64,
    since_last_barrier: usize,
}

impl Queue {
    pub fn lane(&mut self, sender: u64) -> Option<&mut Lane> {
        self.lanes.get_mut(&sender)
    }

    pub fn barriers(&self) -> usize {
        self.barriers.len()
    }

    pub fn push(&mut self, sender: u64, parcel: Parcel, now: Instant) {
        let lane = self.lanes.entry(sender).or_insert_with(|| {
            let due = self.clock + parcel.weight() as u64;
            self.turns.insert((due, sender));
            let prompt_until = now + FIRST_PAUSE;
            Lane { entries: VecDeque::new(), load: Load::default(), due, prompt_until, watchers: Vec::new() }
        });
        let before = lane.load.droppable;
        lane.load.add(&parcel);
        self.load.add(&parcel);
        self.ranking.update(sender, before, lane.load.droppable);
        self.since_last_barrier += 1;
        lane.entries.push_back(Entry { parcel, epoch: self.barriers_passed + self.barriers.len() as u64 });
    }

    pub fn push_barrier(&mut self, frame: Frame) {
        let parcel = Parcel::new(frame, Subject::Notice);
        self.load.add(&parcel);
        self.barriers.push_back(Barrier { parcel, ahead: std::mem::take(&mut self.since_last_barrier) });
    }

    pub fn pop(&mut self) -> Option<Parcel> {
        if let Some(barrier) = self.barriers.pop_front_if(|barrier| barrier.ahead == 0) {
            self.barriers_passed += 1;
            self.load.subtract(&barrier.parcel);
            return Some(barrier.parcel);
        }
        let (due, sender) = self.turns.pop_first()?;
        let lanes = self.lanes.len() as u64;
        let lane = self.lanes.get_mut(&sender)?;
        let entry = lane.entries.pop_front()?;
        let weight = entry.parcel.weight() as u64;
        self.clock += weight / lanes;
        if let Some(next) = lane.entries.front() {
            let now = Instant::now();
            let earned = Duration::from_secs(weight) / PROMPT_RATE;
            lane.prompt_until = (lane.prompt_until.max(now) + earned).min(now + LONGEST_PAUSE);
            lane.due = due.max(self.clock) + next.parcel.weight() as u64;
            self.turns.insert((lane.due, sender));
        }
        self.account_for_leaving(sender, &entry);
        self.tidy(sender);
        Some(entry.parcel)
    }

    /// Drops a quarter of the heaviest lane, starting with its heaviest subjects. Returns the lane, and what was lost.
    pub fn shed(&mut self) -> Option<(u64, Vec<Loss>)> {
        let any_with_a_load = || self.lanes.iter().find(|(_, lane)| lane.load.droppable > 0).map(|(sender, _)| *sender);
        let sender = self.ranking.heaviest().or_else(any_with_a_load)?;
        let lane = self.lanes.get_mut(&sender)?;
        let doomed = lane.heaviest_subjects(lane.load.droppable.div_ceil(4));
        let (dropped, kept): (VecDeque<_>, _) =
            lane.entries.drain(..).partition(|entry| doomed.contains(&entry.parcel.subject));
        lane.entries = kept;
        if lane.entries.is_empty() {
            self.turns.remove(&(lane.due, sender));
        }
        let mut losses = BTreeMap::new();
        for entry in dropped {
            self.account_for_leaving(sender, &entry);
            let Parcel { frame, subject, .. } = entry.parcel;
            losses.entry(subject).or_insert(Loss { subject, first: frame, frames: 0 }).frames += 1;
        }
        self.tidy(sender);
        Some((sender, losses.into_values().collect()))
    }

    fn account_for_leaving(&mut self, sender: u64, entry: &Entry) {
        self.load.subtract(&entry.parcel);
        if let Some(lane) = self.lanes.get_mut(&sender) {
            let before = lane.load.droppable;
            lane.load.subtract(&entry.parcel);
            self.ranking.update(sender, before, lane.load.droppable);
        }
        match self.barriers.get_mut((entry.epoch - self.barriers_passed) as usize) {
            Some(barrier) => barrier.ahead -= 1,
            None => self.since_last_barrier -= 1,
        }
    }

    fn tidy(&mut self, sender: u64) {
        let Some(lane) = self.lanes.get_mut(&sender) else { return };
        lane.watchers.clear();
        if lane.entries.is_empty() {
            self.lanes.remove(&sender);
        } else if lane.entries.capacity() > 4 * lane.entries.len() + 16 {
            lane.entries.shrink_to(2 * lane.entries.len());
        }
    }
}

impl Lane {
    /// Resolves when a frame leaves.
    pub fn watch(&mut self) -> oneshot::Receiver<()> {
        let (watcher, moved) = oneshot::channel();
        self.watchers.retain(|watcher| !watcher.is_closed());
        self.watchers.push(watcher);
        moved
    }

    /// As few as hold `bytes` between them. Among equals the newest go.
    fn heaviest_subjects(&self, bytes: usize) -> BTreeSet<Subject> {
        let mut weights = BTreeMap::new();
        for Entry { parcel, .. } in self.entries.iter().filter(|entry| entry.parcel.subject != Subject::Notice) {
            *weights.entry(parcel.subject).or_insert(0) += parcel.weight();
        }
        let mut by_weight: Vec<_> = weights.into_iter().map(|(subject, weight)| (weight, subject)).collect();
        by_weight.sort_unstable();
        let mut chosen = BTreeSet::new();
        let mut freed = 0;
        while freed < bytes
            && let Some((weight, subject)) = by_weight.pop()
        {
            chosen.insert(subject);
            freed += weight;
        }
        chosen
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire::Kind;

    fn frame(tag: usize, size: usize) -> Frame {
        Frame { kind: Kind::Other(tag as u32), fields: Default::default(), data: vec![0; size].into() }
    }

    fn push(queue: &mut Queue, sender: u64, exchange: u64, tag: usize, size: usize) {
        let subject = Subject::Exchange { number: exchange, to_caller: true };
        queue.push(sender, Parcel::new(frame(tag, size), subject), Instant::now());
    }

    fn next_tag(queue: &mut Queue) -> Option<usize> {
        queue.pop()?.frame.kind.number(crate::wire::Direction::Up).map(|tag| tag as usize)
    }

    #[test]
    fn a_small_frame_passes_a_crowds_bulk() {
        let mut queue = Queue::default();
        for sender in 0..24 {
            push(&mut queue, sender, sender, 1, 300_000);
        }
        queue.pop();
        push(&mut queue, 99, 99, 2, 100);
        assert_eq!(next_tag(&mut queue), Some(2));
    }

    #[test]
    fn senders_get_even_shares_whatever_the_size_of_their_frames() {
        let mut queue = Queue::default();
        for _ in 0..1000 {
            push(&mut queue, 1, 1, 1, 100_000);
            push(&mut queue, 2, 2, 2, 10_000);
        }
        let large = (0..550).filter(|_| next_tag(&mut queue) == Some(1)).count();
        assert!((48..=54).contains(&large), "{large}");
    }

    #[test]
    fn shedding_takes_the_heaviest_exchange_of_the_heaviest_sender() {
        let mut queue = Queue::default();
        for (sender, exchange, size) in [(1, 1, 90_000), (2, 2, 50_000), (2, 3, 100), (2, 2, 50_000), (2, 4, 60_000)] {
            push(&mut queue, sender, exchange, exchange as usize, size);
        }
        let (sender, losses) = queue.shed().unwrap();
        assert_eq!((sender, losses.len(), losses[0].frames), (2, 1, 2));
        let left: BTreeSet<_> = std::iter::from_fn(|| next_tag(&mut queue)).collect();
        assert_eq!(left, [1, 3, 4].into());
    }

    proptest! {
        #![proptest_config(crate::flow::seeded(200))]

        #[test]
        fn lanes_keep_their_order_and_nothing_before_a_barrier_comes_after_it(
            steps in prop::collection::vec((0..9u64, 0..3u64, 0..20_000usize), 0..120),
        ) {
            const BARRIER: u64 = 5;
            let mut queue = Queue::default();
            let mut order = Vec::new();
            let mut lost = 0;
            for (index, (step, exchange, size)) in steps.iter().enumerate() {
                match *step {
                    BARRIER => queue.push_barrier(frame(index + 1, 0)),
                    6 => lost += queue.shed().iter().flat_map(|shed| &shed.1).map(|loss| loss.frames).sum::<usize>(),
                    7.. => order.extend(next_tag(&mut queue)),
                    sender => push(&mut queue, sender, *exchange, index + 1, *size),
                }
            }
            order.extend(std::iter::from_fn(|| next_tag(&mut queue)));
            prop_assert_eq!(order.len() + lost, steps.iter().filter(|step| step.0 <= BARRIER).count());
            prop_assert_eq!((queue.load.cost, queue.lanes.len(), queue.ranking.heaviest()), (0, 0, None));
            for (place, tag) in order.iter().enumerate() {
                let lane = steps[tag - 1].0;
                let mut passed = order[place..].iter().filter(|later| *later < tag);
                prop_assert!(passed.all(|later| lane != BARRIER && steps[later - 1].0 != lane));
            }
        }
    }
}
