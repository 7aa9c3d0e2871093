//! Which backend serves a request or a tunnel.

use std::collections::HashMap;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::address::{Protocol, TunnelTarget, redact_url};
use super::backend::{Backend, BackendKind, HttpBackend, TunnelBackend};
use super::clean_path::CleanPath;
use super::hints::Hint;
use super::path_index::PathIndex;
use crate::failure::{Failure, FailureKind};

/// How many backends a refusal names.
const MAX_NAMED: usize = 8;

/// Why one backend does not serve a request.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Refusal {
    NotNamed,
    NotHttp,
    Method,
    Path,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotNamed => "backend_name names another",
            Self::NotHttp => "it serves tunnels, not HTTP",
            Self::Method => "the method is not in its allow_methods",
            Self::Path => "the path is not in its allow_paths",
        })
    }
}

pub fn judge_http<'c>(
    backend: &'c Backend,
    backend_name: &str,
    method: &str,
    path: &CleanPath,
) -> Result<&'c HttpBackend, Refusal> {
    match &backend.kind {
        _ if !backend_name.is_empty() && backend.name != backend_name => Err(Refusal::NotNamed),
        BackendKind::Tunnel(_) => Err(Refusal::NotHttp),
        BackendKind::Http(http) if !http.allow_paths.admits(path) => Err(Refusal::Path),
        BackendKind::Http(http) if !http.allow_methods.admits(method) => Err(Refusal::Method),
        BackendKind::Http(http) => Ok(http),
    }
}

/// A terminator's backends in the order of the file, indexed so that a choice need not look at them all.
#[derive(Default, Clone)]
pub struct Backends {
    list: Vec<Arc<Backend>>,
    by_name: HashMap<String, usize>,
    by_path: PathIndex,
    /// The places of each protocol's backends. `None` is HTTP.
    by_kind: HashMap<Option<Protocol>, Vec<usize>>,
    largest_body: u64,
}

impl FromIterator<Arc<Backend>> for Backends {
    fn from_iter<I: IntoIterator<Item = Arc<Backend>>>(backends: I) -> Self {
        let mut all = Self::default();
        for (place, backend) in backends.into_iter().enumerate() {
            if let BackendKind::Http(http) = &backend.kind {
                all.largest_body = all.largest_body.max(http.max_body_bytes);
                for rule in http.allow_paths.rules() {
                    all.by_path.add(rule, place);
                }
            }
            all.by_kind.entry(backend.protocol()).or_default().push(place);
            all.by_name.insert(backend.name.clone(), place);
            all.list.push(backend);
        }
        all
    }
}

impl Backends {
    pub fn named(&self, name: &str) -> Option<&Arc<Backend>> {
        self.by_name.get(name).map(|&place| &self.list[place])
    }

    /// The highest `max_body_bytes`.
    pub fn largest_body(&self) -> u64 {
        self.largest_body
    }

    /// The first backend that admits the request. With a `backend_name`, no other is tried.
    pub fn select_http(
        &self,
        backend_name: &str,
        method: &str,
        path: &CleanPath,
    ) -> Result<(&Arc<Backend>, &HttpBackend), Failure> {
        let admitting = |&place: &usize| Some((place, judge_http(&self.list[place], "", method, path).ok()?));
        let chosen = match backend_name {
            "" => {
                let first_of_each =
                    self.by_path.along(path.segments()).filter_map(|places| places.iter().find_map(admitting));
                first_of_each.min_by_key(|(place, _)| *place)
            }
            name => self.by_name.get(name).and_then(admitting),
        };
        match chosen {
            Some((place, http)) => Ok((&self.list[place], http)),
            None => Err(self.refuse_http(backend_name, method, path)),
        }
    }

    fn refuse_http(&self, backend_name: &str, method: &str, path: &CleanPath) -> Failure {
        let why = match (self.candidates(None, backend_name), backend_name) {
            ([], "") => "this terminator has no http backend".to_owned(),
            ([], name) => format!("no http backend is named {:?}", shortened(name)),
            (places, _) => self.describe(places, "; ", |backend| match judge_http(backend, "", method, path) {
                Err(refusal) => format!("{:?}: {refusal}", backend.name),
                Ok(_) => format!("{:?}", backend.name),
            }),
        };
        let (method, path) = (shortened(method), shortened(path.path()));
        FailureKind::AclDenied.because(format_args!("no backend admits {} {path} ({why})", method.escape_debug()))
    }

    /// The first backend of the protocol that takes the hint, and what to dial.
    pub fn select_tunnel(
        &self,
        backend_name: &str,
        protocol: Protocol,
        hint: &str,
    ) -> Result<(&Arc<Backend>, &TunnelBackend, TunnelTarget), Failure> {
        let parsed = Hint::new(protocol, hint);
        let chosen = self.tunnels(protocol, backend_name).find_map(|(backend, tunnel)| {
            Some((backend, tunnel, tunnel.allow_remote_hints.target(&parsed, &tunnel.target)?.clone()))
        });
        let Some((backend, tunnel, target)) = chosen else {
            return Err(self.refuse_tunnel(backend_name, protocol, hint));
        };
        // A backend that takes every hint leaves the name of another to that one.
        let yields = backend_name.is_empty() && !hint.is_empty() && tunnel.allow_remote_hints.patterns().is_empty();
        if yields && let Some((named, its_tunnel)) = self.tunnels(protocol, hint).next() {
            return Ok((named, its_tunnel, its_tunnel.target.clone()));
        }
        Ok((backend, tunnel, target))
    }

    fn refuse_tunnel(&self, backend_name: &str, protocol: Protocol, hint: &str) -> Failure {
        let kind = protocol.name();
        FailureKind::AclDenied.because(match self.candidates(Some(protocol), backend_name) {
            _ if !self.by_kind.contains_key(&Some(protocol)) => {
                format!("{kind} tunnels are not implemented by this terminator: it has no {kind} backend")
            }
            [] => format!("no {kind} backend is named {:?}", shortened(backend_name)),
            places => {
                let names = self.describe(places, ", ", |backend| format!("{:?}", backend.name));
                format!("the hint {:?} is not in the allow_remote_hints of [{names}]", shortened(&redact_url(hint)))
            }
        })
    }

    /// The places of the backends of one kind, or only of the one that is named.
    fn candidates(&self, protocol: Option<Protocol>, backend_name: &str) -> &[usize] {
        if backend_name.is_empty() {
            return self.by_kind.get(&protocol).map_or(&[], Vec::as_slice);
        }
        let named = self.by_name.get(backend_name).filter(|&&place| self.list[place].protocol() == protocol);
        named.map_or(&[], std::slice::from_ref)
    }

    fn tunnels<'c>(
        &'c self,
        protocol: Protocol,
        backend_name: &str,
    ) -> impl Iterator<Item = (&'c Arc<Backend>, &'c TunnelBackend)> + use<'c> {
        let backends = self.candidates(Some(protocol), backend_name).iter().map(|&place| &self.list[place]);
        backends.filter_map(|backend| match &backend.kind {
            BackendKind::Tunnel(tunnel) => Some((backend, tunnel)),
            BackendKind::Http(_) => None,
        })
    }

    fn describe(&self, places: &[usize], separator: &str, one: impl Fn(&Backend) -> String) -> String {
        let mut parts: Vec<_> = places.iter().take(MAX_NAMED).map(|&place| one(&self.list[place])).collect();
        if places.len() > MAX_NAMED {
            parts.push(format!("and {} more", places.len() - MAX_NAMED));
        }
        parts.join(separator)
    }
}

impl Deref for Backends {
    type Target = [Arc<Backend>];

    fn deref(&self) -> &Self::Target {
        &self.list
    }
}

impl<'c> IntoIterator for &'c Backends {
    type Item = &'c Arc<Backend>;
    type IntoIter = std::slice::Iter<'c, Arc<Backend>>;

    fn into_iter(self) -> Self::IntoIter {
        self.list.iter()
    }
}

impl PartialEq for Backends {
    fn eq(&self, other: &Self) -> bool {
        self.list == other.list
    }
}

impl fmt::Debug for Backends {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.list.fmt(f)
    }
}

/// A reason has a limit, and the caller's text must leave room in it for the rule.
fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(256)]
}
