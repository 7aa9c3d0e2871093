//! HTTP headers on the wire: our ordered block, and the stock map that holds one UTF-8 value for each name.

use bytes::{BufMut, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::Malformed;
use super::pb::MapEntry;

pub type Header = (HeaderName, HeaderValue);

pub fn to_block<'a>(headers: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Bytes {
    let mut block = Vec::with_capacity(256);
    for (name, value) in headers {
        block.put_slice(name.as_ref());
        block.put_u8(b':');
        block.put_slice(value.as_bytes());
        block.put_u8(b'\n');
    }
    block.into()
}

pub fn from_block(block: &Bytes) -> impl Iterator<Item = Result<Header, Malformed>> {
    block.split_inclusive(|byte| *byte == b'\n').map(|line| {
        let parts = line.strip_suffix(b"\n").zip(line.iter().position(|byte| *byte == b':'));
        let (line, colon) = parts.ok_or_else(|| Malformed("a header line is incomplete".into()))?;
        parse(&line[..colon], block.slice_ref(&line[colon + 1..]))
    })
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
pub fn collect(headers: impl Iterator<Item = Result<Header, Malformed>>, spare: usize) -> Result<HeaderMap, Malformed> {
    let mut map = HeaderMap::with_capacity(12 + spare);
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
    let mut entries: Vec<(Vec<u8>, Vec<u8>)> = Vec::new();
    let (mut previous, mut repeats) = (None, 0);
    for (name, value) in headers {
        repeats = if previous.replace(name) == Some(name) { repeats + 1 } else { 0 };
        match entries.last_mut() {
            Some((_, joined)) if repeats > 0 && (name != header::SET_COOKIE || repeats >= COOKIE_SPELLINGS) => {
                joined.put_slice(if name == header::COOKIE { b"; " } else { b", " });
                put_utf8(joined, value);
            }
            _ => {
                let mut text = Vec::new();
                put_utf8(&mut text, value);
                entries.push((spelling(name, repeats), text));
            }
        }
    }
    entries.into_iter().map(|(key, value)| MapEntry { key: key.into(), value: value.into() }).collect()
}

/// `Set-Cookie` has nine letters.
const COOKIE_SPELLINGS: usize = 1 << 9;

/// `Content-Type` for variant 0; each bit of another variant flips the case of one letter.
fn spelling(name: &HeaderName, mut variant: usize) -> Vec<u8> {
    let (mut spelt, mut starts_word) = (name.as_str().as_bytes().to_vec(), true);
    for byte in &mut spelt {
        if byte.is_ascii_alphabetic() {
            if starts_word != (variant & 1 == 1) {
                byte.make_ascii_uppercase();
            }
            variant >>= 1;
        }
        starts_word = *byte == b'-';
    }
    spelt
}

/// A value that is not UTF-8 is read as Latin-1, as HTTP once defined it.
fn put_utf8(out: &mut Vec<u8>, value: &HeaderValue) {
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
        let headers = collect(from_block(&block), 0).unwrap();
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
            assert!(collect(from_block(&Bytes::copy_from_slice(block)), 0).is_err(), "{block:?}");
        }
    }
}
