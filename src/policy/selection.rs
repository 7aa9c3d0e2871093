//! Several selectors, which add up.

use std::collections::BTreeSet;

use super::access::Tagged;
use super::selector::{Described, Selector, is_simple};
use super::tags::OWN_PREFIX;

/// So many comparisons for each node are all that a client can ask of the gateway.
const MAX_OUTLINE_TERMS: usize = 64;
const MAX_OUTLINE_BYTES: usize = 2 << 10;

/// With no selector it takes every node.
#[derive(Debug, Clone, Default)]
pub struct Selection {
    /// Kept apart, since a file can list thousands and they need no directory.
    identities: BTreeSet<String>,
    patterns: Vec<Selector>,
}

impl Selection {
    pub fn parse(selectors: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, String> {
        let mut selection = Self::default();
        for text in selectors {
            let selector = Selector::parse(text.as_ref())?;
            match selector.exact_identity() {
                Some(identity) => {
                    selection.identities.insert(identity);
                }
                None => selection.patterns.push(selector),
            }
        }
        Ok(selection)
    }

    /// Reads what [`Self::outline`] has written, and refuses anything that costs more.
    pub fn parse_outline(outline: &str) -> Result<Self, String> {
        let terms = || outline.split([',', '\n']);
        if !fits_an_outline(outline) || !terms().all(is_simple) {
            return Err(format!(
                "an outline may have {MAX_OUTLINE_BYTES} bytes and {MAX_OUTLINE_TERMS} terms, each with a wildcard \
                 only at its end"
            ));
        }
        Self::parse(outline.lines())
    }

    /// Selectors, one a line, that are cheap to apply and take at least all that these take.
    ///
    /// The gateway narrows the fleet down by them, and the asker applies the rest.
    pub fn outline(&self) -> String {
        let mut lines: Vec<_> = self.identities.iter().cloned().collect();
        for selector in &self.patterns {
            lines.push(selector.terms().filter(|term| is_simple(term)).collect::<Vec<_>>().join(","));
        }
        let outline = lines.join("\n");
        let is_usable = fits_an_outline(&outline) && lines.iter().all(|line| !line.is_empty());
        if is_usable && self.identities.iter().all(|identity| is_simple(identity)) { outline } else { String::new() }
    }

    /// The selectors that name one identity each, in order.
    pub fn identities(&self) -> &BTreeSet<String> {
        &self.identities
    }

    /// All the other selectors.
    pub fn patterns(&self) -> &[Selector] {
        &self.patterns
    }

    /// Each selector's text, from which [`Self::parse`] makes the same again.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.identities.iter().map(String::as_str).chain(self.patterns.iter().map(Selector::text))
    }

    pub fn is_empty(&self) -> bool {
        self.identities.is_empty() && self.patterns.is_empty()
    }

    pub fn matches(&self, node: &impl Described) -> bool {
        self.is_empty()
            || self.identities.contains(node.identity())
            || self.patterns.iter().any(|selector| selector.matches(node))
    }

    /// Whether it takes whatever a token would enroll.
    pub fn matches_token(&self, token: Tagged) -> bool {
        self.identities.contains(token.identity) || self.patterns.iter().any(|selector| selector.matches_token(&token))
    }

    /// Whether [`Self::advice_on_labels`] could have any.
    pub fn asks_for_a_tag(&self) -> bool {
        self.patterns.iter().any(Selector::asks_for_a_tag)
    }

    /// For a selection that has found nothing: says so if this node would match were its labels tags.
    pub fn advice_on_labels(&self, node: &impl Described) -> Option<String> {
        let term = self.patterns.iter().find_map(|selector| selector.label_taken_for_tag(node))?;
        Some(format!(
            "no node matches: {term} names a tag, which only operators set, but {} has such a label or fact; to go by \
             what nodes say of themselves, write {OWN_PREFIX}{term}",
            node.identity()
        ))
    }
}

fn fits_an_outline(text: &str) -> bool {
    text.len() <= MAX_OUTLINE_BYTES && text.split([',', '\n']).count() <= MAX_OUTLINE_TERMS
}
