//! The kinds of value that several sections have.

use std::path::PathBuf;
use std::time::Duration;

use crate::config::model::{Principal, Secret, SecretSource};
use crate::config::problem::At;
use crate::config::{raw, redact_url};

/// As good as for ever, yet safe to add to any instant.
const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
/// As good as no limit, yet safe to add, and within what a semaphore counts.
const MAX_COUNT: usize = usize::MAX >> 4;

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

pub fn positive(number: i64) -> Option<u64> {
    u64::try_from(number).ok().filter(|&number| number > 0)
}

pub fn count(number: i64) -> Option<usize> {
    positive(number).map(|number| usize::try_from(number).unwrap_or(MAX_COUNT).min(MAX_COUNT))
}

pub fn millis(number: i64) -> Option<Duration> {
    positive(number).map(|number| Duration::from_millis(number).min(MAX_DURATION))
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

/// Text that is sent to a backend in a header.
pub fn header_text(at: &At, text: &str) -> String {
    let text = text.trim();
    if text.contains(char::is_control) {
        at.error("this goes into a header; remove its line breaks and control characters");
    }
    text.to_owned()
}

pub fn required_header_text(at: &At, text: &str, what: &str) -> String {
    header_text(at, required(at, text, what).unwrap_or_default())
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
