//! The log on standard error: one line for each event, as JSON or for a console.

use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{Layer, Registry, reload};

use super::escape::printable;
use super::record::timestamp;
use super::spool::Spool;
use crate::config::{LogFormat, Logging};

const QUEUE_BYTES: usize = 1 << 20;
/// What a pipe that reports room takes without blocking.
const PIPE_BUF: usize = 4096;
const FLUSH_LIMIT: Duration = Duration::from_millis(500);

static STDERR: LazyLock<Option<Output>> =
    LazyLock::new(|| Some(Output::new(io::stderr().as_fd().try_clone_to_owned().ok()?.into())));

/// The process's logger. Dropping it writes out what a slow reader has left waiting.
pub struct Logs {
    filter: reload::Handle<Targets, Registry>,
    json: Arc<AtomicBool>,
}

impl Logs {
    pub fn init(logging: Logging) -> Self {
        let (logs, subscriber) = Self::with_sink(logging, |line| {
            if let Some(output) = &*STDERR {
                output.write(line);
            }
        });
        // Only tests get here twice, and the first logger serves them all.
        let _ = tracing::subscriber::set_global_default(subscriber);
        logs
    }

    pub(super) fn with_sink(
        logging: Logging,
        sink: impl Fn(&str) + Send + Sync + 'static,
    ) -> (Self, impl Subscriber + Send + Sync) {
        let (filter, handle) = reload::Layer::new(targets(logging.level));
        let json = Arc::new(AtomicBool::new(is_json(logging.format)));
        (Self { filter: handle, json: json.clone() }, Registry::default().with(filter).with(Lines { json, sink }))
    }

    pub fn apply(&self, logging: Logging) {
        self.json.store(is_json(logging.format), Ordering::Relaxed);
        // It fails only for a logger that was never installed.
        let _ = self.filter.reload(targets(logging.level));
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        flush();
    }
}

pub(super) fn flush() {
    if let Some(output) = &*STDERR {
        output.spool.flush(FLUSH_LIMIT);
    }
}

pub(super) fn dropped_lines() -> u64 {
    STDERR.as_ref().map_or(0, |output| output.spool.dropped())
}

/// Below warnings, dependencies log headers and frames, and so credentials.
fn targets(level: Level) -> Targets {
    Targets::new().with_target(env!("CARGO_CRATE_NAME"), level).with_default(level.min(Level::WARN))
}

fn is_json(format: LogFormat) -> bool {
    match format {
        LogFormat::Auto => !io::stderr().is_terminal(),
        LogFormat::Console => false,
        LogFormat::Json => true,
    }
}

struct Output {
    file: Arc<File>,
    spool: Spool<File>,
}

impl Output {
    fn new(file: File) -> Self {
        Self { file: Arc::new(file), spool: Spool::new("log", QUEUE_BYTES) }
    }

    /// Writes at once when that cannot block, so that the last lines before a crash are there to read.
    fn write(&self, line: &str) {
        let direct = line.len() <= PIPE_BUF && self.spool.is_empty() && self.has_room();
        if !direct || (&*self.file).write_all(line.as_bytes()).is_err() {
            self.spool.push(&self.file, line.as_bytes());
        }
    }

    fn has_room(&self) -> bool {
        let mut file = [PollFd::new(&*self.file, PollFlags::OUT)];
        poll(&mut file, Some(&Timespec::default())).is_ok() && file[0].revents() == PollFlags::OUT
    }
}

struct Lines<W> {
    json: Arc<AtomicBool>,
    sink: W,
}

impl<S: Subscriber, W: Fn(&str) + 'static> Layer<S> for Lines<W> {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        let (time, level) = (timestamp(SystemTime::now()), event.metadata().level().as_str());
        let json = self.json.load(Ordering::Relaxed);
        (self.sink)(&if json { fields.json(&time, level) } else { fields.console(&time, level) });
    }
}

#[derive(Default)]
struct Fields {
    message: String,
    rest: Vec<(&'static str, Value)>,
}

impl Fields {
    fn json(self, time: &str, level: &str) -> String {
        let (level, message) = (level.to_ascii_lowercase(), Value::from(self.message));
        let mut line = format!(r#"{{"time":"{time}","level":"{level}","message":{message}"#);
        for (name, value) in self.rest {
            let prefix = if matches!(name, "time" | "level") { "field_" } else { "" };
            let _ = write!(line, r#","{prefix}{name}":{value}"#);
        }
        printable(&line) + "}\n"
    }

    fn console(self, time: &str, level: &str) -> String {
        let mut line = format!("{time} {level:5} {}", self.message);
        for (name, value) in self.rest {
            let _ = match value.as_str().filter(|text| !text.is_empty() && !text.contains([' ', '"', '='])) {
                Some(word) => write!(line, " {name}={word}"),
                None => write!(line, " {name}={value}"),
            };
        }
        printable(&line) + "\n"
    }

    fn add(&mut self, field: &Field, value: impl Into<Value>) {
        match (field.name(), value.into()) {
            ("message", Value::String(text)) => self.message = text,
            (name, value) => self.rest.push((name, value)),
        }
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add(field, format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.add(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, value);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::OwnedFd;

    use super::super::testing::logged;
    use super::*;

    const HOSTILE: &str = "a\r\n{\"level\":\"error\"}\x1b[2J\u{85}\u{2028}\u{202e}";

    #[test]
    fn text_from_outside_stays_on_its_line_in_both_formats() {
        let lines = logged(|logs| {
            tracing::warn!(caller = HOSTILE, count = 3, level = "mine", "{HOSTILE}");
            logs.apply(Logging { level: Level::INFO, format: LogFormat::Console });
            tracing::warn!(caller = HOSTILE, error = %HOSTILE, backend = "api", "{HOSTILE}");
        });
        for line in &lines {
            assert!(line.strip_suffix('\n').unwrap().bytes().all(|byte| (b' '..=b'~').contains(&byte)), "{line}");
        }
        let json: Value = serde_json::from_str(&lines[0]).unwrap();
        assert_eq!([&json["level"], &json["message"], &json["caller"]], ["warn", HOSTILE, HOSTILE]);
        assert_eq!(json["count"], 3);
        assert!(lines[1].contains(" WARN  a") && lines[1].ends_with(" backend=api\n"), "{}", lines[1]);
    }

    #[test]
    fn the_level_follows_a_reload_and_dependencies_only_warn() {
        let lines = logged(|logs| {
            let all = || {
                tracing::debug!("ours");
                tracing::info!(target: "h2::codec", "frame");
                tracing::warn!(target: "h2::codec", "theirs");
            };
            for level in [Level::INFO, Level::DEBUG, Level::ERROR] {
                logs.apply(Logging { level, format: LogFormat::Console });
                all();
            }
        });
        let messages: Vec<_> = lines.iter().filter_map(|line| line.split_whitespace().last()).collect();
        assert_eq!(messages, ["theirs", "ours", "theirs"]);
    }

    #[test]
    fn a_full_pipe_delays_lines_and_keeps_their_order() {
        let (mut reader, writer) = io::pipe().unwrap();
        let output = Output::new(OwnedFd::from(writer).into());
        let lines: Vec<_> = (0..2000).map(|number| format!("{number:0255}\n")).collect();
        lines.iter().for_each(|line| output.write(line));
        drop(output);
        let mut written = String::new();
        reader.read_to_string(&mut written).unwrap();
        assert_eq!(written, lines.concat());
    }
}
