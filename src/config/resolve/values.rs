//! The kinds of value that several sections have.

use std::path::PathBuf;

use rustls::pki_types::ServerName;

use crate::config::model::{Secret, SecretSource};
use crate::config::problem::At;
use crate::config::raw;
use crate::policy::address::with_local_host;
use crate::policy::{Principal, TopicRules, WordPattern, redact_url};

pub fn given(text: &str) -> Option<&str> {
    Some(text.trim()).filter(|text| !text.is_empty())
}

pub fn required<'t>(at: &At, text: &'t str, what: &str) -> Option<&'t str> {
    at.accept(given(text).ok_or(format_args!("this is required; set it to {what}")))
}

pub fn path(text: &str) -> Option<PathBuf> {
    given(text).map(PathBuf::from)
}

pub fn secret(inline: &str, file: &str) -> Option<SecretSource> {
    given(inline).map(|text| SecretSource::Inline(Secret(text.to_owned()))).or(path(file).map(SecretSource::File))
}

pub fn key_pair(at: &At, cert_file: &str, key_file: &str) -> Option<(PathBuf, PathBuf)> {
    let cert_file = required(&at.key("cert_file"), cert_file, "the PEM certificate that goes with key_file");
    let key_file = required(&at.key("key_file"), key_file, "the PEM key that goes with cert_file");
    Some((cert_file?.into(), key_file?.into()))
}

pub fn server_name(at: &At, text: &str) -> Option<String> {
    let name = given(text)?;
    if ServerName::try_from(name).is_err() {
        at.error(format_args!("{name:?} is not valid: write a DNS name or an IP address, no port"));
    }
    Some(name.to_owned())
}

/// The first option is the default.
pub fn choice<T: Copy>(at: &At, text: &str, options: &[(&str, T)]) -> Option<T> {
    let chosen = options.iter().find(|(name, _)| given(text).is_none_or(|text| text == *name));
    at.accept(chosen.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<_> = options.iter().map(|(name, _)| *name).collect();
        format!("{text:?} is not known; write one of: {}", names.join(", "))
    }))
}

pub fn address<T>(at: &At, text: &str, parse: impl FnOnce(&str) -> Result<T, &'static str>) -> Option<T> {
    at.accept(parse(text).map_err(|cause| format!("{:?} is not valid: {cause}", redact_url(text))))
}

/// The address of a server, which is required.
pub fn url<T>(at: &At, text: &str, what: &str, parse: impl FnOnce(&str) -> Result<T, &'static str>) -> Option<T> {
    address(at, required(at, text, what)?, |text| parse(&with_local_host(text)))
}

/// Compiles a list of patterns, and reports each bad one on its own line.
pub fn rules<T>(at: &At, patterns: &[String], compile: impl Fn(&[String]) -> Result<T, String>) -> Option<T> {
    let compiled = compile(patterns).ok();
    if compiled.is_none() {
        for (index, pattern) in patterns.chunks(1).enumerate() {
            at.item(index).accept(compile(pattern));
        }
    }
    compiled
}

/// An identity, or a pattern for some. Only ASCII blanks around it are dropped, so no look-alike becomes the real name.
pub fn exact<'t>(at: &At, text: &'t str) -> &'t str {
    let text = text.trim_ascii();
    let is_unseen = |letter: &char| {
        !letter.is_ascii() && letter.is_whitespace() || matches!(letter, '\u{200b}'..='\u{200f}' | '\u{feff}')
    };
    if let Some(unseen) = text.chars().find(is_unseen) {
        at.warn(format_args!(
            "the blank U+{:04X} here is part of the name, and must match exactly; remove it",
            u32::from(unseen)
        ));
    }
    text
}

pub fn required_exact<'t>(at: &At, text: &'t str, what: &str) -> Option<&'t str> {
    required(at, text, what).map(|_| exact(at, text))
}

pub fn topic_rules(at: &At, patterns: &[String]) -> Option<TopicRules> {
    for (index, pattern) in patterns.iter().enumerate() {
        exact(&at.item(index), pattern);
    }
    rules(at, patterns, TopicRules::new)
}

pub fn name_patterns(at: &At, texts: &[String]) -> Vec<WordPattern> {
    each(at, texts, |text, at| name_pattern(text, at))
}

fn name_pattern(text: &str, at: &At) -> Option<WordPattern> {
    let text = required(at, text, "a name, or a pattern for some")?;
    if text.starts_with('!') {
        at.error("a pattern here cannot make an exception; list only what is allowed");
    }
    at.accept(WordPattern::new(text))
}

/// A name that is sent to a backend in a header.
pub fn header_text(at: &At, text: &str) -> String {
    let text = exact(at, text);
    if text.contains(char::is_control) {
        at.error("this goes into a header; remove its line breaks and control characters");
    }
    text.to_owned()
}

pub fn required_header_text(at: &At, text: &str, what: &str) -> String {
    required(at, text, what).map(|_| header_text(at, text)).unwrap_or_default()
}

pub fn principal(raw: &raw::Principal, at: &At) -> Principal {
    Principal {
        principal_type: required_header_text(&at.key("principal_type"), &raw.principal_type, "a type, such as user"),
        principal_id: required_header_text(&at.key("principal_id"), &raw.principal_id, "the subject's id"),
    }
}

/// Resolves every item of a list, and keeps the good ones.
pub fn each<Raw, T>(at: &At, items: &[Raw], mut resolve: impl FnMut(&Raw, &At) -> Option<T>) -> Vec<T> {
    items.iter().enumerate().filter_map(|(index, item)| resolve(item, &at.item(index))).collect()
}
