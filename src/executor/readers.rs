//! How far those who follow a job have read. A program on a terminal waits for them, as it would behind SSH.
//!
//! Otherwise one that prints without end would fill the disk, and Ctrl-C would show only after all of that.

use std::sync::Mutex;

use slab::Slab;

use crate::limits::lock;

/// How far the output may run ahead of its quickest reader.
const MOST_AHEAD: u64 = 256 << 10;

/// Each one's place in the output.
#[derive(Default)]
pub struct Readers(Mutex<Slab<u64>>);

pub struct Reader<'r> {
    readers: &'r Readers,
    key: usize,
}

impl Readers {
    pub fn join(&self, place: u64) -> Reader<'_> {
        Reader { readers: self, key: lock(&self.0).insert(place) }
    }

    /// False with no reader, since a job goes on without any.
    pub fn lag_behind(&self, output_bytes: u64) -> bool {
        let quickest = lock(&self.0).iter().map(|(_, &place)| place).max();
        quickest.is_some_and(|place| output_bytes > place + MOST_AHEAD)
    }
}

impl Reader<'_> {
    pub fn move_to(&self, place: u64) {
        lock(&self.readers.0)[self.key] = place;
    }
}

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        lock(&self.readers.0).remove(self.key);
    }
}
