//! Where commands get their configuration from.

use std::path::PathBuf;

use crate::config::{self, Config, Loaded, Overlay, Purpose, Severity};

/// The file of a running process.
#[derive(Clone)]
pub struct Source {
    pub path: PathBuf,
    /// Built-in settings stand in while the file does not exist.
    pub dev: bool,
}

impl Source {
    pub fn load(&self) -> Loaded {
        if self.dev && !self.path.exists() {
            return config::dev_defaults(&environment);
        }
        config::load(&self.path, &environment, Purpose::Run)
    }

    /// With `overlay` in place of what has been pushed so far.
    pub fn load_with(&self, overlay: &Overlay) -> Loaded {
        config::load_with(&self.path, &environment, Purpose::Run, overlay)
    }

    pub fn log_problems(&self, loaded: &Loaded) {
        let file = self.path.display();
        for problem in &loaded.problems {
            match problem.severity {
                Severity::Error => tracing::error!(%file, "{problem}"),
                Severity::Warning => tracing::warn!(%file, "{problem}"),
            }
        }
    }
}

pub fn environment(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

/// The configuration, or its errors on one line.
pub fn checked(loaded: Loaded) -> Result<Config, String> {
    const MAX_QUOTED: usize = 20;
    loaded.config.ok_or_else(|| {
        let errors: Vec<_> = loaded.problems.iter().filter(|problem| problem.severity == Severity::Error).collect();
        let quoted: Vec<_> = errors.iter().take(MAX_QUOTED).map(ToString::to_string).collect();
        quoted.join("; ") + if errors.len() > MAX_QUOTED { "; and more, which `check` lists" } else { "" }
    })
}
