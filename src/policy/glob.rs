//! Globs that mean what they mean to Go's `path.Match`, which Aether's users write theirs for.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::iter::Peekable;
use std::os::unix::ffi::OsStrExt;
use std::str::Chars;

use globset::{GlobBuilder, GlobMatcher};

/// Keeps the compiled form far below the size at which `globset` panics.
pub const MAX_PATTERN: usize = 1024;

#[derive(Clone)]
pub enum Glob {
    Literal(String),
    /// Literal text and then one `*`.
    Prefix(String),
    /// As in Aether, a pattern also matches its own text.
    General(String, Box<GlobMatcher>),
}

impl Glob {
    pub fn new(pattern: &str) -> Result<Self, String> {
        let stem = pattern.trim_end_matches('*');
        if is_literal(pattern) {
            return Ok(Self::Literal(pattern.to_owned()));
        }
        if is_literal(stem) {
            return Ok(Self::Prefix(stem.to_owned()));
        }
        if pattern.len() > MAX_PATTERN {
            return Err(format!("it is longer than {MAX_PATTERN} bytes"));
        }
        let translated = translate(pattern)?;
        let glob = GlobBuilder::new(&translated).literal_separator(true).backslash_escape(true).build();
        let matcher = glob.map_err(|error| error.kind().to_string())?.compile_matcher();
        Ok(Self::General(pattern.to_owned(), Box::new(matcher)))
    }

    /// Whether it is certain to match all that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Literal(text)) | (Self::Prefix(_), Self::Prefix(text)) => self.matches(text),
            (Self::Prefix(stem), Self::General(source, _)) => source.starts_with(stem) && !source.contains(['/', '[']),
            (Self::General(own, _), Self::General(other, _)) => own == other,
            _ => false,
        }
    }

    pub fn matches(&self, text: impl AsRef<[u8]>) -> bool {
        let text = text.as_ref();
        match self {
            Self::Literal(literal) => text == literal.as_bytes(),
            Self::Prefix(stem) => text.strip_prefix(stem.as_bytes()).is_some_and(|rest| !rest.contains(&b'/')),
            Self::General(source, matcher) => text == source.as_bytes() || matcher.is_match(OsStr::from_bytes(text)),
        }
    }
}

pub fn is_literal(pattern: &str) -> bool {
    !pattern.contains(['*', '?', '[', '\\'])
}

/// Into `globset`'s dialect, where `**` and braces are special and a class has no escapes.
pub fn translate(pattern: &str) -> Result<String, &'static str> {
    let mut translated = String::new();
    let mut rest = pattern.chars().peekable();
    while let Some(next) = rest.next() {
        match next {
            '*' if rest.peek() == Some(&'*') => {}
            '*' | '?' => translated.push(next),
            '[' => translated.push_str(&translate_class(&mut rest)?),
            '\\' => translated.extend(['\\', rest.next().ok_or(r"it ends in a lone \; write \\ for a backslash")?]),
            literal => translated.extend(['\\', literal]),
        }
    }
    Ok(translated)
}

fn translate_class(rest: &mut Peekable<Chars>) -> Result<String, &'static str> {
    let negated = rest.next_if_eq(&'^').is_some();
    let mut members = BTreeSet::new();
    while members.is_empty() || rest.next_if_eq(&']').is_none() {
        let low = class_member(rest)?;
        let high = if rest.next_if_eq(&'-').is_some() { class_member(rest)? } else { low };
        if high < low {
            return Err("a range in [...] runs backwards; put the lower end first");
        }
        members.extend(low..=high);
    }
    if negated {
        let (bracket, dash) = (members.take(&']'), members.take(&'-'));
        Ok(format!("[^{}]", bracket.into_iter().chain(members).chain(dash).collect::<String>()))
    } else {
        Ok(format!("{{{}}}", members.iter().map(|member| format!("\\{member}")).collect::<Vec<_>>().join(",")))
    }
}

fn class_member(rest: &mut Peekable<Chars>) -> Result<char, &'static str> {
    let member = match rest.next() {
        Some('-' | ']') => return Err(r"a [...] is empty or has a stray - or ]; write \- or \] for the character"),
        Some('\\') => rest.next(),
        other => other,
    };
    match member {
        Some(member) if member.is_ascii() => Ok(member),
        Some(_) => Err("a [...] may hold only ASCII characters"),
        None => Err(r"a [ is never closed; add the ], or write \[ for a bracket"),
    }
}
