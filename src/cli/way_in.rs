//! A command's way to the gateway, and to the nodes that `--on` names.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use clap::ArgMatches;

use super::process;
use super::source::{checked, environment};
use crate::app::{App, Mode, Surfaces};
use crate::config::{self, Config, Gateway, Logging, Purpose};
use crate::fleet::{Directory, NodeStatus, fleet_digest};
use crate::net::HostPort;
use crate::observe::Logs;
use crate::policy::{Selection, Ways};

/// Long enough for one attempt at a gateway that does not answer.
const LINK_PATIENCE: Duration = Duration::from_secs(11);
const MAX_FILE_BYTES: u64 = 4 << 20;

/// A link that only calls out, beside any sidecar that holds the same identity.
pub struct WayIn {
    app: App,
}

/// A node that a command is meant for.
#[derive(Debug, Clone)]
pub struct Target {
    pub identity: String,
    /// `None` if the directory was not asked, or does not show it.
    pub status: Option<NodeStatus>,
}

/// Reads a file that need say no more than how to reach the gateway.
pub fn load(path: &Path) -> Result<Config, String> {
    checked(config::load(path, &environment, Purpose::Connect))
        .map_err(|problems| format!("{}: {problems}", path.display()))
}

/// What the `--on` options of a command select. `@FILE` has one selector a line.
pub fn selection(given: &ArgMatches) -> Result<Selection, String> {
    let mut selectors = Vec::new();
    for argument in given.get_many::<String>("on").into_iter().flatten() {
        match argument.strip_prefix('@') {
            Some(path) => selectors.extend(read_selectors(path)?),
            None => selectors.push(argument.clone()),
        }
    }
    Selection::parse(selectors)
}

fn read_selectors(path: &str) -> Result<Vec<String>, String> {
    let mut text = String::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_string(&mut text));
    if read.map_err(|error| format!("cannot read the selectors in {path}: {error}"))? as u64 > MAX_FILE_BYTES {
        return Err(format!("{path} is larger than {} MiB; check that it is the right file", MAX_FILE_BYTES >> 20));
    }
    let mut selectors = Vec::new();
    for (line, number) in text.trim_start_matches('\u{feff}').lines().map(str::trim_ascii).zip(1..) {
        if !line.is_empty() && !line.starts_with('#') {
            Selection::parse([line]).map_err(|problem| format!("{path}, line {number}: {problem}"))?;
            selectors.push(line.to_owned());
        }
    }
    // No selector at all would mean every node.
    if selectors.is_empty() {
        return Err(format!("{path} holds no selector, so no node matches"));
    }
    Ok(selectors)
}

/// Connects for one question to the directory.
pub fn ask<T>(config: Config, question: impl AsyncFnOnce(&Directory) -> Result<T, String>) -> Result<T, String> {
    process::block_on(1, async {
        let way_in = WayIn::open(config).await?;
        let answer = question(&way_in.surfaces().context.directory).await;
        way_in.close().await;
        answer
    })?
}

impl WayIn {
    /// Returns once the gateway has accepted the session.
    pub async fn open(config: Config) -> Result<Self, String> {
        // Standard error is the user's terminal, where the one line that we end with says all there is to say.
        let level =
            if config.logging.level == tracing::Level::DEBUG { tracing::Level::DEBUG } else { tracing::Level::ERROR };
        Logs::init(Logging { level, ..config.logging });
        let mut app = App::start(only_the_link(config)?, Mode::Guest)?;
        let link = app.surfaces.context.link.clone();
        let outcome = tokio::select! {
            session = link.up_within(LINK_PATIENCE) => session.map_err(|failure| failure.to_string()),
            reason = app.failed() => Err(reason),
        };
        match outcome {
            Ok(_) => Ok(Self { app }),
            Err(reason) => {
                app.stop().await;
                Err(reason)
            }
        }
    }

    pub fn surfaces(&self) -> &Arc<Surfaces> {
        &self.app.surfaces
    }

    /// The digest of the enrollment CA, if we are enrolled.
    pub fn fleet(&self) -> Result<Option<String>, String> {
        fleet_digest(&self.app.config())
    }

    /// The nodes of a selection, in order of identity. Each exact identity is among them, known or not.
    ///
    /// The directory is asked only for patterns, or if `wants_status` and the gateway has one.
    pub async fn targets(&self, selection: &Selection, wants_status: bool) -> Result<Vec<Target>, String> {
        let context = &self.surfaces().context;
        let has_directory = context.link.session().is_some_and(|session| session.has_directory);
        let mut listed = Vec::new();
        if !selection.patterns().is_empty() || (wants_status && has_directory) {
            listed = context.directory.select(selection).await?.nodes;
        }
        let is_listed = |identity: &String| listed.binary_search_by(|node| node.identity.cmp(identity)).is_ok();
        let unlisted = selection.identities().iter().filter(|identity| !is_listed(identity));
        let mut targets: Vec<_> =
            unlisted.map(|identity| Target { identity: identity.clone(), status: None }).collect();
        targets.extend(listed.into_iter().map(|node| Target { identity: node.identity.clone(), status: Some(node) }));
        targets.sort_by(|one, other| one.identity.cmp(&other.identity));
        Ok(targets)
    }

    /// Waits until the link has been given up, and says why.
    pub async fn failed(&mut self) -> String {
        self.app.failed().await
    }

    /// Lets the last frames out.
    pub async fn close(self) {
        self.app.stop().await;
    }
}

/// The file's listeners and audit log belong to the sidecar that runs beside us.
fn only_the_link(config: Config) -> Result<Config, String> {
    let embedded = config.embedded_gateway.as_ref();
    let is_open = embedded.is_some_and(|own| own.tls.is_none() && own.enrollment.is_none() && own.api_keys.is_empty());
    let own = embedded.and_then(|own| own.listen.clone()).filter(|_| is_open).map(|listen: HostPort| Gateway {
        ways: Ways::directly(listen),
        tls: None,
        credential: None,
        enrollment: None,
    });
    let missing = "gateway.address is needed: the embedded gateway of another process can be reached without it only \
                   through an embedded_gateway.listen that asks for no credential";
    let gateway = Some(config.gateway.clone().or(own).ok_or(missing)?);
    Ok(Config {
        gateway,
        terminator: None,
        executor: None,
        initiator: None,
        relay: None,
        portal: None,
        embedded_gateway: None,
        admin_listen: None,
        audit_path: None,
        ..config
    })
}
