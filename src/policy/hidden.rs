//! Finds backends that only a caller who names them can reach, since earlier ones take all that they would.

use std::collections::HashMap;
use std::sync::Arc;

use super::address::Protocol;
use super::backend::{Backend, BackendKind, HttpBackend, TunnelBackend};
use super::path_index::PathIndex;
use super::path_rules::PathRule;

/// How many earlier patterns with the same literal start are compared. It keeps a large file quick to load.
const MAX_COMPARED: usize = 32;

/// The place of each hidden backend, and of one that hides it.
pub fn hidden_backends(backends: &[Arc<Backend>]) -> Vec<(usize, usize)> {
    let mut paths = EarlierPaths::default();
    let mut hints: HashMap<Protocol, EarlierHints> = HashMap::new();
    let mut hidden = Vec::new();
    for (place, backend) in backends.iter().enumerate() {
        let hider = match &backend.kind {
            BackendKind::Http(http) => paths.add(place, http),
            BackendKind::Tunnel(tunnel) => {
                hints.entry(tunnel.target.protocol()).or_default().add(place, &backend.name, tunnel)
            }
        };
        hidden.extend(hider.map(|hider| (place, hider)));
    }
    hidden
}

/// The first answer, if every item has one.
fn first_if_all(hiders: impl Iterator<Item = Option<usize>>) -> Option<usize> {
    hiders.collect::<Option<Vec<_>>>()?.first().copied()
}

#[derive(Default)]
struct EarlierPaths<'c> {
    rules: Vec<(&'c PathRule, &'c HttpBackend, usize)>,
    /// Of `rules`.
    index: PathIndex,
}

impl<'c> EarlierPaths<'c> {
    /// Says which earlier backend hides this one.
    fn add(&mut self, place: usize, http: &'c HttpBackend) -> Option<usize> {
        let hider = first_if_all(http.allow_paths.rules().map(|rule| self.hider_of(rule, http)));
        for rule in http.allow_paths.rules() {
            self.index.add(rule, self.rules.len());
            self.rules.push((rule, http, place));
        }
        hider
    }

    fn hider_of(&self, rule: &PathRule, http: &HttpBackend) -> Option<usize> {
        let candidates = self.index.along(rule.literal_start()).flat_map(|entries| entries.iter().take(MAX_COMPARED));
        candidates.map(|&entry| self.rules[entry]).find_map(|(earlier, backend, place)| {
            (earlier.covers(rule) && backend.allow_methods.covers(&http.allow_methods)).then_some(place)
        })
    }
}

#[derive(Default)]
struct EarlierHints<'c> {
    by_pattern: HashMap<&'c str, usize>,
    without_patterns: Option<usize>,
}

impl<'c> EarlierHints<'c> {
    /// Says which earlier backend hides this one. One without patterns leaves it the hint that is its name.
    fn add(&mut self, place: usize, name: &str, tunnel: &'c TunnelBackend) -> Option<usize> {
        let patterns = tunnel.allow_remote_hints.patterns();
        let takes_all = self.by_pattern.get("*").copied();
        if patterns.is_empty() {
            self.without_patterns.get_or_insert(place);
            return takes_all;
        }
        let hiders = patterns.iter().map(|pattern| {
            self.by_pattern.get(pattern.as_str()).copied().or(self.without_patterns.filter(|_| pattern != name))
        });
        let hider = takes_all.or(first_if_all(hiders));
        for pattern in patterns {
            self.by_pattern.entry(pattern).or_insert(place);
        }
        hider
    }
}
