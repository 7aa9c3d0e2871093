//! The `executor` section as it is written. As in `raw`, the comments are the schema's descriptions.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::units::{Size, Time};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Executor {
    /// Default: false.
    pub enabled: bool,
    /// The folder for the jobs, their output and what has been pushed. Required.
    pub state_dir: String,
    /// A file of principals and their SSH keys, in OpenSSH's format. It is read at each order. Required.
    pub allowed_signers_file: String,
    /// The most jobs at once. Default: 16.
    pub max_running: Option<i64>,
    /// How long a job is kept after its end. Default: 7d.
    pub retention_ms: Time,
    /// The most output to keep of jobs that have ended. Default: 4GiB. It may be unlimited.
    pub retention_bytes: Size,
    /// MCP servers by name. A tool is called as name.tool.
    pub mcp_servers: BTreeMap<String, McpServer>,
    /// The first that has the signer and admits an order takes it. Any other order is refused.
    pub contexts: Vec<JobContext>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct McpServer {
    /// A program and its arguments. It speaks MCP on standard input and output. Required.
    pub command: Vec<String>,
    /// Variables for the server, which gets none of the sidecar's.
    pub env: BTreeMap<String, String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct JobContext {
    /// Unique. Required.
    pub name: String,
    /// Patterns for the principals that it is for. Required.
    pub signers: Vec<String>,
    /// Argument lists, with one pattern for each argument. A last ** admits any further ones.
    pub commands: Vec<Vec<String>>,
    /// Allow a terminal, with a shell or with one of the commands. Default: false.
    pub terminal: bool,
    /// Folders whose files may be copied from the node.
    pub read: Vec<String>,
    /// Folders into which files may be copied.
    pub write: Vec<String>,
    /// Patterns for MCP tools, and for node.configure, node.drain and node.rotate.
    pub tools: Vec<String>,
    /// The sections that node.configure may set.
    pub configure: Vec<String>,
    /// The user for programs, MCP servers and files. Default: the sidecar's own.
    pub user: String,
    /// How long a job may run. An order can only shorten it. Default: 1h. It may be unlimited.
    pub timeout_ms: Time,
    /// A job that writes more than this fails. Default: 1GiB. It may be unlimited.
    pub max_output_bytes: Size,
}
