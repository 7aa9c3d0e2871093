//! Lists of HTTP methods.

use std::sync::LazyLock;

use super::rule_list::RuleList;

const COMMON: [&str; 7] = ["GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS"];
/// Of proxies, WebDAV, caches and the like.
#[rustfmt::skip]
const RARE: [&str; 22] = [
    "PROPFIND", "PROPPATCH", "MKCOL", "MKCALENDAR", "COPY", "MOVE", "LOCK", "UNLOCK", "REPORT", "SEARCH", "QUERY", "ACL",
    "CONNECT", "TRACE", "BIND", "UNBIND", "LINK", "UNLINK", "LIST", "MERGE", "PURGE", "BAN",
];

/// Compared without case. `*` is any method.
#[derive(Debug, Clone, PartialEq)]
pub struct MethodRules(RuleList<http::Method>);

impl MethodRules {
    pub fn new(patterns: &[impl AsRef<str>]) -> Result<Self, String> {
        let upper: Vec<_> = patterns.iter().map(|method| method.as_ref().to_ascii_uppercase()).collect();
        RuleList::strict(&upper, |method| method.parse().map_err(|_| "write one method, such as GET, or *".into()))
            .map(Self)
    }

    /// What a backend allows by default.
    pub fn common() -> Self {
        static SHARED: LazyLock<MethodRules> = LazyLock::new(|| MethodRules::new(&COMMON).expect("these are methods"));
        SHARED.clone()
    }

    pub fn patterns(&self) -> &[String] {
        self.0.patterns()
    }

    /// What was most likely meant by a name that is no known method. One that is like none may be an application's own.
    pub fn misspelling(name: &str) -> Option<&'static str> {
        let name = name.trim_ascii().to_ascii_uppercase();
        if matches!(name.as_str(), "ALL" | "ANY") {
            return Some("*");
        }
        let known = COMMON.into_iter().chain(RARE).filter(|known| known.len().abs_diff(name.len()) <= 2);
        let distances = known.map(|known| (strsim::osa_distance(&name, known), known));
        let (distance, nearest) = distances.min_by_key(|(distance, _)| *distance)?;
        (distance == 1 || (distance == 2 && name.len() > 4)).then_some(nearest)
    }

    pub(super) fn covers(&self, other: &Self) -> bool {
        other.patterns().iter().all(|method| self.admits(method))
    }

    pub fn admits(&self, method: &str) -> bool {
        self.0.iter().any(|allowed| allowed == "*" || allowed.as_str().eq_ignore_ascii_case(method))
    }
}
