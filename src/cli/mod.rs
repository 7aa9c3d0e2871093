//! Commands, signals and the supervised child.

mod args;
mod check;
mod child;
mod connect;
mod demo;
mod explain;
mod fleet;
mod options;
mod orders;
mod places;
mod probe;
mod process;
mod push;
mod reload;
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
use crate::config::{self, Purpose};
use crate::observe::printable;

/// Runs the command line `args`, whose first item is the program's name, and returns its exit code.
///
/// Output that nobody reads any more does not change that code.
pub fn main(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    let matches = match args::command().try_get_matches_from(args::normalise(args)) {
        Ok(matches) => matches,
        Err(error) => {
            let _ = error.print();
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
    let purpose = if matches!(command, "connect" | "rotate") { Purpose::Connect } else { Purpose::Run };
    let loaded = config::load(path, &environment, purpose);
    let admin = loaded.admin_listen.clone();
    let config = checked(loaded).map_err(|problems| format!("{}: {problems}", path.display()));
    if matches!(command, "status" | "ready") && (admin.is_some() || config.is_ok()) {
        let asks_status = command == "status";
        let ask = async {
            if asks_status { probe::status(admin.as_ref()).await } else { probe::ready(admin.as_ref()).await }
        };
        return process::block_on(1, ask)?;
    }
    let config = config?;
    match command {
        "connect" => connect::run(config, text(given, "TOPIC"), text(given, "HINT"), text(given, "backend-name")),
        "token" => fleet::token(&config, text(given, "IDENTITY"), given.get_one("ttl").copied().unwrap_or_default()),
        "nodes" => fleet::nodes(&config, given.get_flag("json")),
        "revoke" => fleet::revoke(&config, text(given, "IDENTITY")),
        "rotate" => fleet::rotate(&config),
        _ => Err(format!("there is no command {command}")),
    }
}

/// Empty if it was not given.
fn text<'a>(given: &'a ArgMatches, name: &str) -> &'a str {
    given.get_one::<String>(name).map_or("", String::as_str)
}
