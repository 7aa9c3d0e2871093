//! The `Host` that a backend gets, and the URLs in headers that must change with it.

use http::uri::Authority;
use http::{HeaderMap, HeaderValue, header};

use crate::config::{HostHeader, HttpBackend, HttpUrl};
use crate::policy::headers::{FORWARDED_HOST, FORWARDED_PROTO};

/// The names of one request's two ends.
pub struct Hosts<'a> {
    url: &'a HttpUrl,
    /// The caller's `Host`, if it sent a valid one.
    asked: Option<&'a HeaderValue>,
    /// What a proxy in front of the caller says that its own client asked for.
    forwarded: Option<&'a HeaderValue>,
    pub sent: &'a HeaderValue,
}

/// A `Destination` as the backend gets it.
pub struct Destination {
    pub header: String,
    /// Each path that a backend may take it for, as a caller would write it. The rules must admit them all.
    pub paths: Vec<String>,
}

impl<'a> Hosts<'a> {
    pub fn new(backend: &'a HttpBackend, caller_headers: &'a HeaderMap) -> Self {
        let is_valid =
            |host: &&HeaderValue| !host.as_bytes().contains(&b'@') && Authority::try_from(host.as_bytes()).is_ok();
        let asked = caller_headers.get(header::HOST).filter(is_valid);
        let sent = match &backend.host {
            HostHeader::OfUrl => &backend.url.host,
            HostHeader::Preserved => asked.unwrap_or(&backend.url.host),
            HostHeader::Fixed(host) => host,
        };
        Self { url: &backend.url, asked, forwarded: caller_headers.get(FORWARDED_HOST), sent }
    }

    fn is_replaced(&self) -> bool {
        self.asked != Some(self.sent)
    }

    /// Tells the backend what the client asked for, unless the client has.
    pub fn add_forwarded(&self, headers: &mut HeaderMap) {
        if let Some(asked) = self.asked {
            headers.entry(FORWARDED_HOST).or_insert_with(|| asked.clone());
            headers.entry(FORWARDED_PROTO).or_insert(HeaderValue::from_static("http"));
        }
    }

    /// Whether a backend that compares the two would find that the `Origin` is not the `Host` that we gave it.
    pub fn hides_origin(&self, caller_headers: &HeaderMap) -> bool {
        let origin = caller_headers.get(header::ORIGIN).and_then(|origin| Reference::parse(origin.to_str().ok()?));
        self.is_replaced() && origin.is_some_and(|origin| !origin.names(self.sent, self.url.tls))
    }

    /// Makes the URLs of a response that name the backend lead back through the caller.
    pub fn lead_back(&self, headers: &mut HeaderMap) {
        for name in [header::LOCATION, header::CONTENT_LOCATION] {
            if let Some(value) = headers.get_mut(name)
                && let Some(path) = str::from_utf8(value.as_bytes()).ok().and_then(|text| self.path_for_caller(text))
                && let Ok(path) = HeaderValue::try_from(path)
            {
                *value = path;
            }
        }
    }

    /// A path alone is right whatever name and scheme the client used.
    fn path_for_caller(&self, location: &str) -> Option<String> {
        if !self.is_replaced() && self.url.path.is_empty() {
            return None;
        }
        let reference = Reference::parse(location)?;
        if reference.authority.is_some() && !self.is_backend(&reference) {
            return None;
        }
        let path = self.below_base(reference.rest)?;
        // A client would take `//name` for another host.
        let looks_like_a_host = path[1..].starts_with(['/', '\\', '\t']);
        Some(if looks_like_a_host { format!("/.{path}") } else { path })
    }

    /// Some servers join the name in `Host` to the port that they listen on.
    fn is_backend(&self, reference: &Reference) -> bool {
        let tls = self.url.tls;
        let joined = place(self.sent, tls).zip(place(&self.url.host, tls)).map(|((name, _), (_, port))| (name, port));
        reference.names(&self.url.host, tls)
            || reference.names(self.sent, tls)
            || (joined.is_some() && reference.place(tls) == joined)
    }

    fn below_base(&self, path: &str) -> Option<String> {
        let within = path.strip_prefix(&self.url.path)?;
        match within.as_bytes().first() {
            Some(b'/') => Some(within.into()),
            Some(b'?' | b'#') | None => Some(format!("/{within}")),
            _ => None,
        }
    }

    /// The `Destination` of a request for `target`. One that names another server passes as it is. `None` if it is
    /// malformed, or may lie outside the backend's `url`.
    pub fn destination(&self, text: &str, target: &str) -> Option<Destination> {
        // Some parsers take it for a slash.
        if text.contains('\\') {
            return None;
        }
        let Some(reference) = Reference::parse(text) else { return self.relative_destination(text, target) };
        let is_asked = |host: &HeaderValue| reference.names(host, reference.tls.unwrap_or(false));
        let start = match reference.authority {
            None => String::new(),
            Some(_) if self.asked.into_iter().chain(self.forwarded).any(is_asked) => {
                format!("{}://{}", if self.url.tls { "https" } else { "http" }, self.sent.to_str().ok()?)
            }
            Some(_) => {
                // Parsers disagree on where a malformed authority ends, and so on the path.
                reference.place(false)?;
                return Some(Destination { header: text.into(), paths: vec![self.below_base(reference.rest)?] });
            }
        };
        Some(Destination {
            header: [&start, &self.url.path, reference.rest].concat(),
            paths: vec![reference.rest.into()],
        })
    }

    /// CouchDB looks for such a name beside the request's own path, and some WebDAV servers below their root.
    fn relative_destination(&self, text: &str, target: &str) -> Option<Destination> {
        let own_path = target.split('?').next()?;
        let folder = own_path.rsplit_once('/').map_or("", |(folder, _)| folder);
        // What comes before a colon may be taken for a scheme.
        let after_scheme = text.split_once(':').map(|(_, rest)| rest);
        let mut paths = Vec::new();
        for name in std::iter::once(text).chain(after_scheme) {
            if name.is_empty() || name.starts_with(['/', '?']) {
                return None;
            }
            paths.push(format!("{folder}/{name}"));
            paths.push(self.below_base(&format!("/{name}"))?);
        }
        Some(Destination { header: text.into(), paths })
    }
}

/// A header's URL as text. Bytes that are not UTF-8 are percent-encoded.
pub fn url_text(value: &HeaderValue) -> String {
    let mut text = String::new();
    for chunk in value.as_bytes().trim_ascii().utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|byte| format!("%{byte:02X}")));
    }
    text
}

/// An `http` or `https` URL, or one that leaves out its scheme, or its host too.
struct Reference<'a> {
    tls: Option<bool>,
    authority: Option<&'a str>,
    /// The path, and whatever follows it.
    rest: &'a str,
}

impl<'a> Reference<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (tls, text) = match text.split_once(':') {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (Some(false), rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (Some(true), rest),
            _ => (None, text),
        };
        let Some(text) = text.strip_prefix("//") else {
            return (tls.is_none() && text.starts_with('/')).then_some(Self { tls, authority: None, rest: text });
        };
        let (authority, rest) = text.split_at(text.find(['/', '?', '#']).unwrap_or(text.len()));
        Some(Self { tls, authority: Some(authority), rest })
    }

    /// `tls` is what a missing scheme stands for.
    fn place(&self, tls: bool) -> Option<(String, u16)> {
        place(self.authority?, self.tls.unwrap_or(tls))
    }

    fn names(&self, host: &HeaderValue, tls: bool) -> bool {
        self.place(tls).is_some_and(|own| place(host, tls) == Some(own))
    }
}

/// The name in lower case, and the port.
fn place(authority: impl AsRef<[u8]>, tls: bool) -> Option<(String, u16)> {
    let authority = Authority::try_from(authority.as_ref()).ok()?;
    Some((authority.host().to_ascii_lowercase(), authority.port_u16().unwrap_or(if tls { 443 } else { 80 })))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Endpoint;

    static ASKED: HeaderValue = HeaderValue::from_static("front:8888");
    static FIXED: HeaderValue = HeaderValue::from_static("wiki");

    fn url(host: &str, path: &str) -> HttpUrl {
        let endpoint = Endpoint::Tcp("app:80".parse().unwrap());
        HttpUrl { endpoint, tls: false, h2c: false, host: host.parse().unwrap(), path: path.into(), basic_auth: None }
    }

    fn hosts<'a>(url: &'a HttpUrl, sent: &'a HeaderValue) -> Hosts<'a> {
        Hosts { url, asked: Some(&ASKED), forwarded: None, sent }
    }

    #[test]
    fn only_a_location_on_the_backend_leads_back() {
        let url = url("app", "");
        for (location, expected) in [
            ("http://app/x?y=http://app/#z", Some("/x?y=http://app/#z")),
            ("HTTP://APP:80", Some("/")),
            ("//app?q", Some("/?q")),
            ("http://app//evil.test/x", Some("/.//evil.test/x")),
            ("http://app/\\evil.test", Some("/./\\evil.test")),
            ("https://app/x", None),
            ("http://app:81/x", None),
            ("http://app.evil.test/x", None),
            ("http://app@evil.test/x", None),
            ("next", None),
        ] {
            assert_eq!(hosts(&url, &url.host).path_for_caller(location).as_deref(), expected, "{location}");
        }
        assert_eq!(hosts(&url, &ASKED).path_for_caller("http://app/x"), None);
    }

    #[test]
    fn a_location_loses_the_base_path_under_any_of_the_backends_names() {
        let url = url("app:8000", "/base");
        for location in ["/base/x", "http://app:8000/base/x", "http://wiki/base/x", "http://wiki:8000/base/x"] {
            assert_eq!(hosts(&url, &FIXED).path_for_caller(location).as_deref(), Some("/x"), "{location}");
        }
        assert_eq!(hosts(&url, &ASKED).path_for_caller("http://front:8888/base/x").as_deref(), Some("/x"));
        assert_eq!(hosts(&url, &FIXED).path_for_caller("http://app:8000/base").as_deref(), Some("/"));
        assert_eq!(hosts(&url, &FIXED).path_for_caller("http://app:8000/base?x=1").as_deref(), Some("/?x=1"));
        assert_eq!(hosts(&url, &FIXED).path_for_caller("http://app:8000/basement"), None);
    }

    #[test]
    fn a_destination_gets_the_backends_name_and_base_path() {
        let url = url("app:8000", "/base");
        for (text, header) in [
            ("http://FRONT:8888/x", "http://app:8000/base/x"),
            ("/x", "/base/x"),
            ("http://app:8000/base/x", "http://app:8000/base/x"),
        ] {
            let destination = hosts(&url, &url.host).destination(text, "/a").unwrap();
            assert_eq!(destination.header, header);
            assert_eq!(destination.paths, ["/x"]);
        }
        for text in ["http://other/x", "x", "http://h\\secret/base/x", "http:///base/x", "http:/base/x"] {
            assert!(hosts(&url, &url.host).destination(text, "/a").is_none(), "{text}");
        }
    }

    #[test]
    fn a_relative_destination_has_every_path_that_it_could_mean() {
        let url = url("app", "");
        let paths = |text| hosts(&url, &url.host).destination(text, "/db/doc?rev=a/b").map(|found| found.paths);
        assert_eq!(paths("copy").unwrap(), ["/db/copy", "/copy"]);
        assert_eq!(paths("user:b").unwrap(), ["/db/user:b", "/user:b", "/db/b", "/b"]);
        assert_eq!(["", "?x", "ftp://h/x"].map(paths), [None, None, None]);
    }
}
