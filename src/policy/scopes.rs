//! A grant's `proxy_path` and `tunnel_target` scopes: `backend::METHOD /path` and `backend::protocol hint`.

use std::borrow::Cow;

use super::address::Protocol;
use super::clean_path::CleanPath;
use super::glob::Glob;
use super::hints::{Hint, HintRule};
use super::path_rules::PathRule;
use super::rule_list::RuleList;

/// An empty list allows everything. Otherwise one entry must match.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Scopes(RuleList<Scope>);

#[derive(Clone)]
struct Scope {
    /// `None` is every backend.
    backend: Option<Glob>,
    /// `None` is everything on that backend.
    action: Option<Action>,
}

#[derive(Clone)]
struct Action {
    /// A method or a protocol.
    verb: Glob,
    object: Object,
}

#[derive(Clone)]
enum Object {
    Path(PathRule),
    Hint(HintRule),
}

impl Scopes {
    /// For a configuration file, where a malformed entry is an error.
    pub fn new(patterns: &[impl AsRef<str>]) -> Result<Self, String> {
        RuleList::strict(patterns, Scope::new).map(Self)
    }

    /// For what a gateway sent. A malformed entry matches nothing, and does not leave the list empty.
    pub fn lenient(patterns: &[String]) -> Self {
        Self(RuleList::lenient(patterns, Scope::new))
    }

    pub fn patterns(&self) -> &[String] {
        self.0.patterns()
    }

    pub fn admits_http(&self, backend: &str, method: &str, path: &CleanPath) -> bool {
        let lower_case = method.bytes().any(|byte| byte.is_ascii_lowercase());
        let method = if lower_case { Cow::Owned(method.to_ascii_uppercase()) } else { Cow::Borrowed(method) };
        self.admits(backend, &method, |object| matches!(object, Object::Path(rule) if rule.admits(path)))
    }

    pub fn admits_tunnel(&self, backend: &str, protocol: Protocol, hint: &str) -> bool {
        let hint = Hint::new(protocol, hint);
        self.admits(backend, protocol.name(), |object| matches!(object, Object::Hint(rule) if rule.matches(&hint)))
    }

    fn admits(&self, backend: &str, verb: &str, covers: impl Fn(&Object) -> bool) -> bool {
        self.patterns().is_empty()
            || self.0.iter().any(|scope| {
                scope.backend.as_ref().is_none_or(|glob| glob.matches(backend))
                    && scope.action.as_ref().is_none_or(|action| action.verb.matches(verb) && covers(&action.object))
            })
    }
}

impl Scope {
    fn new(pattern: &str) -> Result<Self, String> {
        const GRAMMAR: &str = "write backend::METHOD /path, backend::protocol hint, backend::* or *";
        let (backend, action) = if pattern == "*" { ("*", "*") } else { pattern.split_once("::").ok_or(GRAMMAR)? };
        let backend = (backend != "*").then(|| Glob::new(backend)).transpose()?;
        if action == "*" {
            return Ok(Self { backend, action: None });
        }
        let (verb, object) = action.split_once(' ').ok_or(GRAMMAR)?;
        let lower_case = verb.contains(|letter: char| letter.is_ascii_lowercase());
        let verb = Glob::new(verb)?;
        let object = match object {
            path if path.starts_with('/') && lower_case => return Err("write the method in upper case".into()),
            path if path.starts_with('/') => Object::Path(PathRule::for_scope(path)?),
            _ if !["tcp", "udp", "ws"].iter().any(|protocol| verb.matches(protocol)) => {
                return Err("a path starts with /, as in GET /*, and a protocol is tcp, udp or ws".into());
            }
            // As in Aether, this is a plain glob, which stops at the slashes of a URL.
            "*" => Object::Hint(HintRule::Label(Glob::new(object)?)),
            hint => Object::Hint(HintRule::new(hint)?),
        };
        Ok(Self { backend, action: Some(Action { verb, object }) })
    }
}
