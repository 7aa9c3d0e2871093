//! Which backend serves a request or a tunnel, and which route takes it there.

use std::fmt;
use std::sync::Arc;

use super::clean_path::CleanPath;
use super::hints::Hint;
use crate::config::{Backend, BackendKind, Destination, HttpBackend, Protocol, Route, TunnelBackend, TunnelTarget};
use crate::failure::{Failure, FailureKind};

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
        _ if !is_candidate(backend, backend_name) => Err(Refusal::NotNamed),
        BackendKind::Tunnel(_) => Err(Refusal::NotHttp),
        BackendKind::Http(http) if !http.allow_paths.admits(path) => Err(Refusal::Path),
        BackendKind::Http(http) if !http.allow_methods.admits(method) => Err(Refusal::Method),
        BackendKind::Http(http) => Ok(http),
    }
}

fn is_candidate(backend: &Backend, backend_name: &str) -> bool {
    backend_name.is_empty() || backend.name == backend_name
}

/// The first backend that admits the request. With a `backend_name`, no other is tried.
pub fn select_http<'c>(
    backends: &'c [Arc<Backend>],
    backend_name: &str,
    method: &str,
    path: &CleanPath,
) -> Result<(&'c Arc<Backend>, &'c HttpBackend), Failure> {
    let verdicts = || backends.iter().map(|backend| (backend, judge_http(backend, backend_name, method, path)));
    verdicts().find_map(|(backend, verdict)| Some((backend, verdict.ok()?))).ok_or_else(|| {
        let refusals: Vec<_> = verdicts()
            .filter_map(|(backend, verdict)| match verdict {
                Err(refusal @ (Refusal::Method | Refusal::Path)) => Some(format!("{:?}: {refusal}", backend.name)),
                _ => None,
            })
            .collect();
        let why = match backend_name {
            _ if !refusals.is_empty() => refusals.join("; "),
            "" => "this terminator has no http backend".to_owned(),
            name => format!("no http backend is named {name:?}"),
        };
        let (method, path) = (shortened(method), shortened(path.path()));
        FailureKind::AclDenied.because(format_args!("no backend admits {} {path} ({why})", method.escape_debug()))
    })
}

/// The first backend of the protocol that takes the hint, and what to dial.
pub fn select_tunnel<'c>(
    backends: &'c [Arc<Backend>],
    backend_name: &str,
    protocol: Protocol,
    hint: &str,
) -> Result<(&'c Arc<Backend>, &'c TunnelBackend, TunnelTarget), Failure> {
    let of_protocol = || {
        backends.iter().filter_map(|backend| match &backend.kind {
            BackendKind::Tunnel(tunnel) if tunnel.target.protocol() == protocol => Some((backend, tunnel)),
            _ => None,
        })
    };
    let candidates = || of_protocol().filter(|(backend, _)| is_candidate(backend, backend_name));
    let parsed = Hint::new(protocol, hint);
    let chosen = candidates().find_map(|(backend, tunnel)| {
        Some((backend, tunnel, tunnel.allow_remote_hints.target(&parsed, &tunnel.target)?.clone()))
    });
    chosen.ok_or_else(|| {
        let kind = protocol.name();
        let names: Vec<_> = candidates().map(|(backend, _)| &backend.name).collect();
        FailureKind::AclDenied.because(if of_protocol().next().is_none() {
            format!("{kind} tunnels are not implemented by this terminator: it has no {kind} backend")
        } else if names.is_empty() {
            format!("no {kind} backend is named {backend_name:?}")
        } else {
            let hint = crate::config::redact_url(hint);
            format!("the hint {:?} is not in the allow_remote_hints of {names:?}", shortened(&hint))
        })
    })
}

/// A reason has a limit, and the caller's text must leave room in it for the rule.
fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(256)]
}

/// The first route that matches. A CONNECT has no path, so no route with a path rule matches it.
pub fn route<'c>(routes: &'c [Route], host: &str, path: Option<&CleanPath>) -> Option<&'c Destination> {
    let matches = |route: &&Route| {
        route.host.as_ref().is_none_or(|pattern| pattern.matches(host))
            && route.path.as_ref().is_none_or(|rules| path.is_some_and(|path| rules.admits(path)))
    };
    routes.iter().find(matches).map(|route| &route.destination)
}
