//! The `executor` section.

use std::collections::{BTreeMap, HashSet};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::amounts::{count, size_limit, time, time_limit};
use super::values::{each, given, name_patterns, required};
use crate::config::model::{Executor, McpServer, Secret};
use crate::config::problem::At;
use crate::config::raw;
use crate::policy::{CONFIGURE_TOOL, CommandPattern, FIXED_SECTIONS, JobContext};

/// The executor's own tools start with these.
const TAKEN_NAMES: [&str; 3] = ["node", "job", "file"];
/// It is stored with each job.
const MAX_NAME: usize = 128;

pub fn resolve(file: &raw::File, root: &At) -> Option<Executor> {
    let raw = Some(&file.executor).filter(|raw| raw.enabled)?;
    check_name_is_free(&file.terminator, &root.key("terminator.backends"));
    let at = root.key("executor");
    let state_dir = required(&at.key("state_dir"), &raw.state_dir, "a folder for the jobs and their output");
    let signers_file =
        required(&at.key("allowed_signers_file"), &raw.allowed_signers_file, "a file of principals and their SSH keys");
    let mcp_servers = mcp_servers(&raw.mcp_servers, &at.key("mcp_servers"));
    let contexts = contexts(&raw.contexts, &at.key("contexts"));
    for (index, context) in raw.contexts.iter().enumerate() {
        warn_of_slips(context, &mcp_servers, &at.key("contexts").item(index));
    }
    let max_running = count(&at.key("max_running"), raw.max_running).unwrap_or(16);
    let retention = time(&at.key("retention_ms"), &raw.retention_ms).unwrap_or(Duration::from_secs(7 * 24 * 3600));
    let retention_bytes = size_limit(&at.key("retention_bytes"), &raw.retention_bytes).unwrap_or(4 << 30);
    Some(Executor {
        state_dir: state_dir?.into(),
        allowed_signers_file: signers_file?.into(),
        max_running,
        retention,
        retention_bytes,
        mcp_servers,
        contexts,
    })
}

/// While the executor is on, no backend can have its name.
fn check_name_is_free(terminator: &raw::Terminator, backends: &At) {
    for (index, backend) in terminator.backends.iter().enumerate() {
        if terminator.enabled && backend.name.trim() == Executor::BACKEND {
            backends.item(index).key("name").error("the executor has this name; give the backend another");
        }
    }
}

fn mcp_servers(raw: &BTreeMap<String, raw::McpServer>, at: &At) -> BTreeMap<String, McpServer> {
    let mut servers = BTreeMap::new();
    for (name, raw) in raw {
        let at = at.key(name);
        if TAKEN_NAMES.contains(&name.as_str()) {
            at.error(format_args!("the executor's own tools start with {name}; give the server another name"));
        } else if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte)) {
            at.error("this cannot start a tool's name; use only letters, digits, _ and -");
        }
        if raw.command.first().is_none_or(|program| given(program).is_none()) {
            at.key("command").error("this is required; set it to the server's program and its arguments");
        }
        let env = raw.env.iter().map(|(name, value)| (name.clone(), Secret(value.clone()))).collect();
        servers.insert(name.clone(), McpServer { command: raw.command.clone(), env });
    }
    servers
}

fn contexts(raw: &[raw::JobContext], at: &At) -> Vec<Arc<JobContext>> {
    if raw.is_empty() {
        at.warn("with no context, every order is refused; add one that names its signers and their commands");
    }
    let mut names = HashSet::new();
    each(at, raw, |raw, at| {
        let context = context(raw, at)?;
        if !names.insert(context.name.clone()) {
            at.key("name").error(format_args!("two contexts are named {:?}; give each its own name", context.name));
        }
        Some(Arc::new(context))
    })
}

fn context(raw: &raw::JobContext, at: &At) -> Option<JobContext> {
    let name = required(&at.key("name"), &raw.name, "a name for the audit log, such as ops");
    if raw.name.len() > MAX_NAME {
        at.key("name").error(format_args!("this is longer than {MAX_NAME} bytes; shorten it"));
    }
    if raw.signers.is_empty() {
        at.key("signers")
            .error("this is required; set it to principals of the signers file, as in [\"*@ops.example\"]");
    }
    // A variable that turns out empty must not leave the jobs with the sidecar's own rights.
    if given(&raw.user).is_none() && at.key("user").is_written() {
        at.key("user").error("this is empty; name a user, or remove the key to run jobs as the sidecar's own");
    }
    let context = JobContext {
        name: name.unwrap_or_default().to_owned(),
        signers: name_patterns(&at.key("signers"), &raw.signers),
        commands: each(&at.key("commands"), &raw.commands, |words, at| at.accept(CommandPattern::new(words))),
        terminal: raw.terminal,
        read: texts(&at.key("read"), &raw.read, folder),
        write: texts(&at.key("write"), &raw.write, folder),
        tools: name_patterns(&at.key("tools"), &raw.tools),
        configure: texts(&at.key("configure"), &raw.configure, section),
        user: given(&raw.user).map(str::to_owned),
        timeout: time_limit(&at.key("timeout_ms"), &raw.timeout_ms).unwrap_or(Duration::from_secs(3600)),
        max_output_bytes: size_limit(&at.key("max_output_bytes"), &raw.max_output_bytes).unwrap_or(1 << 30),
    };
    if !context.configure.is_empty() && !context.has_tool(CONFIGURE_TOOL) {
        at.key("configure").warn(format_args!("this has no effect; add {CONFIGURE_TOOL} to tools"));
    }
    name.map(|_| context)
}

/// Patterns that are valid, and admit nothing that was meant.
fn warn_of_slips(raw: &raw::JobContext, servers: &BTreeMap<String, McpServer>, at: &At) {
    for (index, command) in raw.commands.iter().enumerate() {
        if matches!(&command[..], [only] if only.contains(' ') && !only.starts_with('/')) {
            at.key("commands")
                .item(index)
                .warn("this is one word, with spaces in it; put commas between the arguments");
        }
    }
    for (index, tool) in raw.tools.iter().enumerate() {
        let server = tool.trim().split('.').next().unwrap_or_default();
        if server != "node" && !server.contains(['*', '?', '[', '!']) && !servers.contains_key(server) {
            at.key("tools")
                .item(index)
                .warn(format_args!("mcp_servers has no {server:?}; write server.tool or node.tool"));
        }
    }
}

fn texts<T>(at: &At, texts: &[String], resolve: fn(&str, &At) -> Option<T>) -> Vec<T> {
    each(at, texts, |text, at| resolve(text, at))
}

fn folder(text: &str, at: &At) -> Option<PathBuf> {
    let folder = Path::new(required(at, text, "a folder, such as /var/log")?);
    if !folder.is_absolute() || folder.components().any(|part| part == Component::ParentDir) {
        at.error(format_args!("{text:?} is not valid: write a folder's whole path, from / and without .."));
    } else if text.contains('*') {
        at.warn("this is a folder's name, and not a pattern; all that is under a folder is included");
    }
    Some(folder.to_owned())
}

fn section(text: &str, at: &At) -> Option<String> {
    let name = required(at, text, "a section of this file, such as terminator")?;
    if FIXED_SECTIONS.contains(&name) {
        at.warn(format_args!("this is ignored, since no order can set {name}; remove it"));
    } else if name.contains(['.', '*']) {
        at.warn("this is ignored, since only whole sections can be named; write one such as terminator");
    }
    Some(name.to_owned())
}
