//! Keeps the death of the sidecar from looking like the end of a job's input.
//!
//! A small process holds the pipe open too. If the sidecar goes without a word, it kills the job before it lets go.

use std::io::{self, PipeWriter, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use super::sessions::Session;
use crate::background::{self, briefly};
use crate::children;

const SCRIPT: &str = r#"read -r word || kill -s KILL -- "-$1""#;

/// Dropping it lets go of the pipe, and leaves the job alone.
pub struct Keeper(PipeWriter);

impl Keeper {
    pub async fn start(job: Session, pipe: OwnedFd) -> io::Result<Self> {
        let (listening, word) = io::pipe()?;
        let mut command = Command::new("/bin/sh");
        command.args(["-c", SCRIPT, "keeper"]).arg(job.0.to_string());
        command.env_clear().process_group(0).stdin(listening).stdout(pipe).stderr(Stdio::null());
        let pid = briefly(|| children::spawn(command)).await?;
        tokio::spawn(background::spawn("keeper", move || children::wait(pid)));
        Ok(Self(word))
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        // It may have been killed.
        let _ = self.0.write_all(b"\n");
    }
}
