//! Counts, times and sizes. `None` selects the key's default.

use std::time::Duration;

use super::values::given;
use crate::config::model::UNLIMITED_TIME;
use crate::config::problem::At;
use crate::config::units::{self, Size, Time};

/// As good as for ever, yet safe to add to any instant.
const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
/// As good as no limit, yet safe to add, and within what a semaphore counts.
const MAX_COUNT: usize = usize::MAX >> 4;

const TIMES: &str = "milliseconds, or a time such as 500ms, 30s, 5m, 2h or 30d";
const SIZES: &str = "bytes, or a size such as 512KiB, 10MB or 2GiB";

pub fn count(at: &At, number: Option<i64>) -> Option<usize> {
    positive(at, number?, "").map(countable)
}

pub fn size(at: &At, written: &Size) -> Option<usize> {
    amount(at, &written.0, units::bytes, SIZES, "").map(countable)
}

pub fn size_limit(at: &At, written: &Size) -> Option<u64> {
    if is_word(&written.0, "unlimited") {
        return Some(u64::MAX);
    }
    amount(at, &written.0, units::bytes, SIZES, "unlimited")
}

pub fn time(at: &At, written: &Time) -> Option<Duration> {
    amount(at, &written.0, units::milliseconds, TIMES, "").map(duration)
}

pub fn time_limit(at: &At, written: &Time) -> Option<Duration> {
    time_or_word(at, written, "unlimited", UNLIMITED_TIME)
}

pub fn time_or_word(at: &At, written: &Time, word: &str, meaning: Duration) -> Option<Duration> {
    if is_word(&written.0, word) {
        return Some(meaning);
    }
    amount(at, &written.0, units::milliseconds, TIMES, word).map(duration)
}

fn is_word(text: &str, word: &str) -> bool {
    text.trim().eq_ignore_ascii_case(word)
}

/// `word` is what the key takes beside amounts, or empty.
fn amount(at: &At, text: &str, parse: fn(&str) -> Option<i64>, forms: &str, word: &str) -> Option<u64> {
    let text = given(text)?;
    let other = if word.is_empty() { String::new() } else { format!(", or {word}") };
    let number = at.accept(parse(text).ok_or_else(|| format!("{text:?} is not valid here: write {forms}{other}")))?;
    positive(at, number, word)
}

fn positive(at: &At, number: i64, word: &str) -> Option<u64> {
    if number <= 0 {
        let other = if word.is_empty() { String::new() } else { format!(", or write {word} if you mean that") };
        at.warn(format_args!("{number} selects the default; remove the key{other}"));
    }
    u64::try_from(number).ok().filter(|&number| number > 0)
}

fn countable(number: u64) -> usize {
    usize::try_from(number).unwrap_or(MAX_COUNT).min(MAX_COUNT)
}

fn duration(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds).min(MAX_DURATION)
}
