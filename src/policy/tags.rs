//! Tags: what operators say of a node. Unlike its labels, a node cannot choose them.

use std::collections::BTreeMap;

pub type Tags = BTreeMap<String, String>;

/// In a selector, a name that starts so is something that the node says of itself.
pub(super) const OWN_PREFIX: &str = "node.";
pub const MAX_TAGS: usize = 64;
const MAX_NAME: usize = 63;
const MAX_VALUE: usize = 255;
/// They mean something in a selector, which could then not name the value.
const RESERVED: [char; 8] = [',', '*', '?', '[', ']', '{', '}', '\\'];

/// Tags to set, and tags to remove.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct TagChanges(BTreeMap<String, Option<String>>);

impl TagChanges {
    /// Each word is `name=value`, or `name-` to remove the tag.
    pub fn parse(words: &[impl AsRef<str>]) -> Result<Self, String> {
        let mut changes = BTreeMap::new();
        for word in words.iter().map(AsRef::as_ref) {
            let (name, value) = parse_change(word).map_err(|cause| invalid(word, &cause))?;
            if changes.insert(name.to_owned(), value.map(str::to_owned)).is_some_and(|old| old.as_deref() != value) {
                return Err(invalid(word, &format!("{name} is given twice; keep one")));
            }
        }
        Ok(Self(changes))
    }

    /// Fails if more tags would be left than a node may have.
    pub fn applied_to(&self, tags: &Tags) -> Result<Tags, String> {
        let mut tags = tags.clone();
        for (name, value) in &self.0 {
            match value {
                Some(value) => tags.insert(name.clone(), value.clone()),
                None => tags.remove(name),
            };
        }
        if tags.len() > MAX_TAGS {
            return Err(format!("that makes {} tags, and a node may have {MAX_TAGS}", tags.len()));
        }
        Ok(tags)
    }
}

/// Each word is `name=value`.
pub fn parse_tags(words: &[impl AsRef<str>]) -> Result<Tags, String> {
    if let Some(word) = words.iter().map(AsRef::as_ref).find(|word| !word.contains('=')) {
        return Err(invalid(word, "write name=value"));
    }
    TagChanges::parse(words)?.applied_to(&Tags::new())
}

fn invalid(word: &str, cause: &str) -> String {
    format!("the tag {:?} is not valid: {cause}", &word[..word.floor_char_boundary(MAX_NAME + MAX_VALUE)])
}

fn parse_change(word: &str) -> Result<(&str, Option<&str>), String> {
    let (name, value) = match word.split_once('=') {
        Some((name, value)) => (name, Some(value)),
        None => (word.strip_suffix('-').ok_or("write name=value to set it, or name- to remove it")?, None),
    };
    check_tag_name(name)?;
    if let Some(value) = value {
        check_value(value)?;
    }
    Ok((name, value))
}

pub fn check_tag_name(name: &str) -> Result<(), String> {
    if name.starts_with(OWN_PREFIX) {
        return Err(format!("a name that starts with {OWN_PREFIX} is what a node says of itself, and no tag"));
    }
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
    let is_well_formed = name.len() <= MAX_NAME
        && name.starts_with(is_plain)
        && name.ends_with(is_plain)
        && name.chars().all(|letter| is_plain(letter) || "-./".contains(letter));
    if !is_well_formed {
        return Err(format!("a tag's name is 1 to {MAX_NAME} ASCII letters, digits and _, with - . or / between them"));
    }
    Ok(())
}

fn check_value(value: &str) -> Result<(), String> {
    let is_unseen = |letter: char| letter.is_control() || (letter.is_whitespace() && letter != ' ');
    if value.is_empty() {
        Err("the value is empty; to remove a tag, write name-".into())
    } else if value.len() > MAX_VALUE {
        Err(format!("a value may have {MAX_VALUE} bytes"))
    } else if value.contains(RESERVED) || value.starts_with('=') {
        Err(r"a value may not have , * ? [ ] { } or \, nor start with =; give each tag as a word of its own".into())
    } else if value.contains(is_unseen) || value.trim() != value {
        Err("a value may not have control characters, nor a blank at either end".into())
    } else {
        Ok(())
    }
}
