//! Admits a frame, once, where it enters.
//!
//! A protobuf library ends its whole stream at a field that it cannot read, and libraries differ in what they can. So a
//! frame passes only in the form that all of them write and read alike. Its fields are also bounded in size and number,
//! because a frame of empty map entries takes over twenty times its size when it is decoded.

use prost::encoding::{decode_varint, encoded_len_varint};

use super::field::map_entry;
use super::scan::{Field, Malformed, fields};
use super::shape::{Content, Rule, Shape};
use super::{Direction, Frame, MAX_ID};
use crate::failure::{Failure, FailureKind};
use crate::limits::{MAX_HEAD_BYTES, MAX_HEADERS};

/// For all of a frame but its bulk. A head may hold its headers twice, and a gateway quotes fields in its errors.
pub const MAX_TEXT: usize = 4 * MAX_HEAD_BYTES;
/// For the lists and maps of one message. It leaves room for the headers that a gateway adds.
const MAX_ENTRIES: usize = MAX_HEADERS + 64;
/// For a frame with all that is nested in it. An entry of a map counts as three.
const MAX_FIELDS: usize = 4 * MAX_ENTRIES;
/// Every field may be this long.
const SHORT: usize = 256;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the frame's text and headers are over {MAX_TEXT} bytes")]
    TooLarge,
}

/// How long a field may be, by what it is for.
fn longest(name: &str) -> usize {
    match name {
        "resume_token" => SHORT,
        "request_id" | "tunnel_id" | "target_topic" | "recipient" | "dialled" | "instance" | "caller" => MAX_ID,
        "method" | "backend_name" | "app_workspace" | "grant_id" | "principal_id" | "upgrade" => 4 << 10,
        "remote_hint" | "message" | "detail" => 64 << 10,
        "path" | "headers" | "trailers" => 2 * MAX_HEAD_BYTES,
        _ => usize::MAX,
    }
}

impl Frame {
    /// Whether it may be decoded, and passed on to any peer. Fields that the schema lacks are only counted.
    pub fn check(&self, direction: Direction) -> Result<(), Flaw> {
        let mut tally = Tally::default();
        tally.message(&self.fields, self.kind.shape(direction), true)?;
        if self.fields.len() - tally.bulk > MAX_TEXT { Err(Flaw::TooLarge) } else { Ok(()) }
    }
}

impl From<Flaw> for Failure {
    fn from(flaw: Flaw) -> Self {
        let kind = if flaw == Flaw::TooLarge { FailureKind::TooLarge } else { FailureKind::DecodeFailed };
        kind.because(flaw)
    }
}

#[derive(Default)]
struct Tally {
    fields: usize,
    /// The bytes of fields such as a KV value, which only the envelope bounds.
    bulk: usize,
}

impl Tally {
    fn message(&mut self, message: &[u8], shape: Shape, is_payload: bool) -> Result<(), Malformed> {
        let mut seen = 0u64;
        let mut entries = 0;
        let mut keys = Vec::new();
        for field in fields(message) {
            let field = field?;
            self.count(&field)?;
            let Some(index) = shape.iter().position(|rule| rule.number == field.number) else { continue };
            let rule = &shape[index];
            let fault = |what: &str| Malformed(format!("{} {what}", rule.name));
            if !rule.repeated && seen & 1 << index != 0 {
                return Err(fault("is repeated"));
            }
            seen |= 1 << index;
            entries += usize::from(rule.repeated);
            match (rule.content, field.content) {
                (Content::Bytes, Some(_)) if is_payload => self.bulk += field.raw.len(),
                (Content::Text | Content::Bytes, Some(content)) => {
                    check_run(rule, content).map_err(|why| fault(&why))?
                }
                (Content::Message(shape), Some(nested)) => {
                    self.message(nested, shape, false).map_err(|why| within(rule, why))?;
                }
                (Content::Entry, Some(entry)) => {
                    keys.push((field.number, self.entry(entry).map_err(|why| within(rule, why))?));
                }
                (content, Some(packed)) if rule.repeated => {
                    entries += count_packed(content, packed).ok_or_else(|| fault("is not a list of numbers"))?;
                }
                (content, _) if holds_number(content, &field) => {}
                _ => return Err(fault("has the wrong type")),
            }
            if entries > MAX_ENTRIES {
                return Err(fault(&format!("has more than {MAX_ENTRIES} entries")));
            }
        }
        // One reader would take the first value of a key, another the last, and a third both.
        keys.sort_unstable();
        match keys.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => Err(Malformed(format!("the key {:.100?} is repeated", String::from_utf8_lossy(pair[0].1)))),
            None => Ok(()),
        }
    }

    /// Returns its key.
    fn entry<'a>(&mut self, entry: &'a [u8]) -> Result<&'a [u8], Malformed> {
        let mut key = None;
        let mut value = None;
        for field in fields(entry) {
            let field = field?;
            self.count(&field)?;
            let half = match field.number {
                map_entry::KEY => &mut key,
                map_entry::VALUE => &mut value,
                _ => return Err(Malformed("an entry holds more than a key and a value".into())),
            };
            let text = field.content.filter(|content| is_text(content));
            if half.replace(text.ok_or_else(|| Malformed("an entry is not UTF-8".into()))?).is_some() {
                return Err(Malformed("an entry has two keys or two values".into()));
            }
        }
        Ok(key.unwrap_or_default())
    }

    #[inline]
    fn count(&mut self, field: &Field) -> Result<(), Malformed> {
        self.fields += 1;
        if self.fields > MAX_FIELDS {
            return Err(Malformed(format!("there are more than {MAX_FIELDS} fields")));
        }
        if !field.is_shortest {
            return Err(Malformed(format!("field {} has a padded number", field.number)));
        }
        Ok(())
    }
}

fn within(rule: &Rule, Malformed(why): Malformed) -> Malformed {
    Malformed(format!("in {}, {why}", rule.name))
}

/// For text or bytes.
fn check_run(rule: &Rule, content: &[u8]) -> Result<(), String> {
    if content.len() > SHORT && content.len() > longest(rule.name) {
        return Err(format!("is over {} bytes", longest(rule.name)));
    }
    if matches!(rule.content, Content::Text) && !is_text(content) {
        return Err("is not UTF-8".into());
    }
    Ok(())
}

/// The test for ASCII is much the quicker on short text.
fn is_text(bytes: &[u8]) -> bool {
    bytes.is_ascii() || str::from_utf8(bytes).is_ok()
}

fn holds_number(content: Content, field: &Field) -> bool {
    match content {
        Content::Fixed(wire_type) => field.wire_type() == wire_type,
        _ => field.varint().is_some_and(|value| fits(content, value)),
    }
}

/// Some readers lose their place in a number that is wider than its field.
fn fits(content: Content, value: u64) -> bool {
    match content {
        Content::Flag => value <= 1,
        Content::Number32 => u32::try_from(value).is_ok() || i32::try_from(value.cast_signed()).is_ok(),
        Content::Number64 => true,
        _ => false,
    }
}

/// `None` if it is not a list of such numbers.
fn count_packed(content: Content, mut packed: &[u8]) -> Option<usize> {
    let mut count = 0;
    while !packed.is_empty() && count <= MAX_ENTRIES {
        let before = packed.len();
        let value = decode_varint(&mut packed).ok()?;
        if !fits(content, value) || before - packed.len() != encoded_len_varint(value) {
            return None;
        }
        count += 1;
    }
    Some(count)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{frame, number, text};
    use crate::wire::{Kind, ext, pb};

    fn verdict(kind: Kind, fields: &[Vec<u8>]) -> String {
        frame(kind, fields).check(Direction::Up).map_or_else(|flaw| flaw.to_string(), |()| "passes".into())
    }

    fn entries(field: u32, count: usize) -> Vec<u8> {
        (0..count).flat_map(|index| text(field, [text(1, index.to_string()), text(2, "v")].concat())).collect()
    }

    #[test]
    fn each_flaw_is_named() {
        let entry = |parts: &[Vec<u8>]| text(3, parts.concat());
        let control = |field: Vec<u8>| text(1000, field);
        for (kind, fields, expected) in [
            (Kind::HttpRequest, vec![text(17, b"\xff")], "in checked_access"),
            (Kind::HttpRequest, vec![text(17, text(6, b"\xff"))], "correlation_id is not UTF-8"),
            (Kind::HttpRequest, vec![text(18, b"\x0a\x05cut")], "in access_receipt, field 1 is cut short"),
            (Kind::HttpRequest, vec![text(4, b"\xff"), text(4, "/")], "path is not UTF-8"),
            (Kind::HttpRequest, vec![text(4, "/a"), text(4, "/b")], "path is repeated"),
            (Kind::HttpRequest, vec![number(6, 1)], "body has the wrong type"),
            (Kind::HttpRequest, vec![text(10, "1")], "timeout_ms has the wrong type"),
            (Kind::HttpRequest, vec![number(16, 1 << 40)], "proxy_chain_depth has the wrong type"),
            (Kind::HttpRequest, vec![number(7, 2)], "body_chunked has the wrong type"),
            (Kind::HttpRequest, vec![b"\x9a\x80\x80\x80\x80\x00\x00".into()], "field 3 has a padded number"),
            (Kind::HttpRequest, vec![b"\x1a\x80\x00".into()], "field 3 has a padded number"),
            (Kind::HttpRequest, vec![entries(5, MAX_ENTRIES + 1)], "headers has more than 1088 entries"),
            (Kind::HttpRequest, vec![number(500, 0).repeat(5000)], "more than 4352 fields"),
            (Kind::HttpRequest, vec![text(500, vec![0; MAX_TEXT])], "text and headers are over"),
            (Kind::HttpRequest, vec![text(8, text(10, text(5, "").repeat(2000)))], "workspace_scope has more"),
            (Kind::Message, vec![text(6, text(1, b"\xff"))], "in checked_access"),
            (Kind::Message, vec![text(7, text(3, text(2, text(2, b"\xff"))))], "patterns is not UTF-8"),
            (Kind::HttpResponse, vec![entry(&[text(1, b"\xff"), text(1, "a")])], "an entry is not UTF-8"),
            (Kind::HttpResponse, vec![entry(&[text(1, "a"), text(1, "b")])], "two keys"),
            (Kind::HttpResponse, vec![entry(&[text(3, "a")])], "more than a key and a value"),
            (Kind::HttpResponse, vec![entries(3, 9), entry(&[text(1, "4")])], "the key \"4\" is repeated"),
            (Kind::HttpResponse, vec![text(6, text(2, "x".repeat(70_000)))], "message is over 65536 bytes"),
            (Kind::TunnelOpen, vec![entries(5, 15_000)], "metadata has more than"),
            (Kind::TunnelOpen, vec![text(1000, text(5, [0; 257]))], "resume_token is over 256 bytes"),
            (Kind::TunnelAck, vec![control(text(13, "x".repeat(1025)))], "dialled is over 1024 bytes"),
            (Kind::TunnelAck, vec![control(text(5, [1; 2000]))], "missing has more than"),
            (Kind::TunnelAck, vec![control(text(5, b"\x80"))], "missing is not a list of numbers"),
            (Kind::HttpChunk, vec![control(text(10, vec![0; 300_000]))], "trailers is over"),
            (Kind::TunnelClose, vec![text(3, "x".repeat(70_000))], "detail is over"),
        ] {
            let verdict = verdict(kind, &fields);
            assert!(verdict.contains(expected), "{verdict:?} does not say {expected:?}");
        }
    }

    #[test]
    fn what_a_library_writes_passes_up_to_the_limits() {
        assert_eq!(verdict(Kind::HttpRequest, &[entries(5, MAX_ENTRIES), text(5000, b"newer\xff")]), "passes");
        let control = ext::Control { missing: vec![0, 300, u64::MAX], wanted_window: u32::MAX, ..Default::default() };
        let ack = pb::TunnelAck { control: Some(control), ..Default::default() };
        let response = pb::ProxyHttpResponse { status_code: -1, body_chunked: true, ..Default::default() };
        for frame in [Frame::new(Kind::TunnelAck, &ack), Frame::new(Kind::HttpResponse, &response)] {
            assert_eq!([Direction::Up, Direction::Down].map(|direction| frame.check(direction)), [Ok(()), Ok(())]);
        }
    }
}
