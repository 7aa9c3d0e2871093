//! Topics, and patterns for them.

use std::borrow::Cow;

use super::glob::{Glob, is_literal};
use super::rule_list::RuleList;

const MAX_SEGMENT: usize = 128;

/// Whether a gateway takes this as one part of a topic. It takes an empty one too.
pub fn valid_segment(segment: &str) -> bool {
    segment.len() <= MAX_SEGMENT
        && !segment.contains("::")
        && !segment.bytes().any(|byte| byte.is_ascii_control() || b"*> ".contains(&byte))
}

/// Whether `name` is the topic of one principal. Other common names, such as `_anonymous`, prove no identity.
pub fn is_identity(name: &str) -> bool {
    let segments: Vec<_> = name.split("::").collect();
    // A third colon would leave it open where one segment ends and the next begins.
    matches!(segments[..], ["sv" | "br" | "us", _, _] | ["ag" | "tu" | "ta", _, _, _])
        && !name.contains(":::")
        && segments.iter().all(|segment| !segment.is_empty() && valid_segment(segment))
}

/// The `::` form of a topic or pattern that is written with dots, as in Aether's guide.
pub fn canonical_topic(topic: &str) -> Cow<'_, str> {
    if topic.contains("::") || !topic.contains('.') {
        return Cow::Borrowed(topic);
    }
    // The last segment keeps its own dots: it is often a host name.
    let segments = match topic.split('.').next() {
        Some("sv" | "br" | "us" | "orc") => 3,
        Some("ag" | "tu" | "ta") => 4,
        _ => usize::MAX,
    };
    Cow::Owned(topic.splitn(segments, '.').collect::<Vec<_>>().join("::"))
}

/// An empty list matches nothing, and nothing matches a blank topic.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct TopicRules(RuleList<Vec<Form>>);

#[derive(Clone)]
enum Form {
    /// Unlike a glob's `*`, this also spans `/`.
    StartsWith(String),
    Glob(Glob),
}

impl TopicRules {
    pub fn new(patterns: &[impl AsRef<str>]) -> Result<Self, String> {
        RuleList::strict(patterns, forms).map(Self)
    }

    pub fn patterns(&self) -> &[String] {
        self.0.patterns()
    }

    pub fn is_empty(&self) -> bool {
        self.patterns().is_empty()
    }

    pub fn matches(&self, topic: &str) -> bool {
        !topic.trim_ascii().is_empty()
            && self.0.iter().flatten().any(|form| match form {
                Form::StartsWith(stem) => topic.starts_with(stem),
                Form::Glob(glob) => glob.matches(topic),
            })
    }
}

fn forms(pattern: &str) -> Result<Vec<Form>, String> {
    if pattern.is_empty() {
        return Err("write a topic or a pattern, such as sv::web::*".into());
    }
    let open_ended = pattern == "*" || pattern.ends_with(".*");
    let canonical = canonical_topic(pattern);
    let mut spellings = vec![pattern, &canonical];
    spellings.dedup();
    let form = |spelling: &str| match spelling.strip_suffix('*') {
        Some(stem) if open_ended && is_literal(stem) => Ok(Form::StartsWith(stem.to_owned())),
        _ => Glob::new(spelling).map(Form::Glob),
    };
    spellings.into_iter().map(form).collect()
}
