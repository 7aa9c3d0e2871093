//! Where an initiator or a portal sends a request.

use std::borrow::Cow;
use std::time::Duration;

use super::captures;
use super::clean_path::CleanPath;
use super::host::HostPattern;
use super::path_rules::PathRules;
use crate::failure::{Failure, FailureKind};

#[derive(Debug, Clone, PartialEq)]
pub struct Route {
    pub host: Option<HostPattern>,
    pub path: Option<PathRules>,
    /// With a `host`, its topic may have `$1` to `$9`.
    pub destination: Destination,
    /// From the end of the upload to the response's head.
    pub timeout: Duration,
    /// Keeps to one instance for as long as that one serves.
    pub sticky: bool,
}

#[derive(Debug, Clone, PartialEq, Default)]
pub struct Destination {
    pub topic: String,
    /// Empty lets the terminator choose.
    pub backend_name: String,
    pub on_behalf_of: Option<OnBehalfOf>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct OnBehalfOf {
    pub grant_id: String,
    /// `None` in a portal's route that acts for whoever has logged in.
    pub subject: Option<Principal>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Principal {
    pub principal_type: String,
    pub principal_id: String,
}

#[derive(Debug)]
pub struct Routed<'c> {
    pub route: &'c Route,
    /// The route's, with `$1` and the like filled in.
    pub destination: Cow<'c, Destination>,
}

impl Route {
    /// A CONNECT has no path, so no route with a path rule matches it.
    pub fn matches(&self, host: &str, path: Option<&CleanPath>) -> bool {
        self.host.as_ref().is_none_or(|pattern| pattern.matches(host))
            && self.path.as_ref().is_none_or(|rules| path.is_some_and(|path| rules.admits(path)))
    }
}

/// Checks that a route's host has a `*` for each `$1` to `$9` in its topic.
pub fn check_captures(host: Option<&HostPattern>, topic: &str) -> Result<(), String> {
    captures::check(&host.map(HostPattern::name_pattern).unwrap_or_default(), topic)
}

/// The first route that matches. `section` is where the file has them.
pub fn choose_route<'c>(
    section: &str,
    routes: &'c [Route],
    host: &str,
    path: Option<&CleanPath>,
) -> Result<Routed<'c>, Failure> {
    let Some(route) = routes.iter().find(|route| route.matches(host, path)) else {
        let path = path.map(|path| format!(" and path {}", path.path())).unwrap_or_default();
        return Err(FailureKind::AclDenied.because(format!("no entry of {section}.routes matches host {host:?}{path}")));
    };
    let template = &route.destination.topic;
    let destination = match route.host.as_ref().filter(|_| captures::has_placeholder(template)) {
        None => Cow::Borrowed(&route.destination),
        Some(pattern) => {
            let topic = pattern.fill(template, host).ok_or_else(|| {
                FailureKind::AclDenied.because(format!(
                    "what * matched in host {host:?} is not one valid part of an identity, so it cannot go into {template}"
                ))
            })?;
            Cow::Owned(Destination { topic, ..route.destination.clone() })
        }
    };
    Ok(Routed { route, destination })
}
