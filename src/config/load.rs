//! Runs the steps from a path to a snapshot.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::LazyLock;

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde::Deserialize;

use super::conform::conform;
use super::environment::{self, Env};
use super::model::{Config, Logging, Purpose};
use super::nesting::Excess;
use super::overlay::Overlay;
use super::problem::{At, Origin, Origins, Problem, Report, Severity};
use super::tree::Fault;
use super::{encoding, raw, resolve, tree};
use crate::net::HostPort;

const MAX_FILE: usize = 4 << 20;

const DEV_DEFAULTS: &str = "
gateway: {address: 'localhost:50051', insecure: true}
service: {workspace: _sandbox, implementation: proxy-sidecar, specifier: instance-1}
terminator:
  enabled: true
  backends:
    - {name: default, url: 'http://localhost:61001', allow_methods: [GET, POST, PUT, DELETE]}
";

#[derive(Debug)]
pub struct Loaded {
    /// `None` if any problem is an error.
    pub config: Option<Config>,
    pub problems: Vec<Problem>,
    /// Even from a file with errors, since a process that refused to reload it is still there to be asked.
    pub admin_listen: Option<HostPort>,
    logging: Logging,
    origins: Origins,
}

impl Loaded {
    /// As much as could be read, even from a file with errors, so that those are logged in the right format.
    pub fn logging(&self) -> Logging {
        self.logging
    }

    /// A warning about a key, with its line.
    pub fn warning(&self, key: String, message: String) -> Problem {
        self.origins.locate(Severity::Warning, key, message)
    }

    /// Frees all the rest.
    pub fn into_config(self) -> Option<Config> {
        self.config
    }
}

/// The file, with what has been pushed to its executor. If the two no longer fit, the file alone, with a warning.
pub fn load(path: &Path, env: Env, purpose: Purpose) -> Loaded {
    let mut own = load_with(path, env, purpose, &Overlay::default());
    let executor = own.config.as_ref().and_then(|config| config.executor.clone());
    let Some(executor) = executor.filter(|_| purpose == Purpose::Run) else { return own };
    let cause = match Overlay::read(&executor.state_dir) {
        Ok(overlay) if overlay.is_empty() => return own,
        Ok(overlay) => {
            let mut both = load_with(path, env, purpose, &overlay);
            for problem in both.problems.iter_mut().filter(|problem| !own.problems.contains(problem)) {
                problem.message.push_str(" (pushed by node.configure)");
            }
            match both.problems.iter().find(|problem| problem.severity == Severity::Error) {
                Some(problem) => format!("it does not fit this file: {problem}"),
                None => return both,
            }
        }
        Err(cause) => cause,
    };
    let pushed = Overlay::path(&executor.state_dir);
    let message = format!("the pushed configuration in {} is left out, since {cause}", pushed.display());
    own.problems.push(own.warning("executor.state_dir".into(), message));
    own
}

/// Opens the path afresh, so that a swapped symbolic link is followed.
pub fn load_with(path: &Path, env: Env, purpose: Purpose, overlay: &Overlay) -> Loaded {
    match read(path) {
        Ok(text) => finish(env, purpose, |root| deserialize(&text, overlay, env, root)),
        Err(cause) => finish(env, purpose, |root| {
            root.error(format_args!("cannot read {}: {cause}", path.display()));
            None
        }),
    }
}

pub fn parse(text: &str, env: Env, purpose: Purpose) -> Loaded {
    finish(env, purpose, |root| deserialize(text, &Overlay::default(), env, root))
}

/// What `--dev` runs when there is no file.
pub fn dev_defaults(env: Env) -> Loaded {
    parse(DEV_DEFAULTS, env, Purpose::Run)
}

/// The file's JSON Schema, for editors.
#[cfg(test)]
pub fn schema() -> String {
    format!("{:#}\n", *SCHEMA)
}

static SCHEMA: LazyLock<serde_json::Value> = LazyLock::new(|| {
    // These are the blanks of the raw types. The real defaults are in the descriptions.
    let drop_default = RecursiveTransform(|schema: &mut schemars::Schema| {
        schema.remove("default");
    });
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    settings.with_transform(drop_default).into_generator().into_root_schema_for::<raw::File>().to_value()
});

/// The file's bytes, up to one more than it may have.
pub fn read_bounded(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn read(path: &Path) -> Result<String, String> {
    let bytes = read_bounded(path).map_err(|error| format!("{error}; name a readable YAML file with --config"))?;
    if bytes.len() > MAX_FILE {
        return Err(format!("it is larger than {} MiB; check that it is the right file", MAX_FILE >> 20));
    }
    encoding::decode(&bytes)
}

/// `None` when too little could be read to check anything more.
fn deserialize(text: &str, overlay: &Overlay, env: Env, root: &At) -> Option<raw::File> {
    let mut tree = tree::parse(text).map_err(|fault| report_fault(&fault, text, root)).ok()?;
    if tree.more_documents {
        root.warn("only the first YAML document is read; remove the --- that ends it, or what follows");
    }
    if !overlay.is_empty() {
        overlay.lay_over(&mut tree.root, root);
    }
    let fitted = conform(&tree.root, &SCHEMA, env, root);
    // Each form of a large file takes megabytes, so only two are held at a time.
    drop(tree);
    match fitted {
        Some(fitted) => root.accept(raw::File::deserialize(fitted)),
        None => Some(raw::File::default()),
    }
}

fn report_fault(fault: &Fault, text: &str, root: &At) {
    match fault {
        Fault::Excess(Excess { line, cause }) => {
            root.set_origin(Origin::Line(*line));
            root.error(format_args!("this file is refused, since {cause}; check that it is the right file"));
        }
        Fault::Syntax(error) => {
            let line = error.location().map(|location| location.line());
            if let Some(line) = line {
                root.set_origin(Origin::Line(line));
            }
            let remedy = syntax_remedy(text, line.unwrap_or_default());
            root.error(format_args!("this is not valid YAML: {}; {remedy}", without_quoted_value(&error.to_string())));
        }
    }
}

/// Names the causes that an editor does not show. The parser may notice one only on the next line.
fn syntax_remedy(text: &str, line: usize) -> String {
    let mut suspects = text.lines().zip(1..).filter(|(_, number)| (line.saturating_sub(1)..=line).contains(number));
    let invisible = suspects.find_map(|(text, number)| {
        if text.split('#').next().is_some_and(encoding::has_legacy_bytes) {
            return Some(format!("line {number} is not UTF-8, so save the file as UTF-8"));
        }
        if text.trim_start_matches('\u{feff}').starts_with("```") {
            return Some(format!("line {number} is a Markdown fence, so remove it and its twin"));
        }
        let blank = text.chars().find(|&letter| letter.is_whitespace() && letter != ' ')?;
        let name = if blank == '\t' { "a tab".to_owned() } else { format!("the blank U+{:04X}", u32::from(blank)) };
        Some(format!("line {number} has {name}, so replace that with plain spaces"))
    });
    invisible.unwrap_or_else(|| "check the indentation, and quote values that start with a symbol".to_owned())
}

/// Serde quotes a value that does not fit its tag, and the value may be a secret.
fn without_quoted_value(message: &str) -> String {
    match (message.split_once(" \""), message.rsplit_once("\", expected")) {
        (Some((before, _)), Some((_, after))) => format!("{before}, expected{after}"),
        _ => message.to_owned(),
    }
}

fn finish(env: Env, purpose: Purpose, source: impl FnOnce(&At) -> Option<raw::File>) -> Loaded {
    let report = Report::default();
    let root = report.root();
    let mut file = source(&root).unwrap_or_else(|| {
        root.mute();
        raw::File::default()
    });
    environment::apply(&mut file, env, &root);
    let config = resolve::config(&file, purpose, env, &root);
    let (problems, origins) = report.finish();
    let usable = problems.iter().all(|problem| problem.severity == Severity::Warning);
    Loaded {
        logging: config.logging,
        admin_listen: config.admin_listen.clone(),
        config: usable.then_some(config),
        problems,
        origins,
    }
}
