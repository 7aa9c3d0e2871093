//! Commands, signals and the supervised child.

mod administer;
mod args;
mod check;
mod child;
mod connect;
mod demo;
mod explain;
mod join;
mod login;
mod manual;
mod nodes;
mod options;
mod orders;
mod output;
mod places;
mod portal;
mod probe;
mod process;
mod push;
mod reload;
mod rotate;
mod run;
mod source;
mod watch;
mod way_in;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::ArgMatches;

use self::source::{Source, checked, environment};
use crate::config::{self, Config, Purpose};
use crate::net::HostPort;
use crate::observe::printable;

/// Runs the command line `args`, whose first item is the program's name, and returns its exit code.
///
/// Output that nobody reads any more does not change that code.
pub fn main(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    let matches = match args::command().try_get_matches_from(args::normalise(args)) {
        Ok(matches) => matches,
        Err(error) => {
            let _ = error.print();
            if let Some(meant) = args::command_like(&error) {
                output::remark(&format!("Did you mean `proxy-sidecar {meant}`?"));
            }
            return ExitCode::from(if error.use_stderr() { 2 } else { 0 });
        }
    };
    let switch = |name| matches.get_one(name) == Some(&true);
    if switch("version") {
        let _ = writeln!(io::stdout(), "proxy-sidecar {}", env!("CARGO_PKG_VERSION"));
        return ExitCode::SUCCESS;
    }
    let path = matches.get_one::<PathBuf>("config").cloned().map_or_else(places::find_file, Ok);
    let path = if switch("dev") { path.or_else(|_| Ok(places::file_in_a_checkout())) } else { path };
    let outcome = match (matches.subcommand(), path) {
        (Some(("demo", given)), _) => demo::run(given.get_one("backend")),
        (Some(("join", given)), _) => join::run(given),
        (Some(("login", given)), _) => login::run(text(given, "URL"), given.get_flag("print")),
        (Some(("connect", given)), _) if given.contains_id("portal") => {
            connect::through_portal(text(given, "portal"), text(given, "TOPIC"))
        }
        (Some(("completions", given)), _) => manual::completions(args::without_child(), given),
        (Some(("manual", given)), _) => manual::write_pages(args::command(), given),
        (_, Err(reason)) => Err(reason),
        (None, Ok(path)) => {
            let child = matches.get_many("CMD").into_iter().flatten().cloned().collect();
            let source = Source { path, dev: switch("dev") };
            return run::run(run::Options { source, watch: switch("watch"), child });
        }
        (Some((command @ ("exec" | "call" | "copy" | "job"), given)), Ok(path)) => {
            return orders::run(command, given, &path);
        }
        (Some(("check", _)), Ok(path)) => return check::run(&path),
        (Some(("explain", given)), Ok(path)) => {
            return explain::run(&path, text(given, "METHOD"), text(given, "PATH"), text(given, "backend-name"));
        }
        (Some((command, given)), Ok(path)) => run_with_file(command, given, &path),
    };
    let Err(reason) = outcome else { return ExitCode::SUCCESS };
    // The reason may quote a peer.
    let _ = writeln!(io::stderr(), "proxy-sidecar: {}", printable(&reason));
    ExitCode::FAILURE
}

fn run_with_file(command: &str, given: &ArgMatches, path: &Path) -> Result<(), String> {
    match command {
        "status" | "ready" => {
            let admin = admin_listen(path)?;
            let ask = async {
                if command == "status" {
                    probe::status(admin.as_ref()).await
                } else {
                    probe::ready(admin.as_ref()).await
                }
            };
            process::block_on(1, ask)?
        }
        "connect" => {
            connect::run(way_in::load(path)?, text(given, "TOPIC"), text(given, "HINT"), text(given, "backend-name"))
        }
        "nodes" => nodes::run(for_the_directory(path)?, &way_in::selection(given)?, given.get_flag("json")),
        "token" => administer::token(for_the_directory(path)?, given),
        "tag" => administer::tag(for_the_directory(path)?, given),
        "revoke" => administer::revoke(for_the_directory(path)?, given),
        "rotate" => rotate::run(&way_in::load(path)?),
        _ => Err(format!("there is no command {command}")),
    }
}

/// A file with errors will do if it names the port, since a process that refused to reload it is still there.
fn admin_listen(path: &Path) -> Result<Option<HostPort>, String> {
    let loaded = config::load(path, &environment, Purpose::Run);
    if loaded.admin_listen.is_some() || loaded.config.is_some() || way_in::load(path).is_ok() {
        return Ok(loaded.admin_listen);
    }
    checked(loaded).map(|config| config.admin_listen).map_err(|problems| format!("{}: {problems}", path.display()))
}

/// The file of a gateway that enrolls, or else one that says how to reach a gateway.
fn for_the_directory(path: &Path) -> Result<Config, String> {
    let running = config::load(path, &environment, Purpose::Run).into_config();
    running.filter(|config| config.own_enrollment().is_some()).map_or_else(|| way_in::load(path), Ok)
}

/// Empty if it was not given.
fn text<'a>(given: &'a ArgMatches, name: &str) -> &'a str {
    given.get_one::<String>(name).map_or("", String::as_str)
}
