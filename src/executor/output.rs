//! Writes a job's output to its file, where readers find it.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use super::job::Job;
use crate::orders::{Channel, MAX_EVENT, event_head};

pub struct Output {
    job: Arc<Job>,
    file: File,
    limit: u64,
    /// The job's own bytes, without the lines of their events.
    taken: u64,
    length: u64,
}

impl Output {
    pub fn new(job: Arc<Job>, file: File, limit: u64) -> Self {
        Self { job, file, limit, taken: 0, length: 0 }
    }

    pub fn check_room(&self, bytes: u64) -> Result<(), String> {
        if bytes > self.limit - self.taken {
            return Err(format!("the output is over its context's max_output_bytes ({})", self.limit));
        }
        Ok(())
    }

    /// It blocks. What still fits under the limit is kept. After an error, write no more.
    pub fn write(&mut self, channel: Channel, data: &[u8]) -> Result<(), String> {
        let has_room = self.check_room(data.len() as u64);
        let fitting = (self.limit - self.taken).min(data.len() as u64) as usize;
        for part in data[..fitting].chunks(MAX_EVENT) {
            let head = event_head(channel, part.len());
            if let Err(error) = self.file.write_all(head.as_bytes()).and_then(|()| self.file.write_all(part)) {
                // Readers never look past the last whole event. This only gives the room back.
                let _ = self.file.set_len(self.length);
                return Err(format!("the output cannot be kept in executor.state_dir: {error}"));
            }
            self.taken += part.len() as u64;
            self.length += (head.len() + part.len()) as u64;
            self.job.set_output_bytes(self.length);
        }
        has_room
    }
}
