//! `join`: from a token to an enrolled host with a first file.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use clap::ArgMatches;

use super::output::{print, remark};
use super::source::{checked, environment};
use super::{places, process};
use crate::config::{self, Purpose};
use crate::fleet::Node;

const PATIENCE: Duration = Duration::from_secs(40);
const MAX_TOKEN_BYTES: u64 = 64 << 10;

const EXAMPLE: &str = "
# To offer something of this host to others, fill this in, and start or reload the sidecar.
# terminator:
#   enabled: true
#   backends:
#     - {name: ssh, kind: tcp, url: 'localhost:22', allow_callers: ['sv::ops::*']}

# For `proxy-sidecar status`, metrics and the status page.
# admin: {listen: '127.0.0.1:9901'}
";

/// All that can fail without the gateway does so first, so that a slip costs no token.
pub fn run(given: &ArgMatches) -> Result<(), String> {
    let named = |option| given.get_one::<PathBuf>(option).cloned();
    let path = named("config").map_or_else(places::new_file, Ok)?;
    let state_dir = named("state-dir").map_or_else(places::new_state_dir, Ok)?;
    let state_dir = path::absolute(&state_dir).map_err(|error| format!("--state-dir: {error}"))?;
    if path.symlink_metadata().is_ok() {
        return Err(never_replaced(&path));
    }
    let labels = labels(given.get_many::<String>("label").into_iter().flatten())?;
    let text = first_file(&state_dir, &labels, given.get_one("specifier"))?;
    let node = Node::for_a_command(&checked(config::parse(&text, &environment, Purpose::Connect))?)?;
    let token = token(given.get_one::<String>("TOKEN").map_or("", String::as_str))?;
    let draft = Draft::write(&path, &text).map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    let labels = labels.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
    let late = |_| format!("the gateway did not answer in {} s; run this again", PATIENCE.as_secs());
    let identity = process::block_on(1, async { tokio::time::timeout(PATIENCE, node.join(&token, labels)).await })?
        .map_err(late)??;
    draft.put_in_place(&path).map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => never_replaced(&path),
        _ => format!("{identity} is enrolled, but {} cannot be written: {error}; run this again", path.display()),
    })?;
    print(&format!(
        "Joined as {identity}. Its file is {}, and its key is in {}.",
        path.display(),
        state_dir.display()
    ))?;
    remark(&next_step(&path));
    Ok(())
}

fn never_replaced(path: &Path) -> String {
    format!(
        "{} exists already, and join never replaces a file; to enroll that node again, start it or run `nodes` with the \
         token in AETHER_ENROLLMENT_TOKEN",
        path.display()
    )
}

fn next_step(path: &Path) -> String {
    if places::find_file().as_deref() != Ok(path) {
        format!("Commands do not find that file from here by themselves, so add --config {}", path.display())
    } else if path == Path::new(places::SYSTEM_FILE) {
        "To keep it online: systemctl enable --now proxy-sidecar".to_owned()
    } else {
        "`proxy-sidecar nodes` lists the fleet, and `proxy-sidecar` runs this node.".to_owned()
    }
}

/// A token on standard input stays out of the list of processes.
fn token(argument: &str) -> Result<String, String> {
    if argument != "-" {
        return Ok(argument.to_owned());
    }
    io::read_to_string(io::stdin().take(MAX_TOKEN_BYTES)).map_err(|error| format!("cannot read the token: {error}"))
}

fn labels<'a>(words: impl Iterator<Item = &'a String>) -> Result<BTreeMap<&'a str, &'a str>, String> {
    let mut labels = BTreeMap::new();
    for word in words {
        let invalid = |cause| format!("the label {word:.300?} is not valid: {cause}");
        let (name, value) = word.split_once('=').ok_or_else(|| invalid("write name=value"))?;
        if name.is_empty() || name.contains(|letter: char| letter.is_whitespace() || ",!".contains(letter)) {
            return Err(invalid("no selector could name it; write a name without blanks, commas or !"));
        }
        if labels.insert(name, value).is_some_and(|old| old != value) {
            return Err(invalid("its name is given twice; keep one"));
        }
    }
    Ok(labels)
}

fn first_file(state_dir: &Path, labels: &BTreeMap<&str, &str>, specifier: Option<&String>) -> Result<String, String> {
    let state_dir = state_dir.to_str().ok_or_else(|| format!("{} is not UTF-8", state_dir.display()))?;
    let mut text = String::from("# Written by `proxy-sidecar join`. After a change, run `proxy-sidecar check`.\n");
    text += &format!("gateway:\n  enrollment:\n    state_dir: {}\n", quoted(state_dir)?);
    if !labels.is_empty() {
        text += "    labels:\n";
    }
    for (name, value) in labels {
        text += &format!("      {}: {}\n", quoted(name)?, quoted(value)?);
    }
    if let Some(specifier) = specifier {
        text += &format!("service:\n  specifier: {}\n", quoted(specifier)?);
    }
    Ok(text + EXAMPLE)
}

/// A JSON string is a YAML string too.
fn quoted(text: &str) -> Result<String, String> {
    if text.contains(char::is_control) || text.contains("${") {
        return Err(format!("{text:.300?} cannot go into the file: it has a control character, or ${{"));
    }
    Ok(serde_json::Value::from(text).to_string())
}

/// The file's content beside its place. It is removed when it is dropped.
struct Draft(PathBuf);

impl Draft {
    fn write(path: &Path, text: &str) -> io::Result<Self> {
        if let Some(folder) = path.parent() {
            DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
        }
        let draft = path.with_added_extension(format!("{:016x}.tmp", fastrand::u64(..)));
        let mut file = File::create_new(&draft)?;
        let draft = Self(draft);
        // It holds no secret, and the service's user must read it whatever root's umask is.
        file.set_permissions(Permissions::from_mode(0o644))?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        Ok(draft)
    }

    /// Unlike a rename, a link fails if the place has been taken meanwhile.
    fn put_in_place(self, path: &Path) -> io::Result<()> {
        fs::hard_link(&self.0, path)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
