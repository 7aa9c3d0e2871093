//! Patterns for paths.
//!
//! A clean path cannot climb, so a literal prefix confines it whatever follows. A wildcard is harder: the segment
//! that it matches must still be one matching segment however a server decodes or shortens it.

use super::clean_path::{CleanPath, encode, is_padding, percent_decode};
use super::glob::{Glob, is_literal};
use super::rule_list::RuleList;

/// How many places in one segment may be tried as its end. It bounds the work that a caller can cause.
const MAX_CUTS: usize = 32;

#[derive(Debug, Clone, PartialEq)]
pub struct PathRules(RuleList<PathRule>);

impl PathRules {
    pub fn new(patterns: &[impl AsRef<str>]) -> Result<Self, String> {
        RuleList::strict(patterns, PathRule::new).map(Self)
    }

    pub fn patterns(&self) -> &[String] {
        self.0.patterns()
    }

    pub fn admits(&self, path: &CleanPath) -> bool {
        self.0.iter().any(|rule| rule.admits(path))
    }

    pub(super) fn rules(&self) -> impl Iterator<Item = &PathRule> {
        self.0.iter()
    }

    /// The first pattern that admits the path.
    pub fn admitting(&self, path: &CleanPath) -> Option<&str> {
        self.0.iter().position(|rule| rule.admits(path)).map(|index| self.patterns()[index].as_str())
    }
}

#[derive(Clone)]
pub(super) struct PathRule {
    segments: Vec<Segment>,
    extent: Extent,
}

#[derive(Clone, Copy, PartialEq)]
enum Extent {
    Exact,
    Below,
    ItselfAndBelow,
}

impl PathRule {
    /// As in `allow_paths`: a trailing `/*` is a subtree only after literal text.
    pub fn new(pattern: &str) -> Result<Self, String> {
        match pattern.strip_suffix("/*") {
            _ if pattern == "*" => Self::compile("", Extent::ItselfAndBelow),
            Some(root) if is_literal(root) => Self::compile(root, Extent::ItselfAndBelow),
            _ => Self::compile(pattern, Extent::Exact),
        }
    }

    /// As in a grant's scope: a trailing `/*` is all that lies below.
    pub fn for_scope(pattern: &str) -> Result<Self, String> {
        match pattern.strip_suffix("/*") {
            Some(root) => Self::compile(root, Extent::Below),
            None => Self::compile(pattern, Extent::Exact),
        }
    }

    fn compile(pattern: &str, extent: Extent) -> Result<Self, String> {
        let segments = match pattern.strip_prefix('/') {
            Some(rest) => split_outside_classes(rest).map(Segment::new).collect::<Result<_, _>>()?,
            None if pattern.is_empty() && extent != Extent::Exact => Vec::new(),
            None => return Err("a path pattern starts with /, as in /v1/* or /*".into()),
        };
        Ok(Self { segments, extent })
    }

    /// The segments before the first wildcard, with their escapes in upper case.
    pub fn literal_start(&self) -> impl Iterator<Item = &[u8]> {
        self.segments.iter().map_while(|segment| match segment {
            Segment::Literal(literal) => Some(literal.as_slice()),
            Segment::Wild(_) => None,
        })
    }

    /// Whether it is certain to admit every path that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let (own, others) = (self.segments.len(), other.segments.len());
        let reaches = match self.extent {
            Extent::Exact => own == others && other.extent == Extent::Exact,
            Extent::Below => own < others || (own == others && other.extent == Extent::Below),
            Extent::ItselfAndBelow => own <= others,
        };
        reaches && self.segments.iter().zip(&other.segments).all(|(own, other)| own.covers(other))
    }

    pub fn admits(&self, path: &CleanPath) -> bool {
        let mut given = path.segments().peekable();
        let matched = self
            .segments
            .iter()
            .all(|segment| given.next().is_some_and(|text| segment.matches(text, given.peek().is_none())));
        matched
            && match self.extent {
                Extent::Exact => given.next().is_none(),
                Extent::Below => given.next().is_some(),
                Extent::ItselfAndBelow => true,
            }
    }
}

/// The slash in `[^/]` separates nothing.
fn split_outside_classes(pattern: &str) -> impl Iterator<Item = &str> {
    let (mut in_class, mut escaped) = (false, false);
    pattern.split(move |next| {
        match next {
            _ if escaped => escaped = false,
            '\\' => escaped = true,
            '[' | ']' => in_class = next == '[',
            _ => {}
        }
        next == '/' && !in_class
    })
}

#[derive(Clone)]
enum Segment {
    Literal(Vec<u8>),
    Wild(Wildcard),
}

impl Segment {
    fn new(pattern: &str) -> Result<Self, String> {
        let encoded = upper_case_escapes(encode(pattern).as_bytes()).collect();
        if is_literal(pattern) {
            return Ok(Self::Literal(encoded));
        }
        Ok(Self::Wild(Wildcard {
            decoded: Glob::new(&decode_pattern(pattern)?)?,
            sent: Glob::new(&String::from_utf8_lossy(&encoded))?,
            names_parameters: pattern.contains(';'),
        }))
    }

    fn matches(&self, text: &[u8], last: bool) -> bool {
        match self {
            Self::Literal(literal) => text == literal || upper_case_escapes(text).eq(literal.iter().copied()),
            Self::Wild(wildcard) => wildcard.matches(text, last),
        }
    }

    fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Literal(literal)) => self.matches(literal, false),
            (Self::Wild(own), Self::Wild(other)) => {
                own.sent.covers(&other.sent) && own.names_parameters == other.names_parameters
            }
            (Self::Literal(_), Self::Wild(_)) => false,
        }
    }
}

/// `%2f` and `%2F` are the same to every server.
pub(super) fn upper_case_escapes(text: &[u8]) -> impl Iterator<Item = u8> {
    let in_escape = |at: usize| text[at.saturating_sub(2)..at].contains(&b'%');
    text.iter().enumerate().map(move |(at, byte)| if in_escape(at) { byte.to_ascii_uppercase() } else { *byte })
}

/// The pattern for decoded text. A character that was written as an escape is never a wildcard.
fn decode_pattern(pattern: &str) -> Result<String, String> {
    let written = String::from_utf8_lossy(&upper_case_escapes(pattern.as_bytes()).collect::<Vec<_>>()).into_owned();
    let quoted = [("%2A", r"\*"), ("%3F", r"\?"), ("%5B", r"\["), ("%5C", "/")]
        .iter()
        .fold(written, |text, (escape, quoted)| text.replace(escape, quoted));
    String::from_utf8(percent_decode(quoted.as_bytes())).map_err(|_| "escapes beside a wildcard must be UTF-8".into())
}

#[derive(Clone)]
struct Wildcard {
    sent: Glob,
    decoded: Glob,
    /// The pattern has a `;` of its own, so parameters are part of what it asks for.
    names_parameters: bool,
}

impl Wildcard {
    fn matches(&self, text: &[u8], last: bool) -> bool {
        if !text.iter().any(|byte| matches!(byte, b'%' | b'\\')) {
            return self.matches_wherever_cut(&self.sent, text, last);
        }
        let decode = |text: &[u8]| -> Vec<u8> {
            percent_decode(text).into_iter().map(|byte| if byte == b'\\' { b'/' } else { byte }).collect()
        };
        let once = decode(text);
        let twice = decode(&once);
        decode(&twice) == twice
            && self.matches_wherever_cut(&self.sent, &upper_case_escapes(text).collect::<Vec<_>>(), last)
            && [once, twice].iter().all(|reading| self.matches_wherever_cut(&self.decoded, reading, last))
    }

    fn matches_wherever_cut(&self, glob: &Glob, text: &[u8], last: bool) -> bool {
        // A proxy that decodes takes these for the end of the path, and the later segments are lost.
        let ends_path = |byte: &u8| matches!(byte, b'?' | b'#');
        if !last && text.iter().any(ends_path) {
            return false;
        }
        let cuts = (0..text.len()).filter(|&at| ends_path(&text[at]) || (text[at] == b';' && !self.names_parameters));
        cuts.chain([text.len()]).enumerate().all(|(tried, end)| {
            let name = &text[..end];
            let bare = &name[..name.iter().rposition(|&byte| !is_padding(byte)).map_or(0, |at| at + 1)];
            // Servers merge an empty segment away, and the next one takes its place.
            let vanishes = !last && bare.split(|&byte| byte == b'/').any(<[u8]>::is_empty);
            tried <= MAX_CUTS && !vanishes && glob.matches(name) && (bare.len() == end || glob.matches(bare))
        })
    }
}
