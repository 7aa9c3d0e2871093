//! `explain`: which route or backend would take a request or a tunnel, and why.

mod backends;
mod routes;
#[cfg(test)]
mod tests;
mod verdict;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use self::verdict::Verdict;
use super::check;
use crate::config::{Config, Protocol};
use crate::observe::printable;

/// `verb` is a method, or a tunnel's protocol. `object` is a path, a URL, a CONNECT's host and port, or a hint.
pub fn run(path: &Path, verb: &str, object: &str, backend_name: &str) -> ExitCode {
    let loaded = check::load(path);
    // A reader that has gone away does not change the verdict.
    let _ = check::print_problems(path, &loaded.problems, &mut io::stderr().lock());
    let Some(config) = loaded.config else { return ExitCode::FAILURE };
    let verdict = explain(&config, verb, object, backend_name);
    let lines: Vec<_> = verdict.lines.iter().map(|line| printable(line)).collect();
    let _ = writeln!(io::stdout(), "{}", lines.join("\n"));
    if verdict.taken { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// A question that names a host is for the routes. Any other is for the backends, if the file has some.
fn explain(config: &Config, verb: &str, object: &str, backend_name: &str) -> Verdict {
    // No method has a slash, so this is a path or a URL that came first.
    if verb.contains('/') && !object.contains('/') {
        return explain(config, if object.is_empty() { "GET" } else { object }, verb, backend_name);
    }
    let backends = config.terminator.as_ref().map(|terminator| &terminator.backends);
    let protocol =
        [Protocol::Tcp, Protocol::Udp, Protocol::Ws].into_iter().find(|one| one.name().eq_ignore_ascii_case(verb));
    if let Some(protocol) = protocol {
        return match backends {
            Some(backends) => backends::tunnel(backends, protocol, object, backend_name),
            None => routes::forwards(config, protocol, object),
        };
    }
    if verb.eq_ignore_ascii_case("CONNECT") && !object.starts_with('/') {
        return routes::connect(config, object);
    }
    match (split_url(object), backends) {
        (Some((host, target)), _) => routes::request(config, host, target),
        (None, Some(backends)) => backends::request(backends, verb, object, backend_name),
        (None, None) => routes::request(config, "localhost", object),
    }
}

/// The host, and the path with its query.
fn split_url(text: &str) -> Option<(&str, &str)> {
    let rest = text.strip_prefix("http://").or(text.strip_prefix("https://"))?;
    let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    Some((authority.rsplit('@').next()?, target))
}
