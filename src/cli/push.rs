//! `node.configure`: sections that an order lays over the file.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value};
use tokio::time::{sleep, timeout};

use super::source::{Source, checked};
use crate::config::{Config, Overlay, Severity};
use crate::fleet::replace_file;
use crate::link::Link;

/// How long the link has to come back.
pub const TRIAL_TIME: Duration = Duration::from_secs(30);
/// A gateway has ended the sessions that it no longer admits long before this.
const SETTLING_TIME: Duration = Duration::from_secs(1);
const LOOK_AGAIN: Duration = Duration::from_millis(100);

/// All that has been pushed, with the newest sections. It is not stored yet.
pub struct Push {
    overlay: Overlay,
    state_dir: PathBuf,
    /// The newest sections have brought these about, such as by a key that is not known.
    pub warnings: Vec<String>,
}

impl Push {
    /// Returns it with the configuration that it makes. It blocks.
    pub fn load(source: &Source, current: &Config, sections: Map<String, Value>) -> Result<(Self, Config), String> {
        let state_dir = current.executor.as_ref().ok_or("the executor has been turned off")?.state_dir.clone();
        let unusable = |cause| format!("{}: {cause}; remove it", Overlay::path(&state_dir).display());
        let names: Vec<_> = sections.keys().cloned().collect();
        let overlay = Overlay::read(&state_dir).map_err(unusable)?.with(sections)?;
        let loaded = source.load_with(&overlay);
        let warnings = loaded.problems.iter().filter(|problem| {
            problem.severity == Severity::Warning && names.iter().any(|name| problem.key.starts_with(name))
        });
        let warnings = warnings.map(ToString::to_string).collect();
        Ok((Self { overlay, state_dir, warnings }, checked(loaded)?))
    }

    /// From now on, every start and reload has it. It blocks.
    pub fn store(&self) -> Result<(), String> {
        Ok(replace_file(&Overlay::path(&self.state_dir), &self.overlay.to_stored())?)
    }
}

/// Waits until the session of this moment has given way to another. Unless the link `starts_over`, it may also stay.
pub fn link_returns(link: Arc<Link>, starts_over: bool) -> impl Future<Output = Result<(), String>> {
    let old = link.session();
    async move {
        let ended = async {
            while link.session().zip(old.as_ref()).is_some_and(|(current, old)| Arc::ptr_eq(&current, old)) {
                sleep(LOOK_AGAIN).await;
            }
        };
        // Running work keeps the old one for a while, and that time is not held against the new one.
        let _ = timeout(if starts_over { Duration::MAX } else { SETTLING_TIME }, ended).await;
        let returned = async {
            while link.session().is_none() {
                sleep(LOOK_AGAIN).await;
            }
        };
        let late = |_| format!("the link has not come back within {} s", TRIAL_TIME.as_secs());
        timeout(TRIAL_TIME, returned).await.map_err(late)
    }
}
