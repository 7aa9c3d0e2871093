//! A request path that no server can read as climbing out of where it starts.

use std::borrow::Cow;
use std::fmt::Write;

use crate::failure::{Failure, FailureKind};

/// The longest target that `http::Uri` holds.
const MAX_TARGET: usize = u16::MAX as usize - 1;

/// Characters that Unicode normalisation or a Windows code page turns into dots and separators.
const LOOKALIKES: [(char, &str); 8] = [
    ('\u{2024}', "."),
    ('\u{2025}', ".."),
    ('\u{fe52}', "."),
    ('\u{ff0e}', "."),
    ('\u{2215}', "/"),
    ('\u{fe68}', "/"),
    ('\u{ff0f}', "/"),
    ('\u{ff3c}', "/"),
];

/// Nothing is normalised, since servers disagree on how: a path is sent as it came, or it is refused.
#[derive(Debug, Clone, PartialEq)]
pub struct CleanPath<'a> {
    target: Cow<'a, str>,
    path_len: usize,
}

impl<'a> CleanPath<'a> {
    pub fn parse(path_and_query: &'a str) -> Result<Self, Failure> {
        let (path, query) = path_and_query.split_at(path_and_query.find('?').unwrap_or(path_and_query.len()));
        // The query may hold a credential, so no reason quotes it.
        let refuse = |kind: FailureKind, cause: &str| kind.because(format_args!("the path {cause}: {path:?}"));
        let malformed = |cause| refuse(FailureKind::DecodeFailed, cause);

        if !path.is_empty() && !path.starts_with('/') {
            return Err(malformed("must start with /"));
        }
        let (target, path_len) = if !path.is_empty() && path_and_query.bytes().all(is_sendable) {
            (Cow::Borrowed(path_and_query), path.len())
        } else if path_and_query.contains('#') {
            return Err(malformed("or its query has a #fragment; leave it out, or write # as %23"));
        } else if path_and_query.bytes().any(|byte| byte.is_ascii_control()) {
            return Err(malformed("or its query has a control character"));
        } else {
            let path = if path.is_empty() { "/".to_owned() } else { encode(path) };
            (Cow::Owned(format!("{path}{}", encode_unless(query, is_sendable_in_query))), path.len())
        };
        if target.len() > MAX_TARGET {
            return Err(malformed("and its query are longer than 64 KiB"));
        }
        let clean = Self { target, path_len };
        let sent = clean.path().as_bytes();
        let escaped = sent.contains(&b'%');
        if escaped && (0..sent.len()).any(|at| sent[at] == b'%' && escape_at(&sent[at..]).is_none()) {
            return Err(malformed("has a % without two hex digits after it; write % as %25"));
        }
        let hazard = if escaped { hazard_when_decoded(&decode_fully(sent)) } else { dot_segment(sent) };
        hazard.map_or(Ok(clean), |cause| Err(refuse(FailureKind::AclDenied, cause)))
    }

    /// The path and query to send.
    pub fn target(&self) -> &str {
        &self.target
    }

    /// What rules judge: the target without its query.
    pub fn path(&self) -> &str {
        &self.target[..self.path_len]
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = &[u8]> {
        self.path().as_bytes().split(|&byte| byte == b'/').skip(1)
    }
}

/// In a path and in a query alike.
fn is_sendable(byte: u8) -> bool {
    is_sendable_in_path(byte) && is_sendable_in_query(byte)
}

fn is_sendable_in_path(byte: u8) -> bool {
    byte.is_ascii_graphic() && !matches!(byte, b'#' | b'<' | b'>' | b'`')
}

fn is_sendable_in_query(byte: u8) -> bool {
    byte.is_ascii_graphic() && !matches!(byte, b'#' | b'<' | b'>' | b'"')
}

/// Percent-encodes what a request line cannot carry in its path.
pub(super) fn encode(path: &str) -> String {
    encode_unless(path, is_sendable_in_path)
}

fn encode_unless(text: &str, keep: fn(u8) -> bool) -> String {
    let mut encoded = String::with_capacity(text.len());
    for byte in text.bytes() {
        if keep(byte) {
            encoded.push(byte.into());
        } else {
            // Writing to a string cannot fail.
            let _ = write!(encoded, "%{byte:02X}");
        }
    }
    encoded
}

/// The byte that a leading `%XX` stands for.
fn escape_at(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    u8::try_from(digit(high)? * 16 + digit(low)?).ok()
}

/// One round of percent-decoding. A `%` that starts no escape stays.
pub fn percent_decode(mut text: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(text.len());
    while let Some(&first) = text.first() {
        let (byte, width) = escape_at(text).map_or((first, 1), |byte| (byte, 3));
        decoded.push(byte);
        text = &text[width..];
    }
    decoded
}

/// What any number of rounds of decoding comes to, in one pass. A hazard that shows in some round still shows here.
fn decode_fully(text: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(text.len());
    for &byte in text {
        decoded.push(byte);
        while let Some(byte) = decoded.last_chunk::<3>().and_then(|tail| escape_at(tail)) {
            decoded.truncate(decoded.len() - 3);
            decoded.push(byte);
        }
    }
    decoded
}

fn hazard_when_decoded(path: &[u8]) -> Option<&'static str> {
    let at_some_byte = (0..path.len()).find_map(|at| match path[at..] {
        [b'\0' | b'\t' | b'\n' | b'\r', ..] => {
            Some("has an encoded NUL, tab or line break, which servers cut at or drop")
        }
        [0xc0 | 0xc1, ..]
        | [0xe0, 0x80..=0x9f, ..]
        | [0xf0, 0x80..=0x8f, ..]
        | [0xf8, 0x80..=0x87, ..]
        | [0xfc, 0x80..=0x83, ..] => Some("has overlong UTF-8, which some servers read as . or /"),
        [b'%', b'u' | b'U', a, b, c, d, ..] if [a, b, c, d].iter().all(u8::is_ascii_hexdigit) => {
            Some("hides a %uXXXX escape, which some servers decode")
        }
        _ => None,
    });
    at_some_byte.or_else(|| if path.is_ascii() { dot_segment(path) } else { dot_segment(fold(path).as_bytes()) })
}

fn fold(path: &[u8]) -> String {
    let text = String::from_utf8_lossy(path).into_owned();
    LOOKALIKES.iter().fold(text, |text, (from, to)| if text.contains(*from) { text.replace(*from, to) } else { text })
}

fn dot_segment(path: &[u8]) -> Option<&'static str> {
    let found = path.split(|byte| matches!(byte, b'/' | b'\\')).any(is_dot_segment);
    found.then_some("has a . or .. segment, in some spelling, which could leave allow_paths; send the resolved path")
}

/// Tomcat drops `;parameters`, a proxy that decodes drops what follows `?` or `#`, and Windows drops padding.
fn is_dot_segment(segment: &[u8]) -> bool {
    let mut name =
        segment.iter().take_while(|byte| !b";?#".contains(byte)).skip_while(|&&byte| byte <= b' ').peekable();
    let dots = std::iter::from_fn(|| name.next_if_eq(&&b'.')).count();
    matches!(dots, 1 | 2) && name.all(|&byte| is_padding(byte))
}

/// What Windows drops from the end of a name.
pub(super) fn is_padding(byte: u8) -> bool {
    byte == b'.' || byte <= b' '
}
