//! Selectors: terms joined by commas, all of which must hold of a node.

use globset::{GlobBuilder, GlobMatcher};

use super::glob::is_literal;
use super::tags::{OWN_PREFIX, Tags, check_tag_name};
use super::topics::{TopicRules, canonical_topic, is_identity};

/// Keeps the compiled form far below the size at which `globset` panics.
const MAX_BYTES: usize = 1024;
/// How the identity of any client starts.
const KINDS: [&str; 9] = ["sv::", "ag::", "tu::", "ta::", "us::", "br::", "orc::", "wfe::", "metrics::"];

/// A client, as a selector reads it.
pub trait Described {
    fn identity(&self) -> &str;
    fn tags(&self) -> &Tags;
    /// One of its facts or labels.
    fn says(&self, name: &str) -> Option<&str>;
}

#[derive(Debug, Clone)]
pub struct Selector {
    text: String,
    terms: Vec<Term>,
}

#[derive(Debug, Clone)]
struct Term {
    text: String,
    test: Test,
}

#[derive(Debug, Clone)]
enum Test {
    Topic(Topic),
    Tag(Comparison),
    /// Of what the node says of itself.
    Own(Comparison),
}

#[derive(Debug, Clone)]
enum Topic {
    /// Text and then `*`. Unlike a glob, it takes a name with a `/` too, so that none is left behind by its tenant.
    Prefix(String),
    Other(TopicRules),
}

#[derive(Debug, Clone)]
struct Comparison {
    name: String,
    value: Value,
    is_negated: bool,
}

/// Its `*` spans `/`.
#[derive(Debug, Clone)]
enum Value {
    Literal(String),
    Prefix(String),
    General(Box<GlobMatcher>),
}

impl PartialEq for Selector {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Selector {
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim_ascii();
        let invalid = |cause: String| {
            format!("the selector {:?} is not valid: {cause}", &text[..text.floor_char_boundary(MAX_BYTES / 4)])
        };
        if text.len() > MAX_BYTES {
            return Err(invalid(format!("it is longer than {MAX_BYTES} bytes")));
        }
        let terms = text.split(',').map(Term::parse).collect::<Result<_, _>>().map_err(invalid)?;
        Ok(Self { text: text.to_owned(), terms })
    }

    /// For a rule that grants something, which must not rest on what a node says of itself.
    pub fn parse_for_rule(text: &str) -> Result<Self, String> {
        let selector = Self::parse(text)?;
        if !KINDS.iter().any(|kind| selector.may_match_under(kind)) {
            return Err(format!("no identity could match {text:?}; start the topic with its kind, as in sv::web::*"));
        }
        match selector.terms.iter().find(|term| matches!(term.test, Test::Own(_))) {
            Some(term) => Err(format!(
                "{:?} is what a node says of itself, which a rule cannot trust; use an identity or a tag",
                term.text
            )),
            None => Ok(selector),
        }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The one identity that it names, if that is all it does.
    pub fn exact_identity(&self) -> Option<String> {
        let [Term { text, test: Test::Topic(_) }] = &self.terms[..] else { return None };
        Some(canonical_topic(text).into_owned()).filter(|topic| is_literal(topic) && is_identity(topic))
    }

    pub fn matches(&self, client: &impl Described) -> bool {
        self.terms.iter().all(|term| term.holds_of(client))
    }

    /// Whether it takes all that a token could enroll. Nobody knows yet what that will say of itself.
    pub(super) fn matches_token(&self, token: &impl Described) -> bool {
        let is_for_a_group = token.identity().ends_with('*');
        self.terms.iter().all(|term| match term.test {
            Test::Own(_) => false,
            Test::Topic(Topic::Other(_)) if is_for_a_group => term.text.ends_with("::*") && term.holds_of(token),
            _ => term.holds_of(token),
        })
    }

    /// Whether a client that has no tags matches it whatever its name is.
    pub fn takes_strangers(&self) -> bool {
        self.terms.iter().all(|term| match &term.test {
            Test::Topic(topic) => matches!(topic, Topic::Prefix(stem) if stem.is_empty()),
            Test::Tag(comparison) | Test::Own(comparison) => comparison.is_negated,
        })
    }

    /// Whether its topic patterns leave room for an identity that starts with `stem`.
    pub(super) fn may_match_under(&self, stem: &str) -> bool {
        self.terms.iter().all(|term| !matches!(term.test, Test::Topic(_)) || term.may_match_under(stem))
    }

    /// Whether it matches an identity whatever its tags are.
    pub(super) fn matches_by_name(&self, identity: &str) -> bool {
        self.terms.iter().all(|term| matches!(&term.test, Test::Topic(patterns) if patterns.matches(identity)))
    }

    /// The tags of its `name!=glob` terms.
    pub fn excluding_tags(&self) -> impl Iterator<Item = &str> {
        self.terms.iter().filter_map(|term| match &term.test {
            Test::Tag(comparison) if comparison.is_negated => Some(comparison.name.as_str()),
            _ => None,
        })
    }

    pub(super) fn asks_for_a_tag(&self) -> bool {
        self.terms.iter().any(|term| matches!(&term.test, Test::Tag(comparison) if !comparison.is_negated))
    }

    /// A term that the node fails as a tag and passes as a label, if only such terms keep it from matching.
    pub(super) fn label_taken_for_tag(&self, node: &impl Described) -> Option<&str> {
        let passes_as_label = |term: &Term| match &term.test {
            Test::Tag(comparison) => !comparison.is_negated && comparison.holds_for(node.says(&comparison.name)),
            _ => false,
        };
        let mut failed = self.terms.iter().filter(|term| !term.holds_of(node));
        let first = failed.next().filter(|term| passes_as_label(term))?;
        failed.all(passes_as_label).then_some(&first.text)
    }

    pub(super) fn terms(&self) -> impl Iterator<Item = &str> {
        self.terms.iter().map(|term| term.text.as_str())
    }
}

/// Whether text has no wildcard but at its end, so that matching it is one comparison.
pub fn is_simple(term: &str) -> bool {
    is_plain(term.trim_ascii().trim_end_matches('*'))
}

fn is_plain(text: &str) -> bool {
    is_literal(text) && !text.contains(['{', '}'])
}

impl Term {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim_ascii();
        if text.is_empty() {
            return Err("a term is empty; write a topic pattern, name=value or name!=value".into());
        }
        if text.contains(char::is_control) {
            return Err("it has a control character".into());
        }
        let test = match text.split_once('=').filter(|(name, _)| !name.contains("::")) {
            Some((name, value)) => parse_comparison(name, value)?,
            None => Test::Topic(parse_topic(text)?),
        };
        Ok(Self { text: text.to_owned(), test })
    }

    fn holds_of(&self, client: &impl Described) -> bool {
        match &self.test {
            Test::Topic(patterns) => patterns.matches(client.identity()),
            Test::Tag(comparison) => comparison.holds_in(client.tags()),
            Test::Own(comparison) => comparison.holds_for(client.says(&comparison.name)),
        }
    }

    /// It goes by the text before the pattern's first wildcard.
    fn may_match_under(&self, stem: &str) -> bool {
        let pattern = canonical_topic(&self.text);
        match pattern.split_once(['*', '?', '[', '\\']) {
            Some((start, _)) => start.starts_with(stem) || stem.starts_with(start),
            None => pattern.starts_with(stem),
        }
    }
}

/// Refuses what could match no identity, since that is a slip and would silently select nothing.
fn parse_topic(text: &str) -> Result<Topic, String> {
    let topic = canonical_topic(text);
    let segments: Vec<_> = topic.split("::").collect();
    if text.contains(' ') {
        return Err("a topic has no spaces; join terms with commas".into());
    }
    if is_literal(text) {
        match segments[..] {
            [_] => return Err(format!("{text} is neither a topic pattern, such as sv::web::*, nor name=value")),
            ["sv", name] | ["sv", name, ""] => return Err(format!("for all its instances, write sv::{name}::*")),
            _ => {}
        }
    }
    if is_simple(text) && text.ends_with('*') {
        return Ok(Topic::Prefix(topic.trim_end_matches('*').to_owned()));
    }
    TopicRules::new(&[text]).map(Topic::Other)
}

impl Topic {
    fn matches(&self, identity: &str) -> bool {
        match self {
            Self::Prefix(stem) => identity.starts_with(stem),
            Self::Other(patterns) => patterns.matches(identity),
        }
    }
}

fn parse_comparison(name: &str, value: &str) -> Result<Test, String> {
    let is_negated = name.ends_with('!');
    let name = name.strip_suffix('!').unwrap_or(name).trim_ascii();
    let value = Value::parse(value.trim_ascii())?;
    let comparison = |name: &str| Comparison { name: name.to_owned(), value, is_negated };
    match name.strip_prefix(OWN_PREFIX) {
        Some("") => Err(format!("a fact or a label must follow {OWN_PREFIX}")),
        Some(own) => Ok(Test::Own(comparison(own))),
        None => check_tag_name(name).map(|()| Test::Tag(comparison(name))),
    }
}

impl Comparison {
    fn holds_in(&self, tags: &Tags) -> bool {
        self.holds_for(tags.get(&self.name).map(String::as_str))
    }

    /// `name!=glob` also holds of a node that lacks the name.
    fn holds_for(&self, value: Option<&str>) -> bool {
        value.is_some_and(|value| self.value.matches(value)) != self.is_negated
    }
}

impl Value {
    fn parse(text: &str) -> Result<Self, String> {
        if text.is_empty() {
            return Err("a value is empty; write * for any".into());
        }
        if text.starts_with('=') {
            return Err("write one =".into());
        }
        if is_plain(text) {
            return Ok(Self::Literal(text.to_owned()));
        }
        if is_simple(text) {
            return Ok(Self::Prefix(text.trim_end_matches('*').to_owned()));
        }
        let glob = GlobBuilder::new(text).backslash_escape(true).build().map_err(|error| error.kind().to_string())?;
        Ok(Self::General(Box::new(glob.compile_matcher())))
    }

    fn matches(&self, value: &str) -> bool {
        match self {
            Self::Literal(literal) => value == literal,
            Self::Prefix(stem) => value.starts_with(stem),
            Self::General(matcher) => matcher.is_match(value),
        }
    }
}
