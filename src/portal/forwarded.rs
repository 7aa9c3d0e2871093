//! What the portal tells a backend about who is asking. Nothing that the client wrote can pass for it.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, HeaderValue, header};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode_byte, utf8_percent_encode};

use super::cookies;
use crate::policy::User;
use crate::policy::headers::{FORWARDED_HOST, FORWARDED_PROTO, Folded, tokens};

const USER: HeaderName = HeaderName::from_static("x-forwarded-user");
const GROUPS: HeaderName = HeaderName::from_static("x-forwarded-groups");
const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
/// A group's name must not read as two.
const ESCAPED_IN_GROUPS: &AsciiSet = &CONTROLS.add(b',').add(b'%');

/// Whether a backend could take this header for a proxy's word.
pub fn is_a_proxys_word(name: &str) -> bool {
    let folded = Folded(name);
    folded.starts_with("x-forwarded-") || folded.is("forwarded") || folded.is("x-real-ip")
}

/// `host` is as the client wrote it.
pub fn write(headers: &mut HeaderMap, user: &User, address: IpAddr, host: HeaderValue) {
    let forged: Vec<_> = headers.keys().filter(|name| is_a_proxys_word(name.as_str())).cloned().collect();
    for name in forged {
        headers.remove(name);
    }
    keep_out_of_connection(headers);
    cookies::remove_from_request(headers);
    let groups = user.groups.iter().map(|group| escaped(group)).collect::<Vec<_>>().join(",");
    for (name, text) in [(USER, &user.name), (GROUPS, &groups), (FOR, &address.to_string())] {
        if !text.is_empty()
            && let Ok(value) = HeaderValue::from_bytes(text.as_bytes())
        {
            headers.insert(name, value);
        }
    }
    headers.insert(FORWARDED_HOST, host);
    headers.insert(FORWARDED_PROTO, HeaderValue::from_static("https"));
}

/// A header that `Connection` names is dropped on the way, so a client could have ours dropped.
fn keep_out_of_connection(headers: &mut HeaderMap) {
    if !tokens(headers, header::CONNECTION).any(is_a_proxys_word) {
        return;
    }
    let kept: Vec<_> = tokens(headers, header::CONNECTION).filter(|name| !is_a_proxys_word(name)).collect();
    match HeaderValue::try_from(kept.join(", ")) {
        Ok(value) => headers.insert(header::CONNECTION, value),
        Err(_) => headers.remove(header::CONNECTION),
    };
}

/// Spaces at either end are escaped too, since a backend would trim them.
fn escaped(group: &str) -> String {
    let inner = group.trim_matches(' ');
    let before = group.len() - group.trim_start_matches(' ').len();
    let after = group.len() - before - inner.len();
    let space = percent_encode_byte(b' ');
    format!("{}{}{}", space.repeat(before), utf8_percent_encode(inner, ESCAPED_IN_GROUPS), space.repeat(after))
}
