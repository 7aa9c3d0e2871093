//! HTTP headers on the wire: our ordered block, and the stock map that holds one UTF-8 value for each name.

use bytes::{BufMut, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use memchr::{memchr, memchr_iter};

use super::Malformed;
use super::pb::MapEntry;

pub type Header = (HeaderName, HeaderValue);

/// For guessing how many headers a block holds.
const TYPICAL_LINE: usize = 24;

pub fn to_block<'a>(headers: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Bytes {
    let mut block = Vec::with_capacity(512);
    for (name, value) in headers {
        block.put_slice(name.as_ref());
        block.put_u8(b':');
        block.put_slice(value.as_bytes());
        block.put_u8(b'\n');
    }
    block.into()
}

pub fn from_block(block: &Bytes) -> Result<HeaderMap, Malformed> {
    let incomplete = || Malformed("a header line is incomplete".into());
    if block.last().is_some_and(|last| *last != b'\n') {
        return Err(incomplete());
    }
    let mut next_line = 0;
    let lines = memchr_iter(b'\n', block).map(|end| {
        let start = std::mem::replace(&mut next_line, end + 1);
        let colon = start + memchr(b':', &block[start..end]).ok_or_else(incomplete)?;
        parse(&block[start..colon], block.slice(colon + 1..end))
    });
    collect(lines, block.len() / TYPICAL_LINE)
}

pub fn from_map<'a>(entries: impl IntoIterator<Item = &'a MapEntry>) -> Result<HeaderMap, Malformed> {
    collect(entries.into_iter().map(from_entry), 0)
}

pub fn from_entry(entry: &MapEntry) -> Result<Header, Malformed> {
    parse(&entry.key, entry.value.slice_ref(entry.value.trim_ascii()))
}

fn parse(name: &[u8], value: Bytes) -> Result<Header, Malformed> {
    let invalid = |what| Malformed(format!("header {:?} has an invalid {what}", String::from_utf8_lossy(name)));
    let parsed = HeaderName::from_bytes(name).map_err(|_| invalid("name"))?;
    Ok((parsed, HeaderValue::from_maybe_shared(value).map_err(|_| invalid("value"))?))
}

/// Collects headers. More than `MAX_HEADERS` are an error, which also keeps the map from overflowing.
fn collect(headers: impl Iterator<Item = Result<Header, Malformed>>, expected: usize) -> Result<HeaderMap, Malformed> {
    let mut map = HeaderMap::with_capacity(expected.min(48));
    for (count, header) in headers.enumerate() {
        let (name, value) = header?;
        if count == crate::limits::MAX_HEADERS || map.try_append(name, value).is_err() {
            return Err(Malformed(format!("there are more than {} headers", crate::limits::MAX_HEADERS)));
        }
    }
    Ok(map)
}

/// The stock form. Repeats are joined, except that each `Set-Cookie` gets a spelling of its own.
pub fn to_map<'a>(headers: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Vec<MapEntry> {
    // All the entries share one allocation.
    let mut text = BytesMut::new();
    let mut entries = Vec::new();
    let mut headers = headers.into_iter().peekable();
    let mut previous = None;
    let mut variant = 0;
    while let Some((name, value)) = headers.next() {
        if previous.is_none() {
            text.reserve(512);
        }
        variant = if previous.replace(name) == Some(name) { variant + 1 } else { 0 };
        put_spelling(&mut text, name, variant);
        let key = text.split().freeze();
        put_utf8(&mut text, value);
        let joins = name != header::SET_COOKIE || variant + 1 == COOKIE_SPELLINGS;
        while let Some((_, value)) = headers.next_if(|(next, _)| joins && *next == name) {
            text.put_slice(if name == header::COOKIE { b"; " } else { b", " });
            put_utf8(&mut text, value);
        }
        entries.push(MapEntry { key, value: text.split().freeze() });
    }
    entries
}

/// `Set-Cookie` has nine letters.
const COOKIE_SPELLINGS: usize = 1 << 9;

/// `Content-Type` for variant 0; each bit of another variant flips the case of one letter.
fn put_spelling(out: &mut BytesMut, name: &HeaderName, mut variant: usize) {
    let start = out.len();
    let mut starts_word = true;
    out.put_slice(name.as_ref());
    for byte in &mut out[start..] {
        if byte.is_ascii_alphabetic() {
            if starts_word != (variant & 1 == 1) {
                byte.make_ascii_uppercase();
            }
            variant >>= 1;
        }
        starts_word = *byte == b'-';
    }
}

/// A value that is not UTF-8 is read as Latin-1, as HTTP once defined it.
fn put_utf8(out: &mut BytesMut, value: &HeaderValue) {
    match str::from_utf8(value.as_bytes()) {
        Ok(text) => out.put_slice(text.as_bytes()),
        Err(_) => out.put_slice(value.as_bytes().iter().copied().map(char::from).collect::<String>().as_bytes()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> HeaderMap {
        let block = Bytes::from_static(b"set-cookie:a=1\nset-cookie:b=2\nvary:a\nvary:b\nx-name:r\xe9: s\nempty:\n");
        let headers = from_block(&block).unwrap();
        assert_eq!(to_block(&headers), block);
        headers
    }

    #[test]
    fn the_stock_map_loses_no_value() {
        let map = to_map(&sample());
        let text = |bytes| str::from_utf8(bytes).unwrap();
        let pairs: Vec<_> = map.iter().map(|entry| (text(&entry.key), text(&entry.value))).collect();
        let expected =
            [("Set-Cookie", "a=1"), ("set-Cookie", "b=2"), ("Vary", "a, b"), ("X-Name", "ré: s"), ("Empty", "")];
        assert_eq!(pairs, expected);
    }

    #[test]
    fn a_bad_block_is_an_error() {
        for block in [&b"no colon\n"[..], b"a:b", b":b\n", b"a b:c\n", b"a:b\rc\n", b"a:\0\n", &b"a:b\n".repeat(2000)] {
            assert!(from_block(&Bytes::copy_from_slice(block)).is_err(), "{block:?}");
        }
    }
}
