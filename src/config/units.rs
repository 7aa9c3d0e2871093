//! Numbers, times and sizes as they are written: `0x10`, `30s`, `512KiB`, `unlimited`.

use std::num::IntErrorKind;

use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Default, Deserialize, JsonSchema)]
#[schemars(extend("type" = ["integer", "string"], "examples" = ["500ms", "30s", "5m", "2h", "30d"]))]
pub struct Time(pub String);

#[derive(Default, Deserialize, JsonSchema)]
#[schemars(extend("type" = ["integer", "string"], "examples" = ["512KiB", "10MB", "2GiB"]))]
pub struct Size(pub String);

const MILLISECONDS: [(&str, u64); 5] = [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
const BYTES: [(&str, u64); 9] = [
    ("B", 1),
    ("KB", 1000),
    ("MB", 1_000_000),
    ("GB", 1_000_000_000),
    ("TB", 1_000_000_000_000),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("TiB", 1 << 40),
];

/// Parts add up, as in `1h30m`. Case counts, since `1M` is a month to some.
pub fn milliseconds(text: &str) -> Option<i64> {
    if let Some(plain) = integer(text) {
        return Some(plain);
    }
    let mut total: i64 = 0;
    let mut rest = text;
    while !rest.is_empty() {
        let (number, unit, after) = split_amount(rest);
        let (_, scale) = MILLISECONDS.iter().find(|(name, _)| *name == unit)?;
        total = total.saturating_add(scaled(number, *scale)?);
        rest = after;
    }
    Some(total)
}

/// `10M` is refused, since programs disagree on whether it is `10MB` or `10MiB`.
pub fn bytes(text: &str) -> Option<i64> {
    integer(text).or_else(|| {
        let (number, unit, "") = split_amount(text) else { return None };
        let (_, scale) = BYTES.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
        scaled(number, *scale)
    })
}

/// A number, its unit, and what follows.
fn split_amount(text: &str) -> (&str, &str, &str) {
    let after_number = text.trim_start_matches(|letter: char| letter.is_ascii_digit() || letter == '.');
    let from_unit = after_number.trim_start();
    let rest = from_unit.trim_start_matches(|letter: char| letter.is_ascii_alphabetic());
    (&text[..text.len() - after_number.len()], &from_unit[..from_unit.len() - rest.len()], rest.trim_start())
}

/// It saturates, and a fraction never becomes the zero that selects a default.
fn scaled(number: &str, scale: u64) -> Option<i64> {
    let exact = number.parse::<f64>().ok()? * scale as f64;
    Some((exact.round() as i64).max(i64::from(exact > 0.0)))
}

/// The forms that Go's YAML library takes, where a leading zero means octal. It saturates.
pub fn integer(text: &str) -> Option<i64> {
    let text = text.replace('_', "").to_ascii_lowercase();
    let prefixed = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)];
    let exact =
        prefixed.into_iter().find_map(|(prefix, radix)| match i64::from_str_radix(text.strip_prefix(prefix)?, radix) {
            Err(error) if *error.kind() == IntErrorKind::PosOverflow => Some(i64::MAX),
            parsed => parsed.ok(),
        });
    exact.or_else(|| text.parse::<f64>().ok().filter(|number| number.fract() == 0.0).map(|number| number as i64))
}
