//! The portal's cookies. No backend sees one, or sets one.

use std::time::Duration;

use http::{HeaderMap, HeaderValue, header};

/// Browsers take a `__Host-` cookie only from the host itself, so that no neighbour under its domain can plant one.
const PREFIX: &str = "__Host-portal";
pub const SESSION: &str = "__Host-portal-session";
/// It marks the browser that began a login. Tabs that begin at once each set one, so each has an ending of its own.
pub const LOGIN: &str = "__Host-portal-login-";

fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(header::COOKIE).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';')).map(<[u8]>::trim_ascii)
}

fn is_ours(pair: &[u8]) -> bool {
    pair.get(..PREFIX.len()).is_some_and(|start| start.eq_ignore_ascii_case(PREFIX.as_bytes()))
}

/// The name and the value of each cookie whose name starts so.
pub fn named<'h>(headers: &'h HeaderMap, start: &str) -> impl Iterator<Item = (&'h str, &'h str)> {
    let pairs = pairs(headers).filter(move |pair| pair.starts_with(start.as_bytes()));
    pairs.filter_map(|pair| str::from_utf8(pair).ok()?.split_once('='))
}

/// A lifetime of zero removes the cookie.
pub fn set(headers: &mut HeaderMap, name: &str, value: &str, lifetime: Duration) {
    let seconds = lifetime.as_millis().div_ceil(1000);
    let line = format!("{name}={value}; Path=/; Max-Age={seconds}; Secure; HttpOnly; SameSite=Lax");
    if let Ok(line) = HeaderValue::try_from(line) {
        headers.append(header::SET_COOKIE, line);
    }
}

/// The backend's own cookies stay, in their order.
pub fn remove_from_request(headers: &mut HeaderMap) {
    if !pairs(headers).any(is_ours) {
        return;
    }
    let kept = pairs(headers).filter(|pair| !pair.is_empty() && !is_ours(pair)).collect::<Vec<_>>().join(&b"; "[..]);
    match HeaderValue::from_bytes(&kept) {
        Ok(line) if !kept.is_empty() => headers.insert(header::COOKIE, line),
        _ => headers.remove(header::COOKIE),
    };
}

pub fn remove_from_response(headers: &mut HeaderMap) {
    // A cookie with no name is sent back as its value alone.
    let sets_ours = |line: &HeaderValue| {
        let pair = line.as_bytes().trim_ascii();
        is_ours(pair.strip_prefix(b"=").unwrap_or(pair).trim_ascii())
    };
    if !headers.get_all(header::SET_COOKIE).iter().any(sets_ours) {
        return;
    }
    let kept: Vec<_> = headers.get_all(header::SET_COOKIE).iter().filter(|line| !sets_ours(line)).cloned().collect();
    headers.remove(header::SET_COOKIE);
    for line in kept {
        headers.append(header::SET_COOKIE, line);
    }
}
