//! Frames that wait for one writer. Small frames do not wait behind another stream's bulk.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use futures_util::task::AtomicWaker;

use crate::limits::{Budget, Charge, lock};
use crate::wire::Frame;

/// A heavier frame is bulk.
pub const SMALL: usize = 16 << 10;
/// Bulk gets a turn after this many bytes of small frames.
const SMALL_TURN: usize = 128 << 10;
/// One lane adds no data while it has this much waiting, which makes the bulk queue a round robin.
const LANE_LIMIT: usize = 256 << 10;

/// The frames of one stream, which leave in the order they were queued.
#[derive(Debug, Default)]
pub struct Lane {
    waiting: AtomicUsize,
    in_small: AtomicUsize,
    in_bulk: AtomicUsize,
    waker: AtomicWaker,
}

impl Lane {
    pub fn is_full(&self) -> bool {
        self.waiting.load(Relaxed) >= LANE_LIMIT
    }

    /// Ready while the lane may take more data, and holds less than its `share`. It wakes one task only.
    pub fn poll_room(&self, share: usize, cx: &mut Context<'_>) -> Poll<()> {
        let has_room = || self.waiting.load(Relaxed) < LANE_LIMIT.min(share);
        if !has_room() {
            self.waker.register(cx.waker());
        }
        if has_room() { Poll::Ready(()) } else { Poll::Pending }
    }
}

type Entry = (Frame, Option<Arc<Lane>>);

#[derive(Debug)]
struct Queues {
    small: VecDeque<Entry>,
    bulk: VecDeque<Entry>,
    small_run: usize,
    /// The weight of the frames that have no lane. They are answers, which nothing else holds back.
    unpaced: usize,
    charge: Charge,
    open: bool,
    writer: Option<Waker>,
    pushers: Vec<Waker>,
}

#[derive(Debug)]
pub struct Outbox(Mutex<Queues>);

impl Outbox {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self(Mutex::new(Queues {
            small: VecDeque::new(),
            bulk: VecDeque::new(),
            small_run: 0,
            unpaced: 0,
            charge: budget.charge(0),
            open: true,
            writer: None,
            pushers: Vec::new(),
        }))
    }

    /// A closed outbox discards the frame.
    pub fn push(&self, lane: Option<&Arc<Lane>>, frame: Frame) {
        let mut queues = lock(&self.0);
        if !queues.open {
            return;
        }
        let weight = frame.weight();
        let total = queues.charge.bytes() + weight;
        queues.charge.set(total);
        match lane {
            Some(lane) if weight > SMALL || lane.in_bulk.load(Relaxed) > 0 => {
                lane.waiting.fetch_add(weight, Relaxed);
                lane.in_bulk.fetch_add(1, Relaxed);
                queues.bulk.push_back((frame, Some(lane.clone())));
            }
            Some(lane) => {
                lane.waiting.fetch_add(weight, Relaxed);
                lane.in_small.fetch_add(1, Relaxed);
                queues.small.push_back((frame, Some(lane.clone())));
            }
            None => {
                queues.unpaced += weight;
                queues.small.push_back((frame, None));
            }
        }
        queues.wake_writer();
    }

    /// The next frame to write; `None` once it is closed and empty.
    pub fn poll_pop(&self, cx: &mut Context<'_>) -> Poll<Option<Frame>> {
        let mut queues = lock(&self.0);
        let Some(frame) = queues.pop() else {
            queues.writer = Some(cx.waker().clone());
            return if queues.open { Poll::Pending } else { Poll::Ready(None) };
        };
        Poll::Ready(Some(frame))
    }

    /// Ready once no more than `limit` bytes wait.
    pub fn poll_below(&self, limit: usize, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_until(cx, |queues| queues.charge.bytes() <= limit)
    }

    pub fn unpaced_weight(&self) -> usize {
        lock(&self.0).unpaced
    }

    pub fn poll_unpaced_below(&self, limit: usize, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_until(cx, |queues| queues.unpaced <= limit)
    }

    fn poll_until(&self, cx: &mut Context<'_>, holds: impl FnOnce(&Queues) -> bool) -> Poll<()> {
        let mut queues = lock(&self.0);
        if holds(&queues) {
            return Poll::Ready(());
        }
        if !queues.pushers.iter().any(|waker| waker.will_wake(cx.waker())) {
            queues.pushers.push(cx.waker().clone());
        }
        Poll::Pending
    }

    /// Takes no more frames, and ends the writer after those that wait.
    pub fn close(&self) {
        let mut queues = lock(&self.0);
        queues.open = false;
        queues.wake_writer();
    }

    /// Closes it and discards what waits.
    pub fn abandon(&self) {
        self.close();
        let mut queues = lock(&self.0);
        while queues.pop().is_some() {}
    }
}

impl Queues {
    fn wake_writer(&mut self) {
        if let Some(writer) = self.writer.take() {
            writer.wake();
        }
    }

    fn pop(&mut self) -> Option<Frame> {
        // A lane's small frames are always older than its bulk ones, so bulk may not pass a small frame of its own.
        let is_first_in_lane = |(_, lane): &Entry| lane.as_ref().is_none_or(|lane| lane.in_small.load(Relaxed) == 0);
        let is_bulks_turn = self.small.is_empty() || self.small_run >= SMALL_TURN;
        let from_bulk = is_bulks_turn && self.bulk.front().is_some_and(is_first_in_lane);
        let (frame, lane) = if from_bulk { self.bulk.pop_front() } else { self.small.pop_front() }?;
        let weight = frame.weight();
        self.small_run = if from_bulk || self.bulk.is_empty() { 0 } else { self.small_run + weight };
        self.charge.set(self.charge.bytes() - weight);
        match lane {
            Some(lane) => {
                let count = if from_bulk { &lane.in_bulk } else { &lane.in_small };
                count.fetch_sub(1, Relaxed);
                lane.waiting.fetch_sub(weight, Relaxed);
                lane.waker.wake();
            }
            None => self.unpaced -= weight,
        }
        for pusher in self.pushers.drain(..) {
            pusher.wake();
        }
        Some(frame)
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

    fn tags(outbox: &Outbox) -> Vec<usize> {
        let tag = |frame: Frame| frame.kind.number(crate::wire::Direction::Up).unwrap() as usize;
        std::iter::from_fn(|| lock(&outbox.0).pop()).map(tag).collect()
    }

    #[test]
    fn a_small_frame_passes_another_streams_bulk_but_not_its_own() {
        let (outbox, bulky, chatty) = (Outbox::new(&Budget::new(1 << 30)), Arc::default(), Arc::default());
        outbox.push(Some(&bulky), frame(1, 100_000));
        outbox.push(Some(&bulky), frame(2, 10));
        outbox.push(Some(&chatty), frame(3, 10));
        assert_eq!(tags(&outbox), [3, 1, 2]);
    }

    proptest! {
        #![proptest_config(crate::flow::seeded(100))]

        #[test]
        fn each_lane_keeps_its_order(frames in prop::collection::vec((0..8usize, 0..18_000usize), 0..100)) {
            let budget = Budget::new(1 << 30);
            let (outbox, lanes): (_, [Arc<Lane>; 8]) = (Outbox::new(&budget), Default::default());
            for (index, (lane, size)) in frames.iter().enumerate() {
                outbox.push(Some(&lanes[*lane]), frame(index + 1, *size));
            }
            let order = tags(&outbox);
            prop_assert_eq!((order.len(), budget.used()), (frames.len(), 0));
            for lane in 0..8 {
                prop_assert!(order.iter().filter(|tag| frames[**tag - 1].0 == lane).is_sorted());
            }
        }
    }
}
