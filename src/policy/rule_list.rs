//! What every kind of rule shares: compiled patterns that are compared and shown by their source text.

use std::fmt;
use std::sync::Arc;

/// Clones share their memory.
#[derive(Clone)]
pub struct RuleList<Rule> {
    patterns: Arc<[String]>,
    rules: Arc<[Rule]>,
}

impl<Rule> RuleList<Rule> {
    /// Fails at the first pattern that does not compile, and quotes it.
    pub fn strict(patterns: &[impl AsRef<str>], compile: fn(&str) -> Result<Rule, String>) -> Result<Self, String> {
        let patterns = trimmed(patterns);
        let rules = patterns
            .iter()
            .map(|pattern| compile(pattern).map_err(|cause| format!("{pattern:?} is not valid: {cause}")))
            .collect::<Result<_, _>>()?;
        Ok(Self { patterns, rules })
    }

    /// A pattern that does not compile stays in the list and matches nothing.
    pub fn lenient(patterns: &[impl AsRef<str>], compile: fn(&str) -> Result<Rule, String>) -> Self {
        let patterns = trimmed(patterns);
        Self { rules: patterns.iter().filter_map(|pattern| compile(pattern).ok()).collect(), patterns }
    }

    pub fn patterns(&self) -> &[String] {
        &self.patterns
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Rule> {
        self.rules.iter()
    }
}

fn trimmed(patterns: &[impl AsRef<str>]) -> Arc<[String]> {
    patterns.iter().map(|pattern| pattern.as_ref().trim_ascii().to_owned()).collect()
}

impl<Rule> Default for RuleList<Rule> {
    fn default() -> Self {
        Self { patterns: Arc::default(), rules: Arc::default() }
    }
}

impl<Rule> PartialEq for RuleList<Rule> {
    fn eq(&self, other: &Self) -> bool {
        self.patterns == other.patterns
    }
}

impl<Rule> fmt::Debug for RuleList<Rule> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.patterns.fmt(f)
    }
}
