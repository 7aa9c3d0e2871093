//! What an operator can change, on the gateway's host or from afar.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Room for a file of ten thousand identities.
pub const MAX_CHANGE_BYTES: usize = 1 << 20;
/// How many identities an outcome names. The store's log has them all.
pub const MOST_NAMED: usize = 100;
/// How many words of a command go into a log line.
const MOST_LOGGED: usize = 8;

/// Selectors and tags are as they were typed, and are checked by whoever carries the change out.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Token { identity: String, tags: Vec<String>, uses: u32, ttl_ms: u64 },
    Tag { on: Vec<String>, changes: Vec<String> },
    Revoke { identity: String },
    RevokeSelected { on: Vec<String> },
}

/// It has no `Debug`, since a token is a secret.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Changed {
    Token { text: String, id: String, gateway: String },
    Nodes(Affected),
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Affected {
    pub count: usize,
    /// The first of them.
    pub identities: Vec<String>,
    /// How many of them had just those tags already.
    pub unchanged: usize,
    /// The first exact identities that were selected and are not enrolled.
    pub unknown: Vec<String>,
    pub tokens_withdrawn: usize,
    /// Whom the first of those were for.
    pub tokens_for: Vec<String>,
}

impl Change {
    pub fn command(&self) -> &'static str {
        match self {
            Self::Token { .. } => "token",
            Self::Tag { .. } => "tag",
            Self::Revoke { .. } | Self::RevokeSelected { .. } => "revoke",
        }
    }
}

/// As it would be typed, but cut to suit a log line.
impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.command())?;
        match self {
            Self::Token { identity, tags, uses, .. } => {
                write!(f, " {identity:.600} --uses {uses}")?;
                write_words(f, "--tag ", tags)
            }
            Self::Tag { on, changes } => {
                write_words(f, "--on ", on)?;
                write_words(f, "", changes)
            }
            Self::Revoke { identity } => write!(f, " {identity:.600}"),
            Self::RevokeSelected { on } => write_words(f, "--on ", on),
        }
    }
}

fn write_words(f: &mut fmt::Formatter<'_>, option: &str, words: &[String]) -> fmt::Result {
    for word in words.iter().take(MOST_LOGGED) {
        write!(f, " {option}{word:.300}")?;
    }
    if words.len() > MOST_LOGGED { write!(f, " (and {} more)", words.len() - MOST_LOGGED) } else { Ok(()) }
}

impl Changed {
    /// For a log line.
    pub fn summary(&self) -> String {
        match self {
            Self::Token { id, .. } => format!("token {id}"),
            Self::Nodes(nodes) => format!("nodes: {}, tokens withdrawn: {}", nodes.count, nodes.tokens_withdrawn),
        }
    }
}

impl Affected {
    pub fn add_token(&mut self, identity: &str) {
        self.tokens_withdrawn += 1;
        if self.tokens_for.len() < MOST_NAMED {
            self.tokens_for.push(identity.to_owned());
        }
    }

    pub fn add(&mut self, identity: &str) {
        self.count += 1;
        if self.identities.len() < MOST_NAMED {
            self.identities.push(identity.to_owned());
        }
    }
}
