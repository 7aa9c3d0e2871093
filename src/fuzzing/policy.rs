//! Paths, patterns and redirects: nothing gets out of where a rule confines it.

use http::uri::PathAndQuery;
use http::{Method, Response, StatusCode, Uri, header};

use super::lines;
use crate::config::{HttpUrl, Protocol};
use crate::policy::{
    CleanPath, HintRules, HostPattern, PathRules, Scopes, TopicRules, canonical_topic, percent_decode,
};
use crate::terminator::next_hop;

/// A clean path is sent as it was judged, and no number of rounds of decoding makes it climb.
pub fn clean_path(input: &[u8]) {
    let Some([text]) = lines(input) else { return };
    let Ok(clean) = CleanPath::parse(text) else { return };
    let sent: PathAndQuery = clean.target().parse().expect("a clean path can be sent");
    assert_eq!((sent.as_str(), sent.path()), (clean.target(), clean.path()));
    assert_eq!(CleanPath::parse(clean.target()).ok().as_ref(), Some(&clean));

    let mut reading = clean.path().as_bytes().to_vec();
    loop {
        let mut names = reading.split(|byte| b"/\\".contains(byte)).filter_map(|s| s.split(|b| *b == b';').next());
        assert!(!names.any(|name| name == b"." || name == b".."));
        assert!(!reading.iter().any(|byte| b"\0\r\n".contains(byte)));
        match percent_decode(&reading) {
            decoded if decoded == reading => return,
            decoded => reading = decoded,
        }
    }
}

/// A pattern on the first line and a text on the second, tried as every kind of rule.
pub fn patterns(input: &[u8]) {
    let Some([pattern, text]) = lines(input) else { return };
    let pattern = pattern.trim();
    topics(pattern, text.trim());
    hosts(pattern, text);
    scopes(pattern, text);
    if let (Ok(rules), Ok(path)) = (PathRules::new(&[pattern]), CleanPath::parse(text))
        && rules.admits(&path)
    {
        // Up to its first wildcard or escape, a pattern means itself.
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "/._-".contains(letter);
        let literal = pattern.split(|letter| !is_plain(letter)).next().unwrap_or_default();
        assert!(path.path().starts_with(literal.trim_end_matches('/')));
        assert!(pattern.ends_with('*') || path.path().matches('/').count() <= pattern.matches('/').count());
    }
}

fn topics(pattern: &str, topic: &str) {
    let canonical = canonical_topic(pattern);
    assert_eq!(canonical.replace([':', '.'], ""), pattern.replace([':', '.'], ""), "only separators change");
    assert_eq!(canonical_topic(&canonical), canonical);
    let Ok(rules) = TopicRules::new(&[pattern]) else { return };
    assert!(rules.matches(pattern), "a pattern matches its own text");
    let matched = rules.matches(topic);
    // Dots have a meaning of their own in topics, and classes are compared with a model in the unit tests.
    if !pattern.contains(['.', '[', '\\']) && pattern != "*" && !topic.is_empty() && topic.is_ascii() {
        assert_eq!(matched, wildcards_match(pattern.as_bytes(), topic.as_bytes()));
    }
}

/// `*` and `?` as Go's `path.Match` has them: neither takes a slash.
fn wildcards_match(pattern: &[u8], text: &[u8]) -> bool {
    // Whether the pattern so far matches each prefix of the text.
    let mut reached: Vec<_> = (0..=text.len()).map(|length| length == 0).collect();
    for &wanted in pattern {
        let mut next = vec![wanted == b'*' && reached[0]];
        for (at, &byte) in text.iter().enumerate() {
            next.push(match wanted {
                b'*' => reached[at + 1] || (next[at] && byte != b'/'),
                b'?' => reached[at] && byte != b'/',
                _ => reached[at] && byte == wanted,
            });
        }
        reached = next;
    }
    reached[text.len()]
}

fn hosts(pattern: &str, host: &str) {
    if let Ok(rule) = HostPattern::new(pattern) {
        assert_eq!(rule.matches(host), rule.matches(&host.to_ascii_uppercase()), "case is ignored");
    }
}

fn scopes(pattern: &str, text: &str) {
    let admitted = |scopes: &Scopes| {
        let http = CleanPath::parse(text).is_ok_and(|path| scopes.admits_http("api", "GET", &path));
        [http, scopes.admits_tunnel("api", Protocol::Tcp, text), scopes.admits_tunnel("api", Protocol::Ws, text)]
    };
    for entry in [pattern.to_owned(), format!("api::GET {pattern}"), format!("api::* {pattern}")] {
        let entries = [entry];
        let expected = Scopes::new(&entries).map_or([false; 3], |strict| admitted(&strict));
        assert_eq!(admitted(&Scopes::lenient(&entries)), expected, "a malformed scope admits nothing");
    }
    // Hints and scopes share a grammar, and a scope's own `*` is the one exception.
    if !pattern.is_empty() && !pattern.starts_with('/') {
        assert_eq!(HintRules::new(&[pattern]).is_ok(), Scopes::new(&[format!("api::tcp {pattern}")]).is_ok());
    }
}

/// A backend's base path, the request's target and a `Location`: a redirect that is followed stays on the backend.
pub fn redirect(input: &[u8]) {
    let Some([base, target, location]) = lines(input) else { return };
    let (Ok(url), Ok(target)) = (HttpUrl::parse(&format!("http://app/{base}")), CleanPath::parse(target)) else {
        return;
    };
    let Ok(answer) = Response::builder().status(StatusCode::FOUND).header(header::LOCATION, location).body(()) else {
        return;
    };
    let Some(hop) = next_hop(&answer, &url, &Method::POST, target.target(), None) else { return };
    assert!(hop.method == Method::GET && hop.target.starts_with('/') && !hop.target.contains('#'));
    if let Ok(absolute) = location.parse::<Uri>()
        && absolute.scheme().is_some()
        && !absolute.path().is_empty()
    {
        assert_eq!(absolute.scheme_str(), Some("http"));
        assert!(absolute.authority().is_some_and(|authority| authority == "app"));
        assert_eq!(absolute.path(), [&url.path, hop.target.split('?').next().unwrap_or_default()].concat());
    }
}
