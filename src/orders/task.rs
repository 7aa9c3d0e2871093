//! An order's tool and arguments, with their types.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::order::check_id;
use super::refusal::{Ground, Refusal};
use crate::policy::{CONFIGURE_TOOL, Wish};

const MAX_SUMMARY: usize = 200;

#[derive(Debug, Clone, PartialEq)]
pub enum Task {
    Start(NewJob),
    List,
    /// Something to do with the job of this id.
    Control(Control, String),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Control {
    Attach,
    Pause,
    Resume,
    Stop,
}

#[derive(Debug, Clone, PartialEq)]
pub enum NewJob {
    Exec(Exec),
    Download(Download),
    Upload(Upload),
    Configure(Map<String, Value>),
    Drain,
    Rotate,
    /// Any other tool. An MCP server's is named `server.tool`.
    Call(String, Map<String, Value>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Exec {
    /// On a terminal it may be empty, for a shell.
    #[serde(default)]
    pub argv: Vec<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stdin: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tty: Option<Terminal>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Terminal {
    /// For the variable `TERM`.
    pub term: String,
    pub size: TerminalSize,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TerminalSize {
    pub rows: u16,
    pub columns: u16,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Download {
    pub path: PathBuf,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Upload {
    pub path: PathBuf,
    /// The file's name, in case `path` is a folder.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub size: u64,
    /// In hexadecimal.
    pub blake3: String,
    /// The permissions of a file that is new.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OfJob {
    job: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NoArguments {}

impl Task {
    pub fn parse(tool: &str, args: &Map<String, Value>) -> Result<Self, Refusal> {
        let control = |control| {
            let OfJob { job } = typed(args)?;
            check_id(&job).map(|()| Self::Control(control, job))
        };
        let task = match tool {
            "job.list" => typed(args).map(|NoArguments {}| Self::List),
            "job.attach" => control(Control::Attach),
            "job.pause" => control(Control::Pause),
            "job.resume" => control(Control::Resume),
            "job.stop" => control(Control::Stop),
            _ => NewJob::parse(tool, args).map(Self::Start),
        };
        task.map_err(|flaw| Ground::Malformed.because(format_args!("the args of {tool} are malformed: {flaw}")))
    }
}

impl NewJob {
    fn parse(tool: &str, args: &Map<String, Value>) -> Result<Self, String> {
        let job = match tool {
            "exec" => Self::Exec(typed(args)?),
            "file.read" => Self::Download(typed(args)?),
            "file.write" => Self::Upload(typed(args)?),
            CONFIGURE_TOOL => Self::Configure(args.clone()),
            "node.drain" => typed(args).map(|NoArguments {}| Self::Drain)?,
            "node.rotate" => typed(args).map(|NoArguments {}| Self::Rotate)?,
            _ => Self::Call(tool.to_owned(), args.clone()),
        };
        match &job {
            Self::Exec(exec) => exec.check()?,
            Self::Download(download) => check_path(&download.path)?,
            Self::Upload(upload) => upload.check()?,
            Self::Configure(sections) if sections.is_empty() => return Err("they set no section".into()),
            _ => {}
        }
        Ok(job)
    }

    pub fn wish(&self) -> Wish<'_> {
        match self {
            Self::Exec(Exec { argv, tty: None, .. }) => Wish::Program(argv),
            Self::Exec(Exec { argv, .. }) => Wish::Terminal(argv),
            Self::Download(download) => Wish::Read(&download.path),
            Self::Upload(upload) => Wish::Write(&upload.path),
            Self::Configure(sections) => Wish::Configure(sections.keys().map(String::as_str).collect()),
            Self::Drain => Wish::Tool("node.drain"),
            Self::Rotate => Wish::Tool("node.rotate"),
            Self::Call(tool, _) => Wish::Tool(tool),
        }
    }

    /// Whether it waits for follow-ups, so that its order must name a key.
    pub fn takes_input(&self) -> bool {
        match self {
            Self::Exec(exec) => exec.stdin || exec.tty.is_some(),
            Self::Upload(_) => true,
            _ => false,
        }
    }

    /// For lists and logs. The arguments of a tool are left out, since they may be secret.
    pub fn summary(&self) -> String {
        let mut summary = match self.wish() {
            Wish::Terminal([]) => "(shell)".to_owned(),
            Wish::Program(argv) | Wish::Terminal(argv) => {
                argv.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" ")
            }
            Wish::Read(path) | Wish::Write(path) => path.display().to_string(),
            Wish::Configure(sections) => sections.join(", "),
            Wish::Tool(_) => String::new(),
        };
        summary.truncate(summary.floor_char_boundary(MAX_SUMMARY));
        summary
    }
}

impl Exec {
    fn check(&self) -> Result<(), &'static str> {
        match &self.tty {
            _ if self.argv.iter().any(|argument| argument.contains('\0')) => Err("an argument holds a NUL"),
            None if self.argv.is_empty() => Err("argv names no program"),
            Some(terminal) if !Terminal::is_name(&terminal.term) => Err("term is not the name of a terminal"),
            _ => Ok(()),
        }
    }
}

impl Terminal {
    /// Programs look for a file of this name.
    pub fn is_name(term: &str) -> bool {
        term.len() <= 64
            && term.starts_with(|first: char| first.is_ascii_alphanumeric())
            && term.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._+-".contains(&byte))
    }
}

impl Upload {
    fn check(&self) -> Result<(), &'static str> {
        check_path(&self.path)?;
        let is_one_part = |name: &str| !["", ".", ".."].contains(&name) && !name.contains(['/', '\0']);
        if !self.name.as_deref().is_none_or(is_one_part) {
            return Err("name must be a file's own name, with no folder");
        }
        if self.mode.is_some_and(|mode| mode > 0o777) {
            return Err("mode may hold only the nine permission bits");
        }
        blake3::Hash::from_hex(&self.blake3).map(drop).map_err(|_| "blake3 must be 64 hexadecimal digits")
    }
}

/// Shows where an argument starts and ends.
fn quoted(word: &str) -> String {
    let is_plain = !word.is_empty() && !word.contains(|letter: char| letter.is_whitespace() || letter == '\'');
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

fn check_path(path: &Path) -> Result<(), &'static str> {
    if !path.is_absolute() || path.as_os_str().as_encoded_bytes().contains(&0) {
        return Err("the path on the node must be whole, from /, and hold no NUL");
    }
    Ok(())
}

fn typed<T: DeserializeOwned>(args: &Map<String, Value>) -> Result<T, String> {
    T::deserialize(args).map_err(|error| error.to_string())
}
