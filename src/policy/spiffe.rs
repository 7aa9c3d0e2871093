//! Which identities the holder of a SPIFFE ID may claim.

use super::captures;
use super::topics::{TopicRules, canonical_topic};

#[derive(Debug, Clone, PartialEq)]
pub struct SpiffeRule {
    id: String,
    /// In their `::` form, so that a dot in what is inserted separates nothing.
    identities: Vec<String>,
}

impl SpiffeRule {
    pub fn check_id(id: &str) -> Result<(), String> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-/*".contains(&byte);
        match id.strip_prefix("spiffe://") {
            Some(rest)
                if rest.bytes().all(is_allowed) && !rest.contains("**") && !rest.split('/').any(str::is_empty) =>
            {
                Ok(())
            }
            _ => Err(format!(
                "{id:?} is not valid: write spiffe://domain/path with letters, digits, ., - and _, and * within one part"
            )),
        }
    }

    pub fn new(id: &str, identities: &[impl AsRef<str>]) -> Result<Self, String> {
        Self::check_id(id)?;
        let checked = TopicRules::new(identities)?;
        for identity in checked.patterns() {
            captures::check(id, identity)?;
        }
        let identities = checked.patterns().iter().map(|identity| canonical_topic(identity).into_owned()).collect();
        Ok(Self { id: id.to_owned(), identities })
    }

    /// A `*` stays within one part of the URI.
    fn capture<'u>(&self, uri: &'u str) -> Option<Vec<&'u str>> {
        let mut parts = uri.split('/');
        let mut all = Vec::new();
        for pattern in self.id.split('/') {
            all.extend(captures::capture(pattern, parts.next()?)?);
        }
        parts.next().is_none().then_some(all)
    }
}

/// What all the rules that match a URI name let it claim. It is empty if there is nothing.
pub fn spiffe_identities(rules: &[SpiffeRule], uri: &str) -> TopicRules {
    let mut identities = Vec::new();
    for rule in rules {
        if let Some(captured) = rule.capture(uri) {
            identities.extend(rule.identities.iter().filter_map(|identity| captures::fill(identity, &captured)));
        }
    }
    TopicRules::new(&identities).unwrap_or_default()
}
