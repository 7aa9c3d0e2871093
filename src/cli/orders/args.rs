//! The command line of `exec`, `call`, `copy` and `job`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, Command, value_parser};

use crate::cli::options::{on, operand, option};
use crate::orders::check_id;
use crate::policy::Batch;

fn flag(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).action(ArgAction::SetTrue).help(help)
}

fn id(text: &str) -> Result<String, String> {
    check_id(text).map(|()| text.to_owned())
}

fn time_limit(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(limit) if limit.as_millis() == 0 => Err("it must be at least 1ms".into()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

/// A command that signs orders.
fn signing(name: &'static str, about: &'static str) -> Command {
    let key = option("key", "FILE", "The SSH key to sign with [default: the agent's, then ~/.ssh/id_ed25519]");
    Command::new(name).about(about).args([
        on().required(true),
        key.value_parser(value_parser!(PathBuf)),
        flag("json", "Print a line of JSON for each node or job"),
    ])
}

/// A command that starts jobs.
fn starting(name: &'static str, about: &'static str) -> Command {
    signing(name, about).args([
        option("batch", "N[%]", "Nodes at a time, in order of identity [default: 256]")
            .value_parser(value_parser!(Batch)),
        option("max-failures", "N", "Skip the rest once more than N nodes have not succeeded")
            .value_parser(value_parser!(usize)),
        flag("any", "Use only one of the nodes: the least loaded that takes the job"),
        option("id", "ID", "The job's id. A node that has it already runs nothing, and answers again").value_parser(id),
        option("timeout", "DURATION", "End the job after this long, if its context allows longer")
            .value_parser(time_limit),
        flag("detach", "Return once the job has started"),
        flag("dry-run", "List the nodes, and send nothing"),
    ])
}

pub fn commands() -> [Command; 4] {
    let of_job = |name, about| signing(name, about).arg(operand("ID", "The job's id").value_parser(id));
    let program = Arg::new("PROGRAM").help("The program and its arguments. No shell reads them");
    [
        starting("exec", "Run a program on nodes").args([
            flag("tty", "Run it on a terminal, on one node. With no program, a shell")
                .conflicts_with_all(["detach", "json"]),
            flag("stdin", "Pass standard input to it").conflicts_with("detach"),
            Arg::new("STRAY").hide(true).value_parser(|_: &str| Err::<String, _>("put -- before the program")),
            program.num_args(1..).last(true).required_unless_present("tty"),
        ]),
        starting("call", "Call an MCP tool or a node. tool on nodes").args([
            operand("TOOL", "server.tool, node.configure, node.drain or node.rotate"),
            Arg::new("ARGS").help("The tool's arguments, as JSON, YAML or @FILE"),
        ]),
        starting("copy", "Copy a file to nodes, or from them").args([
            operand("SOURCE", "A local file, or :PATH on the nodes").value_parser(value_parser!(PathBuf)),
            operand("DESTINATION", "The other of the two. From several nodes, a folder")
                .value_parser(value_parser!(PathBuf)),
        ]),
        Command::new("job").about("Look after the jobs on nodes").subcommand_required(true).subcommands([
            signing("list", "List the jobs that the signer may see"),
            of_job("attach", "Show a job's output from its start, and wait for its end")
                .arg(flag("tty", "Type into the job's terminal, if it is your own").conflicts_with("json")),
            of_job("pause", "Suspend a job's processes"),
            of_job("resume", "Let a paused job go on"),
            of_job("stop", "End a job with SIGTERM, and with SIGKILL after 5 s"),
        ]),
    ]
}
