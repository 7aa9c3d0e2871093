//! Frames that passed their head or open, which a lossy gateway lets them do.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;

use crate::wire::Frame;

const HOLD_TIME: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Early {
    held: HashMap<Arc<str>, Vec<Frame>>,
    /// Ids in the order of their first frame. Some have been claimed since.
    order: VecDeque<(Instant, Arc<str>)>,
    weight: usize,
}

impl Early {
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn hold(&mut self, id: &str, frame: &Frame, now: Instant) {
        let frames = self.held.entry(id.into()).or_insert_with_key(|id| {
            self.order.push_back((now + HOLD_TIME, id.clone()));
            Vec::with_capacity(1)
        });
        frames.push(frame.detached());
        self.weight += cost(frame);
    }

    pub fn take(&mut self, id: &str) -> Vec<Frame> {
        let frames = self.held.remove(id).unwrap_or_default();
        self.weight -= frames.iter().map(cost).sum::<usize>();
        frames
    }

    /// Gives up on the oldest id if its time is over, or if more than `limit` is held. Returns its first frame.
    pub fn evict(&mut self, limit: usize, now: Instant) -> Option<Frame> {
        loop {
            let overfull = self.weight > limit;
            let (_, id) = self.order.pop_front_if(|(until, _)| overfull || *until <= now)?;
            if let Some(first) = self.take(&id).into_iter().next() {
                return Some(first);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.order.front().map(|(until, _)| *until)
    }
}

/// A frame, and its id's place in both tables.
fn cost(frame: &Frame) -> usize {
    frame.weight() + frame.fields.len() + 128
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Kind, pb};

    #[test]
    fn the_oldest_go_first_when_too_much_is_held_or_time_is_up() {
        let (limit, now) = (8 << 20, Instant::now());
        let (mut early, mut evicted) = (Early::default(), Vec::new());
        for id in (0..10).map(|number| number.to_string()) {
            let chunk = pb::ProxyHttpBodyChunk { request_id: id.clone(), ..Default::default() };
            early.hold(&id, &Frame::new(Kind::HttpChunk, &chunk).with_data(vec![0; 1 << 20].into()), now);
            evicted.extend(early.evict(limit, now).map(|frame| frame.id().to_owned()));
            assert!(early.weight() <= limit);
        }
        assert_eq!(evicted, ["0", "1", "2"]);
        assert_eq!((early.take("0").len(), early.take("9").len()), (0, 1));
        assert_eq!(std::iter::from_fn(|| early.evict(limit, now + HOLD_TIME)).count(), 6);
        assert_eq!(early.weight(), 0);
    }
}
