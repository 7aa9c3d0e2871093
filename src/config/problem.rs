//! What is wrong with a configuration, and where.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;

/// How many errors are listed, and how many warnings. The rest are counted.
const MAX_LISTED: usize = 500;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Problem {
    pub severity: Severity,
    /// Such as `terminator.backends[0].url`. Empty for the file as a whole.
    pub key: String,
    /// For a missing key, the line of its section.
    pub line: Option<usize>,
    /// The cause and the remedy. It never holds a secret.
    pub message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if !self.key.is_empty() {
            write!(f, "{}: ", self.key)?;
        }
        f.write_str(&self.message)
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Origin {
    Line(usize),
    Variable(&'static str),
}

/// Where each key that is written got its value.
#[derive(Debug, Default)]
pub(super) struct Origins(HashMap<String, Origin>);

impl Origins {
    pub fn locate(&self, severity: Severity, key: String, message: String) -> Problem {
        let origin = with_ancestors(&key).find_map(|key| self.0.get(key));
        let (line, message) = match origin {
            Some(Origin::Line(line)) => (Some(*line), message),
            Some(Origin::Variable(name)) => (None, format!("{message} (set by {name})")),
            None => (None, message),
        };
        Problem { severity, key, line, message }
    }
}

fn with_ancestors(key: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(key), |key| (!key.is_empty()).then(|| &key[..key.rfind(['.', '[']).unwrap_or(0)]))
}

/// Gathers problems while a configuration is read.
#[derive(Default)]
pub(super) struct Report {
    problems: RefCell<Vec<Problem>>,
    /// By severity, listed or not.
    counts: [Cell<usize>; 2],
    origins: RefCell<Origins>,
    muted: RefCell<HashSet<String>>,
    secret_variables: RefCell<BTreeSet<String>>,
}

impl Report {
    pub fn root(&self) -> At<'_> {
        At { report: self, key: String::new() }
    }

    /// The problems come in the order of the file.
    pub fn finish(self) -> (Vec<Problem>, Origins) {
        let mut problems = self.problems.into_inner();
        problems.sort_by_key(|problem| problem.line.unwrap_or(usize::MAX));
        for severity in [Severity::Error, Severity::Warning] {
            let unlisted = self.counts[severity as usize].get().saturating_sub(MAX_LISTED);
            if unlisted > 0 {
                let message = format!("{unlisted} more are not listed; mend those above first");
                problems.push(Problem { severity, key: String::new(), line: None, message });
            }
        }
        (problems, self.origins.into_inner())
    }
}

/// One key, about which problems can be reported.
pub(super) struct At<'r> {
    report: &'r Report,
    key: String,
}

impl At<'_> {
    pub fn key(&self, name: &str) -> Self {
        let key = if self.key.is_empty() { name.to_owned() } else { format!("{}.{name}", self.key) };
        Self { report: self.report, key }
    }

    pub fn item(&self, index: usize) -> Self {
        Self { report: self.report, key: format!("{}[{index}]", self.key) }
    }

    pub fn name(&self) -> &str {
        &self.key
    }

    pub fn set_origin(&self, origin: Origin) {
        self.report.origins.borrow_mut().0.insert(self.key.clone(), origin);
    }

    /// For a value that takes the place of a whole list, whose items then have no lines.
    pub fn replace_origin(&self, origin: Origin) {
        let items = format!("{}[", self.key);
        self.report.origins.borrow_mut().0.retain(|key, _| !key.starts_with(&items));
        self.set_origin(origin);
    }

    pub fn is_written(&self) -> bool {
        self.report.origins.borrow().0.contains_key(&self.key)
    }

    pub fn note_secret_variable(&self, name: &str) {
        self.report.secret_variables.borrow_mut().insert(name.to_owned());
    }

    /// Those of the whole file.
    pub fn secret_variables(&self) -> Vec<String> {
        self.report.secret_variables.borrow().iter().cloned().collect()
    }

    /// After an error that lost this key's value, more about it or its parts would only mislead.
    pub fn mute(&self) {
        self.report.muted.borrow_mut().insert(self.key.clone());
    }

    pub fn error(&self, message: impl fmt::Display) {
        self.add(Severity::Error, message);
    }

    pub fn warn(&self, message: impl fmt::Display) {
        self.add(Severity::Warning, message);
    }

    /// The value, or `None` once its error is reported.
    pub fn accept<T>(&self, result: Result<T, impl fmt::Display>) -> Option<T> {
        result.map_err(|error| self.error(error)).ok()
    }

    fn add(&self, severity: Severity, message: impl fmt::Display) {
        if with_ancestors(&self.key).any(|key| self.report.muted.borrow().contains(key)) {
            return;
        }
        let count = &self.report.counts[severity as usize];
        count.set(count.get() + 1);
        if count.get() <= MAX_LISTED {
            let problem = self.report.origins.borrow().locate(severity, self.key.clone(), message.to_string());
            self.report.problems.borrow_mut().push(problem);
        }
    }
}
