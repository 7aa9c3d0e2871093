//! The contexts of an executor: what each signer may have a node do.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::commands::{CommandPattern, WordPattern};

pub const CONFIGURE_TOOL: &str = "node.configure";
/// These decide who may command the node, so no order can set them.
pub const FIXED_SECTIONS: [&str; 2] = ["executor", "gateway"];

/// Whatever it does not name, it refuses.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct JobContext {
    pub name: String,
    pub signers: Vec<WordPattern>,
    pub commands: Vec<CommandPattern>,
    pub terminal: bool,
    pub read: Vec<PathBuf>,
    pub write: Vec<PathBuf>,
    pub tools: Vec<WordPattern>,
    pub configure: Vec<String>,
    /// `None` is the sidecar's own.
    pub user: Option<String>,
    pub timeout: Duration,
    pub max_output_bytes: u64,
}

/// What an order asks for, as far as a context judges it.
#[derive(Debug, Clone, PartialEq)]
pub enum Wish<'a> {
    Program(&'a [String]),
    /// A program on a terminal. With no program, a shell.
    Terminal(&'a [String]),
    Read(&'a Path),
    Write(&'a Path),
    Tool(&'a str),
    /// The sections that it sets.
    Configure(Vec<&'a str>),
}

impl JobContext {
    /// The first of a key's principals that it lists.
    pub fn signer<'p>(&self, principals: &'p [String]) -> Option<&'p str> {
        let is_listed = |principal: &&String| self.signers.iter().any(|pattern| pattern.matches(principal));
        principals.iter().find(is_listed).map(String::as_str)
    }

    pub fn has_tool(&self, tool: &str) -> bool {
        self.tools.iter().any(|pattern| pattern.matches(tool))
    }

    /// An error names the key that stands in the way.
    pub fn judge(&self, wish: &Wish) -> Result<(), String> {
        match wish {
            Wish::Program(argv) => self.judge_program(argv),
            // Many programs offer a shell to whoever has their terminal, if only through a pager.
            Wish::Terminal(_) if !self.terminal => Err("it does not have terminal: true".into()),
            Wish::Terminal([]) => Ok(()),
            Wish::Terminal(argv) => self.judge_program(argv),
            Wish::Read(path) => judge_path(path, &self.read, "read"),
            Wish::Write(path) => judge_path(path, &self.write, "write"),
            Wish::Tool(tool) => self.judge_tool(tool),
            Wish::Configure(sections) => {
                self.judge_tool(CONFIGURE_TOOL)?;
                sections.iter().try_for_each(|section| self.judge_section(section))
            }
        }
    }

    fn judge_program(&self, argv: &[String]) -> Result<(), String> {
        if self.commands.iter().any(|pattern| pattern.admits(argv)) {
            return Ok(());
        }
        match argv {
            [only] if only.contains(' ') => {
                Err("none of its commands matches; this one is a single word, which no shell takes apart".into())
            }
            _ => Err("none of its commands matches".into()),
        }
    }

    fn judge_tool(&self, tool: &str) -> Result<(), String> {
        if self.has_tool(tool) { Ok(()) } else { Err(format!("its tools do not include {tool}")) }
    }

    fn judge_section(&self, section: &str) -> Result<(), String> {
        if FIXED_SECTIONS.contains(&section) {
            return Err(format!("configure can never include the section {section}"));
        }
        if !self.configure.iter().any(|listed| listed == section) {
            return Err(format!("its configure does not list the section {section:?}"));
        }
        Ok(())
    }
}

/// It judges the path as it is written. Where its links lead is for whoever opens it to judge.
fn judge_path(path: &Path, folders: &[PathBuf], key: &str) -> Result<(), String> {
    if path.components().any(|part| part == Component::ParentDir) {
        return Err(format!("a path with .. is under none of its {key} folders"));
    }
    if !folders.iter().any(|folder| path.starts_with(folder)) {
        return Err(format!("the path is under none of its {key} folders"));
    }
    Ok(())
}

/// The first context that has the signer and admits the wish. An error says why each that has the signer does not.
pub fn choose_context<'c>(
    contexts: &'c [Arc<JobContext>],
    principals: &[String],
    wish: &Wish,
) -> Result<&'c Arc<JobContext>, String> {
    let mut reasons = Vec::new();
    for context in contexts.iter().filter(|context| context.signer(principals).is_some()) {
        match context.judge(wish) {
            Ok(()) => return Ok(context),
            Err(reason) => reasons.push(format!("not {}, since {reason}", context.name)),
        }
    }
    Err(format!("no context admits this order: {}", reasons.join("; ")))
}
