//! The audit trail, as JSON lines.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use rustix::fs::{OFlags, fcntl_setfl};
use serde::Serialize;

use super::escape::escape_json;
use super::orders::OrderRecord;
use super::record::Record;
use super::spool::{Sink, Spool};
use super::{HttpEvent, TunnelEvent, TunnelStage};

const QUEUE_BYTES: usize = 4 << 20;
const FLUSH_LIMIT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct AuditFile {
    path: PathBuf,
    /// Empty while the disk is too full to make the file. Each write then tries again.
    file: OnceLock<File>,
}

impl AuditFile {
    pub fn open(path: &Path) -> Result<Self, String> {
        let audit = Self { path: path.to_owned(), file: OnceLock::new() };
        match audit.file() {
            Ok(_) => {}
            Err(error) if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => {
                tracing::error!(%error, "cannot make the audit file yet; its lines are dropped and counted until there is room");
            }
            Err(error) => {
                let path = path.display();
                return Err(format!(
                    "audit.path: cannot open {path}: {error}; name a file in a folder that this user can write"
                ));
            }
        }
        Ok(audit)
    }
}

impl Sink for AuditFile {
    fn file(&self) -> io::Result<&File> {
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        // Otherwise a named pipe that nobody reads would hang the open.
        let no_waiting = OFlags::NONBLOCK.bits().cast_signed();
        let file =
            OpenOptions::new().append(true).create(true).mode(0o640).custom_flags(no_waiting).open(&self.path)?;
        fcntl_setfl(&file, OFlags::APPEND)?;
        Ok(self.file.get_or_init(|| file))
    }
}

pub struct Audit {
    /// Cheaper to read than `file`, and every request reads it.
    enabled: AtomicBool,
    file: ArcSwapOption<AuditFile>,
    spool: Spool<AuditFile>,
}

impl Audit {
    pub fn new() -> Self {
        Self { enabled: false.into(), file: ArcSwapOption::empty(), spool: Spool::new("audit file", QUEUE_BYTES) }
    }

    /// Lines that are already queued still go to the old file.
    pub fn set_file(&self, file: Option<AuditFile>) {
        let enabled = file.is_some();
        self.file.store(file.map(Arc::new));
        self.enabled.store(enabled, Ordering::Relaxed);
    }

    pub fn http(&self, event: &HttpEvent) {
        if !self.enabled.load(Ordering::Relaxed) {
            return;
        }
        let record = Record::http(event);
        if event.streamed && event.status.is_some() {
            self.write("proxy_http_routed", Record { kind: None, reason: None, ..Record::http(event) });
            self.write("proxy_http_stream_closed", Record { reason: record.reason.or(Some("eof")), ..record });
        } else {
            self.write(if event.failure.is_some() { "proxy_http_failed" } else { "proxy_http_routed" }, record);
        }
    }

    pub fn tunnel(&self, event: &TunnelEvent) {
        if !self.enabled.load(Ordering::Relaxed) {
            return;
        }
        let record = Record::tunnel(event);
        match event.stage {
            TunnelStage::Opened => self.write("tunnel_opened", record),
            TunnelStage::OpenFailed(_) => self.write("tunnel_open_failed", record),
            TunnelStage::Closed { .. } => {
                self.write("tunnel_closed", Record { reason: record.reason.or(Some("normal")), ..record });
            }
        }
    }

    pub fn order(&self, record: &OrderRecord) {
        self.write_line(record);
    }

    pub fn write(&self, operation: &'static str, record: Record) {
        self.write_line(&Record { operation: Some(operation), ..record });
    }

    fn write_line(&self, record: &impl Serialize) {
        let Some(file) = &*self.file.load() else { return };
        // The file may be a terminal, or be shown in one.
        let line = escape_json(serde_json::to_string(record).expect("a record is only text and numbers")) + "\n";
        self.spool.push(file, line.as_bytes());
    }

    pub fn dropped_lines(&self) -> u64 {
        self.spool.dropped()
    }

    /// Blocks, for a bounded time.
    pub fn flush(&self) {
        if !self.spool.flush(FLUSH_LIMIT) {
            tracing::error!("the audit file takes no more; its last lines are lost");
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::super::testing::{DENIED, TRACE_ID, request, tunnel};
    use super::*;

    fn lines(path: &Path) -> Vec<Value> {
        std::fs::read_to_string(path).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[test]
    fn each_outcome_has_its_operation() {
        let (folder, audit) = (tempfile::tempdir().unwrap(), Audit::new());
        let path = folder.path().join("audit.jsonl");
        audit.set_file(Some(AuditFile::open(&path).unwrap()));
        audit.http(&request());
        audit.http(&HttpEvent { status: None, streamed: true, failure: Some(DENIED), ..request() });
        audit.http(&HttpEvent { streamed: true, ..request() });
        audit.tunnel(&tunnel(TunnelStage::Opened));
        audit.tunnel(&tunnel(TunnelStage::OpenFailed(DENIED)));
        audit.tunnel(&tunnel(TunnelStage::Closed { request_bytes: 5, response_bytes: 6, failure: None }));
        audit.flush();

        let mut lines = lines(&path);
        let outcomes: Vec<_> = lines.iter().map(|line| json!([line["operation"], line["reason"]])).collect();
        let expected = [
            json!(["proxy_http_routed", null]),
            json!(["proxy_http_failed", DENIED.reason]),
            json!(["proxy_http_routed", null]),
            json!(["proxy_http_stream_closed", "eof"]),
            json!(["tunnel_opened", null]),
            json!(["tunnel_open_failed", DENIED.reason]),
            json!(["tunnel_closed", "normal"]),
        ];
        assert_eq!(outcomes, expected);
        assert_eq!([&lines[6]["request_bytes"], &lines[6]["response_bytes"]], [5, 6]);
        humantime::parse_rfc3339(lines[0]["time"].take().as_str().unwrap()).unwrap();
        let routed = json!({
            "time": null, "operation": "proxy_http_routed", "surface": "terminator", "caller": "sv::web::1",
            "target": "sv::api::1", "backend": "api", "authority_mode": "on_behalf_of", "grant_id": "g1",
            "method": "GET", "path": "/v1/items", "status": 200, "request_bytes": 3, "response_bytes": 12,
            "duration_ms": 2.0, "trace_id": TRACE_ID,
        });
        assert_eq!(lines[0], routed);
    }

    #[test]
    fn reopening_after_a_rotation_loses_nothing() {
        let (folder, audit) = (tempfile::tempdir().unwrap(), Audit::new());
        let (path, rotated) = (folder.path().join("audit"), folder.path().join("audit.1"));
        audit.set_file(Some(AuditFile::open(&path).unwrap()));
        (0..100).for_each(|_| audit.http(&request()));
        std::fs::rename(&path, &rotated).unwrap();
        audit.set_file(Some(AuditFile::open(&path).unwrap()));
        (0..7).for_each(|_| audit.http(&request()));
        audit.set_file(None);
        audit.http(&request());
        audit.flush();
        assert_eq!((lines(&rotated).len(), lines(&path).len(), audit.dropped_lines()), (100, 7, 0));
    }

    #[test]
    fn a_file_that_could_not_be_made_is_made_once_it_can_be() {
        let (folder, audit) = (tempfile::tempdir().unwrap(), Audit::new());
        let path = folder.path().join("later/audit");
        audit.set_file(Some(AuditFile { path: path.clone(), file: OnceLock::new() }));
        audit.http(&request());
        audit.flush();
        std::fs::create_dir(folder.path().join("later")).unwrap();
        audit.http(&HttpEvent { method: "\u{9b}2J\u{202e}", ..request() });
        audit.flush();
        assert_eq!((audit.dropped_lines(), &lines(&path)[0]["method"]), (1, &json!("\u{9b}2J\u{202e}")));
        assert!(std::fs::read(&path).unwrap().is_ascii());
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_full_disk_is_counted_and_an_unread_pipe_is_refused() {
        let audit = Audit::new();
        audit.set_file(Some(AuditFile::open(Path::new("/dev/full")).unwrap()));
        (0..3).for_each(|_| audit.http(&request()));
        audit.flush();
        assert_eq!(audit.dropped_lines(), 3);

        let folder = tempfile::tempdir().unwrap();
        let pipe = folder.path().join("pipe");
        rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, rustix::fs::Mode::RWXU).unwrap();
        assert!(AuditFile::open(&pipe).unwrap_err().starts_with("audit.path: cannot open"));
    }
}
