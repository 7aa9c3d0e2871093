//! Chooses the stream for each frame, so that an exchange keeps its order and waits for no other's bulk. No I/O.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use tokio::time::Instant;

use super::record::{Mark, STREAMS};

/// Ids are told apart only by so many groups, so that nothing has to know when an exchange ends.
const GROUPS: u64 = 1024;
/// After a large frame, its stream is left to it for this long.
const BULK_TIME: Duration = Duration::from_secs(1);

/// What has been placed on one stream, and how much of it has been written.
#[derive(Default, Clone, Copy)]
struct Progress {
    placed: u64,
    written: u64,
    bulk_until: Option<Instant>,
}

struct Group {
    /// Its last frame.
    last: Mark,
    bulk_until: Option<Instant>,
}

#[derive(Default)]
pub struct Placement {
    streams: [Progress; STREAMS],
    groups: HashMap<u64, Group>,
    hasher: RandomState,
}

/// A frame goes on `stream`, behind a note for each point in `after`.
pub struct Place {
    pub stream: usize,
    pub after: Vec<Mark>,
}

fn is_running(until: Option<Instant>, now: Instant) -> bool {
    until.is_some_and(|until| now < until)
}

impl Placement {
    /// Frames that have no id keep their order as if they were one exchange.
    pub fn place(&mut self, id: &str, is_large: bool, now: Instant) -> Place {
        let number = self.hasher.hash_one(id) % GROUPS;
        let unused = Group { last: Mark { stream: number as usize % STREAMS, records: 0 }, bulk_until: None };
        let mut group = self.groups.remove(&number).unwrap_or(unused);
        let is_tied = is_running(group.bulk_until, now) || !self.is_written(group.last);
        let mut from_its_own = (0..STREAMS).map(|step| (group.last.stream + step) % STREAMS);
        let clear = from_its_own.find(|stream| is_tied || !is_running(self.streams[*stream].bulk_until, now));
        let stream = clear.unwrap_or(group.last.stream);
        let after: Vec<_> =
            Some(group.last).filter(|last| last.stream != stream && last.records > 0).into_iter().collect();
        group.last = self.add(stream, after.len() + 1);
        if is_large {
            group.bulk_until = Some(now + BULK_TIME);
            self.streams[stream].bulk_until = group.bulk_until;
        }
        self.groups.insert(number, group);
        Place { stream, after }
    }

    /// For a record that must follow all that were placed before it.
    pub fn place_behind_all(&mut self) -> Place {
        let used = (1..STREAMS).filter(|stream| self.streams[*stream].placed > 0);
        let after: Vec<_> = used.map(|stream| Mark { stream, records: self.streams[stream].placed }).collect();
        self.add(0, after.len() + 1);
        Place { stream: 0, after }
    }

    fn add(&mut self, stream: usize, records: usize) -> Mark {
        self.streams[stream].placed += records as u64;
        Mark { stream, records: self.streams[stream].placed }
    }

    pub fn note_written(&mut self, stream: usize) {
        self.streams[stream].written += 1;
    }

    pub fn is_written(&self, mark: Mark) -> bool {
        self.streams[mark.stream].written >= mark.records
    }
}
