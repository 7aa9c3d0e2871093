//! A job's record on the disk: lines of JSON, which are only ever added to.
//!
//! The first line is there before the job starts. A record has one block of the disk to itself, so its end can be
//! written even when the disk has filled meanwhile.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::sessions::Leader;
use crate::observe::OrderNote;
use crate::orders::Status;

pub const FORMAT: u32 = 1;
pub const RECORD_ENDING: &str = ".job";
const OUTPUT_ENDING: &str = ".out";

/// The first line.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Start {
    pub format: u32,
    pub id: String,
    /// The principal by which the context knew the signer.
    pub signer: String,
    /// The fingerprint of the signer's key.
    pub signer_key: String,
    pub user: Option<String>,
    pub caller: String,
    pub context: String,
    pub tool: String,
    pub summary: String,
    /// The digest of the tool and its arguments.
    pub work: String,
    /// The fingerprint of the key for follow-ups.
    pub key: Option<String>,
    pub expires_unix_ms: i64,
    pub started_unix_ms: i64,
}

impl Start {
    pub fn note(&self) -> OrderNote {
        OrderNote {
            caller: self.caller.clone(),
            signer: self.signer.clone(),
            user: self.user.clone(),
            context: self.context.clone(),
            tool: self.tool.clone(),
            job_id: self.id.clone(),
            summary: self.summary.clone(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct End {
    pub status: Status,
    /// The length of the output file.
    pub output_bytes: u64,
    pub ended_unix_ms: i64,
}

/// Each later line.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    Process(Leader),
    End(End),
}

pub struct Contents {
    /// `None` if the first line is damaged.
    pub start: Option<Start>,
    pub leader: Option<Leader>,
    pub end: Option<End>,
    /// While a job runs, its record is touched every few seconds.
    pub touched: SystemTime,
}

/// The two files of a job.
#[derive(Clone)]
pub struct Record {
    pub path: PathBuf,
    pub output: PathBuf,
}

impl Record {
    pub fn of(folder: &Path, id: &str) -> Self {
        Self { path: folder.join(format!("{id}{RECORD_ENDING}")), output: folder.join(format!("{id}{OUTPUT_ENDING}")) }
    }

    /// Returns the file for the output, once the record would outlast a power cut. If it fails, nothing is left.
    pub fn create(&self, start: &Start, folder: &File) -> io::Result<File> {
        let mut record = File::options().write(true).create_new(true).mode(0o600).open(&self.path)?;
        let mut fill = || {
            record.write_all(json!(start).to_string().as_bytes())?;
            let output = File::options().write(true).create(true).truncate(true).mode(0o600).open(&self.output)?;
            record.sync_data()?;
            folder.sync_all()?;
            Ok(output)
        };
        fill().inspect_err(|_| self.remove())
    }

    /// The line break comes first, so that a line which a crash has torn cannot spoil the next.
    pub fn add(&self, entry: &Entry) -> io::Result<()> {
        File::options().append(true).open(&self.path)?.write_all(format!("\n{}", json!(entry)).as_bytes())
    }

    pub fn touch(&self) -> io::Result<()> {
        File::open(&self.path)?.set_modified(SystemTime::now())
    }

    pub fn remove(&self) {
        // What stays behind is found again at the next start.
        let _ = fs::remove_file(&self.output);
        let _ = fs::remove_file(&self.path);
    }

    pub fn read(&self) -> Result<Contents, String> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let cannot_read = |error| format!("cannot read {}: {error}", self.path.display());
        let touched = self.path.metadata().and_then(|metadata| metadata.modified()).map_err(cannot_read)?;
        let bytes = fs::read(&self.path).map_err(cannot_read)?;
        let mut lines = bytes.split(|&byte| byte == b'\n');
        let first = lines.next().unwrap_or_default();
        if let Ok(Versioned { format }) = serde_json::from_slice(first)
            && format != FORMAT
        {
            return Err(format!(
                "{} is in format {format}, and this proxy-sidecar reads only format {FORMAT}; run the version that \
                 wrote it",
                self.path.display()
            ));
        }
        let mut contents = Contents { start: serde_json::from_slice(first).ok(), leader: None, end: None, touched };
        for entry in lines.flat_map(serde_json::from_slice) {
            match entry {
                Entry::Process(leader) => contents.leader = Some(leader),
                Entry::End(end) => contents.end = Some(end),
            }
        }
        Ok(contents)
    }
}
