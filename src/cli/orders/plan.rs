//! What a command line asks for: the order's tool and arguments, and what to do on this side.

use std::fs::File;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::ArgMatches;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::terminal;
use crate::config::read_bounded;
use crate::orders::{Control, Download, Exec, MAX_NODES, Mode, State, Status, Task, Upload, new_id, strict_object};
use crate::policy::Batch;
use crate::wire::as_millis;

/// This side's part in the job.
#[derive(Clone)]
pub enum Part {
    /// Show its output.
    Watch,
    /// The same, and pass it standard input.
    Pipe,
    /// The same, with this terminal standing in for the job's.
    Terminal,
    Upload(Arc<File>, u64),
    /// Save its output, which is the remote file.
    Download {
        remote: PathBuf,
        local: PathBuf,
    },
    List,
    Steer(Control),
}

pub struct Plan {
    /// The order's own id.
    pub id: String,
    pub has_chosen_id: bool,
    /// The job that the order starts or is about. A list has none.
    pub job: Option<String>,
    pub tool: String,
    pub args: Map<String, Value>,
    pub timeout_ms: Option<u64>,
    pub part: Part,
    pub mode: Mode,
    pub batch: Batch,
    pub max_failures: Option<usize>,
    pub any: bool,
    pub dry_run: bool,
    pub json: bool,
    pub key: Option<PathBuf>,
}

/// Not every command has every option.
fn value<T: Clone + Send + Sync + 'static>(given: &ArgMatches, name: &str) -> Option<T> {
    given.try_get_one(name).ok().flatten().cloned()
}

fn is_set(given: &ArgMatches, name: &str) -> bool {
    value(given, name) == Some(true)
}

fn as_args(args: impl Serialize) -> Result<Map<String, Value>, String> {
    serde_json::to_value(args).and_then(serde_json::from_value).map_err(|error| error.to_string())
}

impl Plan {
    /// `command` is the last word of the command's name. It reads the files that the command line names.
    pub fn new(command: &str, given: &ArgMatches) -> Result<Self, String> {
        let about = value::<String>(given, "ID");
        let of_job = |part| Ok((format!("job.{command}"), as_args(json!({"job": about}))?, part));
        let (tool, args, part) = match command {
            "exec" => exec(given),
            "call" => call(given),
            "copy" => copy(given),
            "list" => Ok(("job.list".into(), Map::new(), Part::List)),
            "attach" => of_job(if is_set(given, "tty") { Part::Terminal } else { Part::Watch }),
            "pause" => of_job(Part::Steer(Control::Pause)),
            "resume" => of_job(Part::Steer(Control::Resume)),
            _ => of_job(Part::Steer(Control::Stop)),
        }?;
        Task::parse(&tool, &args).map_err(|refusal| refusal.error)?;
        let id = value(given, "id").unwrap_or_else(new_id);
        Ok(Self {
            job: about.or_else(|| (!matches!(part, Part::List)).then(|| id.clone())),
            id,
            has_chosen_id: value::<String>(given, "id").is_some(),
            tool,
            args,
            timeout_ms: value::<Duration>(given, "timeout").map(|limit| as_millis(limit).unsigned_abs()),
            part,
            // A copy needs this side until its file has arrived, and then has nothing left to do.
            mode: if is_set(given, "detach") && command != "copy" { Mode::Detach } else { Mode::Follow },
            batch: value(given, "batch").unwrap_or(Batch::Nodes(MAX_NODES)),
            max_failures: value(given, "max-failures"),
            any: is_set(given, "any"),
            dry_run: is_set(given, "dry-run"),
            json: is_set(given, "json"),
            key: value(given, "key"),
        })
    }

    /// Whether a node has done what was asked.
    pub fn is_met_by(&self, status: &Status) -> bool {
        let is_from_the_node = !matches!(status.state, State::Refused | State::Unreachable | State::Skipped);
        match self.part {
            Part::Steer(Control::Pause) => status.state == State::Paused,
            Part::Steer(Control::Resume) => is_from_the_node && status.state != State::Paused,
            Part::Steer(_) => is_from_the_node && status.state.is_over(),
            _ => status.state == State::Succeeded || (self.mode == Mode::Detach && !status.state.is_over()),
        }
    }
}

type Asked = Result<(String, Map<String, Value>, Part), String>;

fn exec(given: &ArgMatches) -> Asked {
    let argv = given.get_many("PROGRAM").into_iter().flatten().cloned().collect();
    let tty = is_set(given, "tty").then(terminal::describe);
    let stdin = tty.is_none() && is_set(given, "stdin");
    let part = match (&tty, stdin) {
        (Some(_), _) => Part::Terminal,
        (None, true) => Part::Pipe,
        (None, false) => Part::Watch,
    };
    Ok(("exec".into(), as_args(Exec { argv, stdin, tty })?, part))
}

fn call(given: &ArgMatches) -> Asked {
    let written = value::<String>(given, "ARGS").unwrap_or_default();
    let text = match written.strip_prefix('@') {
        Some(path) => read_bounded(path.as_ref()).map_err(|error| format!("cannot read {path}: {error}"))?,
        None => written.into_bytes(),
    };
    let args = tool_arguments(&text).map_err(|flaw| format!("ARGS must be a mapping, in JSON or YAML: {flaw}"))?;
    Ok((value(given, "TOOL").unwrap_or_default(), args, Part::Watch))
}

/// YAML takes nearly all of JSON, but not every escape.
fn tool_arguments(text: &[u8]) -> Result<Map<String, Value>, String> {
    if serde_json::from_slice::<serde::de::IgnoredAny>(text).is_ok() {
        return strict_object(text);
    }
    let mut yaml: serde_yaml::Value = serde_yaml::from_slice(text).map_err(|error| error.to_string())?;
    yaml.apply_merge().map_err(|error| error.to_string())?;
    if yaml.is_null() { Ok(Map::new()) } else { as_args(yaml) }
}

fn copy(given: &ArgMatches) -> Asked {
    let [source, destination] = ["SOURCE", "DESTINATION"].map(|name| value::<PathBuf>(given, name).unwrap_or_default());
    let remote = |path: &Path| path.to_str()?.strip_prefix(':').map(PathBuf::from);
    match (remote(&source), remote(&destination)) {
        (None, Some(path)) | (Some(path), None) if !path.is_absolute() => {
            Err(format!(":{} must be a whole path on the nodes, from /", path.display()))
        }
        (None, Some(path)) => upload(&source, path),
        (Some(path), None) => {
            let args = as_args(Download { path: path.clone() })?;
            Ok(("file.read".into(), args, Part::Download { remote: path, local: destination }))
        }
        _ => Err("one of the two paths must be on the nodes, with a : before it, as in :/var/log/syslog".into()),
    }
}

fn upload(local: &Path, path: PathBuf) -> Asked {
    let cannot_read = |error| format!("cannot read {}: {error}", local.display());
    let metadata = local.metadata().map_err(cannot_read)?;
    if !metadata.is_file() {
        return Err(format!("{} is not a regular file; copy takes one file at a time", local.display()));
    }
    let file = File::open(local).map_err(cannot_read)?;
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(&file).map_err(cannot_read)?;
    let upload = Upload {
        path,
        name: local.file_name().and_then(|name| name.to_str()).map(str::to_owned),
        size: hasher.count(),
        blake3: hasher.finalize().to_string(),
        mode: Some(metadata.permissions().mode() & 0o777),
    };
    Ok(("file.write".into(), as_args(&upload)?, Part::Upload(Arc::new(file), upload.size)))
}
