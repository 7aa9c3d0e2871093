//! Finds the few backends whose patterns could admit a path, by the literal segments that the patterns start with.

use std::collections::BTreeMap;

use super::path_rules::{PathRule, upper_case_escapes};

/// Longer patterns are filed under their start.
const MAX_DEPTH: usize = 8;

#[derive(Default, Clone)]
pub(super) struct PathIndex {
    /// The places of the backends with a pattern whose literal start ends here, in rising order.
    places: Vec<usize>,
    below: BTreeMap<Vec<u8>, PathIndex>,
}

impl PathIndex {
    /// Places must come in rising order.
    pub fn add(&mut self, rule: &PathRule, place: usize) {
        let mut node = self;
        for segment in rule.literal_start().take(MAX_DEPTH) {
            node = node.below.entry(segment.to_vec()).or_default();
        }
        if node.places.last() != Some(&place) {
            node.places.push(place);
        }
    }

    /// Lists of places, each in rising order. A backend that is in none of them cannot admit the path.
    pub fn along<'s>(&self, mut segments: impl Iterator<Item = &'s [u8]>) -> impl Iterator<Item = &[usize]> {
        let nodes = std::iter::successors(Some(self), move |node| match segments.next()? {
            escaped if escaped.contains(&b'%') => node.below.get(&upper_case_escapes(escaped).collect::<Vec<_>>()),
            plain => node.below.get(plain),
        });
        nodes.map(|node| node.places.as_slice())
    }
}
