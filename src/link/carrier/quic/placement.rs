//! Chooses the stream for each frame, so that an exchange keeps its order and waits for no other's bulk. No I/O.
//!
//! Nothing tells it when an exchange has ended, so it forgets those that have been quiet. An id that it does not know
//! is therefore placed behind the last frames of all that it has forgotten, which have usually arrived long before.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use tokio::time::Instant;

use super::record::{Mark, STREAMS};

/// After this long or so many frames, the exchanges that were quiet all that while are forgotten.
const TERM: Duration = Duration::from_secs(1);
const FRAMES_IN_A_TERM: usize = 2048;

#[derive(Default, Clone, Copy)]
struct Stream {
    /// Counts of its records.
    placed: u64,
    written: u64,
    forgotten: u64,
    /// The last large frame, until a term has passed since it was written.
    bulk: Option<Bulk>,
    /// For each other stream, the count that this one has already been told to wait for.
    awaited: [u64; STREAMS],
}

#[derive(Clone, Copy)]
struct Bulk {
    exchange: u64,
    records: u64,
    is_recent: bool,
}

struct Exchange {
    last: Mark,
    is_recent: bool,
}

pub struct Placement {
    streams: [Stream; STREAMS],
    /// By the hash of their ids. Two that share one only keep more order than they need.
    exchanges: HashMap<u64, Exchange>,
    hasher: RandomState,
    /// When the term began, and the frames since.
    term: (Instant, usize),
    turn: usize,
}

/// A frame goes on `stream`, behind a note for each point in `after`.
pub struct Place {
    pub stream: usize,
    pub after: Vec<Mark>,
}

impl Placement {
    pub fn new(now: Instant) -> Self {
        let (streams, exchanges, hasher) = Default::default();
        Self { streams, exchanges, hasher, term: (now, 0), turn: 0 }
    }

    /// Frames that have no id keep their order as if they were one exchange.
    pub fn place(&mut self, id: &str, is_large: bool, now: Instant) -> Place {
        self.term.1 += 1;
        if self.term.1 > FRAMES_IN_A_TERM || now > self.term.0 + TERM {
            self.term = (now, 0);
            self.forget_the_quiet();
        }
        let key = self.hasher.hash_one(id);
        let last = self.exchanges.get(&key).map(|exchange| exchange.last);
        let stream = match last {
            Some(last)
                if !self.is_written(last) || self.streams[last.stream].bulk.is_none_or(|bulk| bulk.exchange == key) =>
            {
                last.stream
            }
            _ => self.next_clear(),
        };
        let place = match last {
            Some(last) => self.behind(stream, [last]),
            None => self.behind(stream, self.marks(|stream| stream.forgotten)),
        };
        let last = self.end_of(stream);
        if is_large {
            self.streams[stream].bulk = Some(Bulk { exchange: key, records: last.records, is_recent: true });
        }
        self.exchanges.insert(key, Exchange { last, is_recent: true });
        place
    }

    /// For a record that must follow all that were placed before it.
    pub fn place_behind_all(&mut self) -> Place {
        self.behind(0, self.marks(|stream| stream.placed))
    }

    pub fn end_of(&self, stream: usize) -> Mark {
        Mark { stream, records: self.streams[stream].placed }
    }

    pub fn note_written(&mut self, stream: usize) {
        self.streams[stream].written += 1;
    }

    pub fn is_written(&self, mark: Mark) -> bool {
        self.streams[mark.stream].written >= mark.records
    }

    /// The streams take turns. One with bulk is passed over, unless all have some.
    fn next_clear(&mut self) -> usize {
        let mut in_turn = (1..=STREAMS).map(|step| (self.turn + step) % STREAMS);
        let clear = in_turn.find(|stream| self.streams[*stream].bulk.is_none());
        self.turn = clear.unwrap_or((self.turn + 1) % STREAMS);
        self.turn
    }

    fn marks(&self, count: fn(&Stream) -> u64) -> [Mark; STREAMS] {
        std::array::from_fn(|stream| Mark { stream, records: count(&self.streams[stream]) })
    }

    fn behind(&mut self, stream: usize, marks: impl IntoIterator<Item = Mark>) -> Place {
        let own = &mut self.streams[stream];
        let is_news = |mark: &Mark| mark.stream != stream && mark.records > own.awaited[mark.stream];
        let after: Vec<_> = marks.into_iter().filter(is_news).collect();
        for mark in &after {
            own.awaited[mark.stream] = mark.records;
        }
        own.placed += after.len() as u64 + 1;
        Place { stream, after }
    }

    fn forget_the_quiet(&mut self) {
        self.exchanges.retain(|_, exchange| {
            let stream = &mut self.streams[exchange.last.stream];
            let is_kept = std::mem::take(&mut exchange.is_recent) || stream.written < exchange.last.records;
            if !is_kept {
                stream.forgotten = stream.forgotten.max(exchange.last.records);
            }
            is_kept
        });
        self.exchanges.shrink_to(2 * self.exchanges.len());
        for Stream { bulk, written, .. } in &mut self.streams {
            bulk.take_if(|bulk| bulk.records <= *written && !std::mem::take(&mut bulk.is_recent));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::flow::seeded(200))]

        /// Each record is given the set of all that a reader must have seen before it.
        #[test]
        fn a_frame_follows_the_last_of_its_exchange_however_long_ago_that_was(
            steps in prop::collection::vec((0..24usize, any::<bool>(), 0..700u64, any::<bool>()), 0..100),
        ) {
            let mut now = Instant::now();
            let mut placement = Placement::new(now);
            let mut seen_before: [Vec<u128>; STREAMS] = std::array::from_fn(|_| vec![0]);
            let mut of_exchange = [0_u128; 24];
            for (index, (exchange, is_large, pause, is_flushed)) in steps.into_iter().enumerate() {
                now += Duration::from_millis(pause);
                let Place { stream, after } = placement.place(&exchange.to_string(), is_large, now);
                let mut seen = *seen_before[stream].last().unwrap();
                for mark in after {
                    seen |= seen_before[mark.stream][mark.records as usize];
                    seen_before[stream].push(seen);
                }
                prop_assert_eq!(seen & of_exchange[exchange], of_exchange[exchange]);
                of_exchange[exchange] |= 1 << index;
                seen_before[stream].push(seen | 1 << index);
                for stream in placement.streams.iter_mut().filter(|_| is_flushed) {
                    stream.written = stream.placed;
                }
            }
        }
    }

    #[test]
    fn no_request_shares_a_stream_with_bulk_and_few_are_remembered() {
        let now = Instant::now();
        let mut placement = Placement::new(now);
        let bulk = placement.place("bulk", true, now).stream;
        for id in 0..20_000 {
            let Place { stream, after } = placement.place(&id.to_string(), false, now);
            assert!(stream != bulk && after.iter().all(|mark| mark.stream != bulk));
            placement.streams[stream].written = placement.streams[stream].placed;
        }
        assert!(placement.exchanges.len() <= 2 * FRAMES_IN_A_TERM + 3);
    }
}
