//! Lines on their way to a file, written by a thread of their own so that a slow disk or pipe stalls nobody.

use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use crate::limits::lock;

/// A busy writer rests this long between writes, so that it is woken once for many lines.
const GATHER: Duration = Duration::from_millis(5);

/// Where lines go.
pub trait Sink: Send + Sync + 'static {
    fn file(&self) -> io::Result<&File>;
}

impl Sink for File {
    fn file(&self) -> io::Result<&File> {
        Ok(self)
    }
}

pub struct Spool<S>(Arc<Shared<S>>);

struct Shared<S> {
    name: &'static str,
    capacity: usize,
    queue: Mutex<Queue<S>>,
    changed: Condvar,
    dropped: AtomicU64,
}

struct Queue<S> {
    batches: Vec<Batch<S>>,
    /// Includes what the writer has taken and not yet written.
    bytes: usize,
    writer_started: bool,
    closed: bool,
}

struct Batch<S> {
    file: Arc<S>,
    lines: Vec<u8>,
}

impl<S: Sink> Spool<S> {
    pub fn new(name: &'static str, capacity: usize) -> Self {
        let queue = Mutex::new(Queue { batches: Vec::new(), bytes: 0, writer_started: false, closed: false });
        Self(Arc::new(Shared { name, capacity, queue, changed: Condvar::new(), dropped: AtomicU64::new(0) }))
    }

    /// Queues a line that ends in a newline, or counts it as dropped.
    pub fn push(&self, file: &Arc<S>, line: &[u8]) {
        let mut queue = lock(&self.0.queue);
        if !queue.writer_started {
            let shared = self.0.clone();
            let thread = std::thread::Builder::new().name(self.0.name.into());
            queue.writer_started = thread.spawn(move || shared.write_until_closed()).is_ok();
        }
        if !queue.writer_started || queue.bytes + line.len() > self.0.capacity {
            self.0.dropped.fetch_add(1, Ordering::Relaxed);
            return;
        }
        queue.bytes += line.len();
        match queue.batches.last_mut() {
            Some(batch) if Arc::ptr_eq(&batch.file, file) => batch.lines.extend_from_slice(line),
            _ => {
                queue.batches.push(Batch { file: file.clone(), lines: line.to_vec() });
                self.0.changed.notify_all();
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        lock(&self.0.queue).bytes == 0
    }

    pub fn dropped(&self) -> u64 {
        self.0.dropped.load(Ordering::Relaxed)
    }

    /// Blocks until everything is written, and says whether that happened in time.
    pub fn flush(&self, limit: Duration) -> bool {
        let waited = self.0.changed.wait_timeout_while(lock(&self.0.queue), limit, |queue| queue.bytes > 0);
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }
}

impl<S> Drop for Spool<S> {
    fn drop(&mut self) {
        lock(&self.0.queue).closed = true;
        self.0.changed.notify_all();
    }
}

impl<S: Sink> Shared<S> {
    fn write_until_closed(&self) {
        let mut writer = Writer::default();
        loop {
            let waited = self.changed.wait_while(lock(&self.queue), |queue| queue.batches.is_empty() && !queue.closed);
            let batches = std::mem::take(&mut waited.unwrap_or_else(PoisonError::into_inner).batches);
            if batches.is_empty() {
                return;
            }
            for batch in batches {
                let was_failing = writer.failing;
                if let Err((error, lost)) = writer.write(batch.file.file(), &batch.lines) {
                    self.dropped.fetch_add(lost, Ordering::Relaxed);
                    if !was_failing {
                        tracing::error!(%error, "cannot write the {}; its lines are dropped and counted", self.name);
                    }
                }
                lock(&self.queue).bytes -= batch.lines.len();
            }
            self.changed.notify_all();
            std::thread::sleep(GATHER);
        }
    }
}

#[derive(Default)]
struct Writer {
    failing: bool,
    /// A failure left half a line, which must not spoil the next one.
    torn: bool,
}

impl Writer {
    /// An error comes with the number of lines that were lost.
    fn write(&mut self, file: io::Result<impl Write>, lines: &[u8]) -> Result<(), (io::Error, u64)> {
        let mut rest = lines;
        let result = file.and_then(|mut file| self.write_all(&mut file, &mut rest));
        self.failing = result.is_err();
        result.map_err(|error| (error, rest.iter().filter(|&&byte| byte == b'\n').count() as u64))
    }

    fn write_all(&mut self, file: &mut impl Write, rest: &mut &[u8]) -> io::Result<()> {
        if self.torn {
            file.write_all(b"\n")?;
            self.torn = false;
        }
        while !rest.is_empty() {
            match file.write(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    self.torn = rest[written - 1] != b'\n';
                    *rest = &rest[written..];
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::OwnedFd;

    use super::*;

    #[test]
    fn a_stalled_reader_costs_whole_counted_lines_and_no_waiting() {
        let (mut reader, writer) = io::pipe().unwrap();
        let (spool, file) = (Spool::new("test", 64 << 10), Arc::new(File::from(OwnedFd::from(writer))));
        let line = format!("{}\n", "x".repeat(1023));
        (0..4096).for_each(|_| spool.push(&file, line.as_bytes()));
        let dropped = spool.dropped() as usize;
        assert!(dropped > 0);

        drop((spool, file));
        let mut written = String::new();
        reader.read_to_string(&mut written).unwrap();
        assert_eq!(written, line.repeat(4096 - dropped));
    }

    #[test]
    fn a_failed_write_counts_its_lines_and_does_not_spoil_the_next() {
        let (mut writer, mut full_disk, mut later) = (Writer::default(), [0; 6], Vec::new());
        assert_eq!(writer.write(Ok(&mut full_disk[..]), b"one\ntwo\nthree\n").unwrap_err().1, 2);
        writer.write(Ok(&mut later), b"four\n").unwrap();
        assert_eq!([&full_disk[..], &later].concat(), b"one\ntw\nfour\n");
    }
}
