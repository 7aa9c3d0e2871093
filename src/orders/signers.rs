//! OpenSSH's `allowed_signers` file. A line is principals, options if it has any, and a public key.

use std::time::{Duration, SystemTime};

use ssh_key::{HashAlg, PublicKey};

use super::signature::ORDER_NAMESPACE;
use crate::policy::WordPattern;

/// No time zone is further from UTC.
const WIDEST_ZONE: Duration = Duration::from_secs(14 * 3600);

/// The principals that the file gives to the key with this fingerprint. An error says why there are none.
pub fn principals_of(file: &str, fingerprint: &str, now: SystemTime) -> Result<Vec<String>, String> {
    let mut principals = Vec::new();
    let mut unreadable = None;
    let mut reason = None;
    for (line, number) in lines(file) {
        let line = match line {
            Ok(line) if line.fingerprint == fingerprint => line,
            Ok(_) => continue,
            Err(flaw) => {
                unreadable.get_or_insert_with(|| format!(", whose line {number} {flaw}"));
                continue;
            }
        };
        match line.check_options(now) {
            Ok(()) => principals.extend(line.principals()),
            Err(flaw) => {
                reason = Some(format!("line {number} of the node's allowed_signers_file admits nobody: {flaw}"))
            }
        }
    }
    if !principals.is_empty() {
        return Ok(principals);
    }
    let absent =
        || format!("the key {fingerprint} is not in the node's allowed_signers_file{}", unreadable.unwrap_or_default());
    Err(reason.unwrap_or_else(absent))
}

/// Why lines of the file admit nobody.
pub fn flaws_of_signers(file: &str, now: SystemTime) -> impl Iterator<Item = String> {
    lines(file).filter_map(move |(line, number)| match line {
        Ok(line) => line.check_options(now).err().map(|flaw| format!("line {number} admits nobody: {flaw}")),
        Err(flaw) => Some(format!("line {number} {flaw}")),
    })
}

/// All but comments and blank lines, with their numbers.
fn lines(file: &str) -> impl Iterator<Item = (Result<Line<'_>, &'static str>, usize)> {
    let texts = file.trim_start_matches('\u{feff}').lines().map(str::trim_ascii).zip(1..);
    let read = |text| match Line::parse(text) {
        Some(line) => Ok(line),
        None if PublicKey::from_openssh(text).is_ok() => Err("has no principal before its key"),
        None => Err("has no key that can be read"),
    };
    texts.filter(|(text, _)| !text.is_empty() && !text.starts_with('#')).map(move |(text, number)| (read(text), number))
}

struct Line<'a> {
    principals: &'a str,
    options: &'a str,
    fingerprint: String,
}

impl<'a> Line<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let mut words = split_unquoted(text, &[' ', '\t']).filter(|word| !word.is_empty());
        let principals = words.next()?;
        let second = words.next()?;
        let third = words.next()?;
        let key = |kind, encoded| PublicKey::from_openssh(&format!("{kind} {encoded}")).ok();
        let (options, key) = match key(second, third) {
            Some(key) => ("", key),
            None => (second, key(third, words.next()?)?),
        };
        Some(Self { principals, options, fingerprint: key.fingerprint(HashAlg::Sha256).to_string() })
    }

    /// A name that starts with `!` is no principal, and takes away those that it matches.
    fn principals(&self) -> impl Iterator<Item = String> {
        let list = unquoted(self.principals).unwrap_or(self.principals);
        list.split(',').filter(move |name| !name.is_empty() && !is_excepted(name, list)).map(str::to_owned)
    }

    fn check_options(&self, now: SystemTime) -> Result<(), String> {
        for option in split_unquoted(self.options, &[',']).filter(|_| !self.options.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            let value = unquoted(value).unwrap_or_default();
            let holds = match name.to_ascii_lowercase().as_str() {
                "namespaces" => is_listed(ORDER_NAMESPACE, value),
                "valid-after" => moment(value).is_some_and(|(at, doubt)| now >= at + doubt),
                "valid-before" => moment(value).is_some_and(|(at, doubt)| now + doubt <= at),
                _ => return Err(format!("its option {name:.40} is not supported")),
            };
            if !holds {
                return Err(format!("its option {option:.80} does not hold"));
            }
        }
        Ok(())
    }
}

fn split_unquoted<'a>(text: &'a str, separators: &[char]) -> impl Iterator<Item = &'a str> {
    let mut is_quoted = false;
    let mut is_escaped = false;
    text.split(move |letter| {
        is_quoted ^= letter == '"' && !is_escaped;
        is_escaped = letter == '\\';
        !is_quoted && separators.contains(&letter)
    })
}

fn unquoted(text: &str) -> Option<&str> {
    text.strip_prefix('"')?.strip_suffix('"')
}

fn is_listed(name: &str, list: &str) -> bool {
    list.split(',').any(|pattern| matches(pattern, name) == Some(true)) && !is_excepted(name, list)
}

fn is_excepted(name: &str, list: &str) -> bool {
    let mut exceptions = list.split(',').filter_map(|pattern| pattern.strip_prefix('!'));
    name.starts_with('!') || exceptions.any(|pattern| matches(pattern, name) != Some(false))
}

/// OpenSSH has only `*` and `?`. `None` for a pattern that is too long to judge.
fn matches(pattern: &str, name: &str) -> Option<bool> {
    let pattern = WordPattern::new(&pattern.replace('\\', r"\\").replace('[', r"\[")).ok()?;
    Some(pattern.matches(name))
}

/// Reads `YYYYMMDD[HHMM[SS]]`. Without a `Z` it is in a zone that we do not know, and comes with that much doubt.
fn moment(text: &str) -> Option<(SystemTime, Duration)> {
    let in_utc = text.strip_suffix(['Z', 'z']);
    let digits = in_utc.unwrap_or(text);
    if ![8, 12, 14].contains(&digits.len()) || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let digits = format!("{digits:0<14}");
    let pair = |start: usize| &digits[start..start + 2];
    let spelled = format!("{}-{}-{}T{}:{}:{}Z", &digits[..4], pair(4), pair(6), pair(8), pair(10), pair(12));
    let doubt = if in_utc.is_some() { Duration::ZERO } else { WIDEST_ZONE };
    Some((humantime::parse_rfc3339(&spelled).ok()?, doubt))
}
