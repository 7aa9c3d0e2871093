//! Patterns for the commands, signers and tools that a context names.

use std::fmt;

use globset::{GlobBuilder, GlobMatcher};

use super::glob::{MAX_PATTERN, is_literal, translate};

/// As a command's last pattern, it admits any further arguments.
const ANY_MORE: &str = "**";

/// A glob for one word. Its `*` spans `/`.
#[derive(Clone)]
pub struct WordPattern {
    text: String,
    /// `None` for literal text.
    matcher: Option<GlobMatcher>,
}

impl WordPattern {
    pub fn new(text: &str) -> Result<Self, String> {
        let matcher = (!is_literal(text)).then(|| compile(text)).transpose();
        let matcher = matcher.map_err(|cause| format!("{text:?} is not valid: {cause}"))?;
        Ok(Self { text: text.to_owned(), matcher })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn matches(&self, word: &str) -> bool {
        match &self.matcher {
            Some(matcher) => matcher.is_match(word),
            None => self.text == word,
        }
    }

    /// A wildcard stands for a value. It must not let an option in, which could change what the program does.
    fn matches_argument(&self, argument: &str) -> bool {
        let is_unasked_option = argument.starts_with('-') && self.text.starts_with(['*', '?', '[']);
        !is_unasked_option && self.matches(argument)
    }
}

fn compile(text: &str) -> Result<GlobMatcher, String> {
    if text.len() > MAX_PATTERN {
        return Err(format!("it is longer than {MAX_PATTERN} bytes"));
    }
    let translated = translate(text)?;
    let glob = GlobBuilder::new(&translated).backslash_escape(true).build();
    Ok(glob.map_err(|error| error.kind().to_string())?.compile_matcher())
}

impl PartialEq for WordPattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Debug for WordPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

/// A program and its arguments, with one pattern for each.
#[derive(Debug, Clone, PartialEq)]
pub struct CommandPattern {
    words: Vec<WordPattern>,
    admits_more: bool,
}

impl CommandPattern {
    pub fn new(patterns: &[impl AsRef<str>]) -> Result<Self, String> {
        let patterns: Vec<_> = patterns.iter().map(AsRef::as_ref).collect();
        if patterns.first().is_none_or(|program| program.is_empty()) {
            return Err("this names no program; write one and its arguments, as in [systemctl, restart, app]".into());
        }
        let fixed = patterns.strip_suffix(&[ANY_MORE]);
        let words = fixed.unwrap_or(&patterns).iter().map(|text| WordPattern::new(text)).collect::<Result<_, _>>()?;
        Ok(Self { words, admits_more: fixed.is_some() })
    }

    pub fn admits(&self, argv: &[String]) -> bool {
        let has_right_length = argv.len() == self.words.len() || (self.admits_more && argv.len() > self.words.len());
        has_right_length && self.words.iter().zip(argv).all(|(pattern, argument)| pattern.matches_argument(argument))
    }
}
