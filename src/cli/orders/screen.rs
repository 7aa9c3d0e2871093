//! Standard output and standard error, with a line of progress under them on a terminal. All of it blocks.

use std::io::{self, ErrorKind};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::stdio::{stderr, stdout};

use crate::observe::printable;
use crate::orders::Channel;

pub struct Screen {
    progress: Option<ProgressBar>,
}

impl Screen {
    pub fn plain() -> Self {
        Self { progress: None }
    }

    pub fn with_progress(nodes: usize) -> Self {
        let progress = Some(ProgressBar::new(nodes as u64)).filter(|bar| !bar.is_hidden());
        if let Some(bar) = &progress {
            let template = "{spinner} {bar:30} {pos} of {len} nodes{msg}, {elapsed}";
            bar.set_style(ProgressStyle::with_template(template).expect("the template is a constant"));
            bar.enable_steady_tick(Duration::from_millis(200));
        }
        Self { progress }
    }

    pub fn show_progress(&self, done: usize, failed: usize) {
        if let Some(bar) = &self.progress {
            bar.set_position(done as u64);
            bar.set_message(if failed == 0 { String::new() } else { format!(", {failed} failed") });
        }
    }

    pub fn end_progress(&mut self) {
        if let Some(bar) = self.progress.take() {
            bar.finish_and_clear();
        }
    }

    /// Keeps the progress out of the way while `write` runs.
    pub fn in_one_piece<T>(&self, write: impl FnOnce(&Self) -> T) -> T {
        match &self.progress {
            Some(bar) => bar.suspend(|| write(&Self::plain())),
            None => write(self),
        }
    }

    /// A run goes on when nobody reads its standard error any more.
    pub fn write(&self, channel: Channel, data: &[u8]) -> io::Result<()> {
        match self.in_one_piece(|_| write_all(channel, data)) {
            Err(error) if channel == Channel::Stderr && error.kind() == ErrorKind::BrokenPipe => Ok(()),
            written => written,
        }
    }

    /// A line of our own. It may quote a node.
    pub fn say(&self, text: &str) {
        let _ = self.write(Channel::Stderr, format!("proxy-sidecar: {}\n", printable(text)).as_bytes());
    }
}

/// Whoever shares the descriptor may have made it non-blocking.
fn write_all(channel: Channel, mut data: &[u8]) -> io::Result<()> {
    let descriptor = if channel == Channel::Stdout { stdout() } else { stderr() };
    while !data.is_empty() {
        match rustix::io::write(descriptor, data) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(length) => data = &data[length..],
            Err(Errno::AGAIN | Errno::INTR) => {
                let _ = poll(&mut [PollFd::new(&descriptor, PollFlags::OUT)], None);
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
