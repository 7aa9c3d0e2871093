//! Where a redirect leads, if it stays on its backend.

use bytes::Bytes;
use http::{Method, Response, StatusCode, header};

use crate::config::HttpUrl;

#[derive(Debug, PartialEq)]
pub struct Hop {
    pub method: Method,
    /// Without the backend's base path, as a caller would write it.
    pub target: String,
    pub body: Bytes,
}

/// `body` is `None` for one that was streamed, and so cannot be sent again.
pub fn next_hop<B>(
    answer: &Response<B>,
    url: &HttpUrl,
    method: &Method,
    target: &str,
    body: Option<Bytes>,
) -> Option<Hop> {
    let (method, body) = match answer.status() {
        StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND | StatusCode::SEE_OTHER => {
            (if method == Method::HEAD { Method::HEAD } else { Method::GET }, Bytes::new())
        }
        StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT => (method.clone(), body?),
        _ => return None,
    };
    let location = answer.headers().get(header::LOCATION)?.to_str().ok()?;
    Some(Hop { method, target: resolve(location, url, target)?, body })
}

fn resolve(location: &str, url: &HttpUrl, current: &str) -> Option<String> {
    let location = location.split('#').next().filter(|location| !location.is_empty())?;
    let current = current.split('?').next()?;
    let scheme = if url.tls { "https:" } else { "http:" };
    let absolute = match location.strip_prefix(scheme).unwrap_or(location).strip_prefix("//") {
        Some(rest) => {
            let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
            authority.as_bytes().eq_ignore_ascii_case(url.host.as_bytes()).then_some(path)?
        }
        None if location.starts_with('/') => location,
        None if location.starts_with('?') => return Some([current, location].concat()),
        None if location.split(['/', '?']).next()?.contains(':') => return None,
        None => return Some([&current[..=current.rfind('/')?], location.trim_start_matches("./")].concat()),
    };
    let within = absolute.strip_prefix(&url.path)?;
    match within.as_bytes().first() {
        Some(b'/') => Some(within.into()),
        Some(b'?') | None if url.path.is_empty() => Some(format!("/{within}")),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Endpoint;

    #[test]
    fn only_locations_under_the_backends_url_resolve() {
        let endpoint = Endpoint::Tcp("app:80".parse().unwrap());
        let url = HttpUrl {
            endpoint,
            tls: false,
            h2c: false,
            host: "app".parse().unwrap(),
            path: "/base".into(),
            basic_auth: None,
        };
        for (location, expected) in [
            ("/base/x?y#z", Some("/x?y")),
            ("http://APP/base/x", Some("/x")),
            ("//app/base/x", Some("/x")),
            ("./c", Some("/a/c")),
            ("?q", Some("/a/b?q")),
            ("/basement", None),
            ("/other", None),
            ("https://app/base/x", None),
            ("http://app@evil/base/x", None),
            ("//evil/base/x", None),
        ] {
            assert_eq!(resolve(location, &url, "/a/b?old=/").as_deref(), expected, "{location}");
        }
    }
}
