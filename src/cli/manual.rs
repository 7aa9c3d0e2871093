//! `completions` and `manual`, which are made from the command line's own definition.

use std::path::{Path, PathBuf};

use clap::{ArgMatches, Command};
use clap_complete::Shell;
use clap_mangen::Man;

use super::output::print;

const NAME: &str = env!("CARGO_PKG_NAME");
/// With a hyphen in the name, the script for bash completes no command's options. Only its `complete` lines need ours.
const PLAIN_NAME: &str = "proxy_sidecar";

/// What the command line's definition cannot say, for the end of the main page.
const MORE: &str = include_str!("manual.roff");

pub fn completions(mut command: Command, given: &ArgMatches) -> Result<(), String> {
    let shell = *given.get_one::<Shell>("SHELL").ok_or("name a shell")?;
    let name = if shell == Shell::Bash { PLAIN_NAME } else { NAME };
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, name, &mut script);
    let script = String::from_utf8_lossy(&script).replace(&format!("default {PLAIN_NAME}"), &format!("default {NAME}"));
    print(script.trim_end())
}

/// Writes a page for the program, and one for each of its commands.
pub fn write_pages(command: Command, given: &ArgMatches) -> Result<(), String> {
    let folder = given.get_one::<PathBuf>("FOLDER").ok_or("name a folder")?;
    let mut command = command.disable_help_subcommand(true);
    command.build();
    write_page(&command, MORE, folder)
}

fn write_page(command: &Command, more: &str, folder: &Path) -> Result<(), String> {
    // The header has no date, and an empty one has to be quoted to keep its place.
    let page = Man::new(command.clone()).date("\"\"").source(format!("{NAME} {}", env!("CARGO_PKG_VERSION")));
    let path = folder.join(page.get_filename());
    let mut text = Vec::new();
    let written = page.render(&mut text).and_then(|()| std::fs::write(&path, [&text, more.as_bytes()].concat()));
    written.map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    for inner in command.get_subcommands().filter(|inner| !inner.is_hide_set()) {
        write_page(inner, ".SH \"SEE ALSO\"\n.BR proxy\\-sidecar (1)\n", folder)?;
    }
    Ok(())
}
