//! `explain`: which backend would serve a request, and why.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use super::check;
use crate::config::{Backend, BackendKind, Config, HttpBackend};
use crate::policy::{CleanPath, Refusal, judge_http, select_http};

pub fn run(path: &Path, method: &str, target: &str, backend_name: &str) -> ExitCode {
    let loaded = check::load(path);
    // A reader that has gone away does not change the verdict.
    let _ = check::print_problems(path, &loaded.problems, &mut io::stderr().lock());
    let Some(config) = loaded.config else { return ExitCode::FAILURE };
    let mut lines = Vec::new();
    let served = explain(&config, method, target, backend_name, &mut lines);
    let _ = writeln!(io::stdout(), "{}", lines.join("\n"));
    if served { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// The verdict comes first, and then the backends that were passed over.
fn explain(config: &Config, method: &str, target: &str, backend_name: &str, lines: &mut Vec<String>) -> bool {
    let (backends, path) = match (&config.terminator, CleanPath::parse(target)) {
        (Some(terminator), Ok(path)) => (&terminator.backends, path),
        (None, _) => {
            lines.push(
                "no backend: terminator.enabled is not true in this file; ask about the terminator's file".to_owned(),
            );
            return false;
        }
        (_, Err(failure)) => {
            lines.push(format!("refused: {failure}"));
            return false;
        }
    };
    let selected = select_http(backends, backend_name, method, &path);
    match &selected {
        Ok((backend, http)) => lines.extend(served(backend, http, method, &path)),
        Err(failure) => lines.push(format!("refused: {failure}")),
    }
    lines.extend(backends.iter().map_while(|backend| {
        judge_http(backend, backend_name, method, &path).err().map(|refusal| passed_over(backend, refusal))
    }));
    selected.is_ok()
}

fn served(backend: &Backend, http: &HttpBackend, method: &str, path: &CleanPath) -> Vec<String> {
    let pattern = http.allow_paths.admitting(path).unwrap_or_default();
    let mut lines = vec![
        format!("backend {:?} serves {method} {}", backend.name, path.target()),
        format!("  the path matches {pattern:?} in allow_paths"),
        format!("  the method is in allow_methods {:?}", http.allow_methods.patterns()),
        format!("  it is sent to {} as {}{}", http.url.endpoint, http.url.path, path.target()),
    ];
    if let Some(callers) = &backend.allow_callers {
        lines.push(format!("  but only for a caller in allow_callers {:?}", callers.patterns()));
    }
    if backend.require_grant {
        lines.push("  but only under a grant, because of require_grant".to_owned());
    }
    lines
}

fn passed_over(backend: &Backend, refusal: Refusal) -> String {
    let rule = match (&backend.kind, refusal) {
        (BackendKind::Http(http), Refusal::Path) => format!(" {:?}", http.allow_paths.patterns()),
        (BackendKind::Http(http), Refusal::Method) => format!(" {:?}", http.allow_methods.patterns()),
        _ => String::new(),
    };
    format!("passed over {:?}: {refusal}{rule}", backend.name)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{self, Purpose};

    const FILE: &str = "
embedded_gateway: {enabled: true}
service: {implementation: a, specifier: b}
terminator:
  enabled: true
  backends:
    - {name: db, kind: tcp, url: 'db:5432'}
    - {name: reads, url: 'http://a', allow_paths: [/v1/*], allow_methods: [GET]}
    - {name: writes, url: 'http://u:hunter2@b/base/', allow_paths: [/x, /v1/*], require_grant: true}
    - {name: later, url: 'http://c', allow_paths: [/v2/*]}
";

    fn explained(method: &str, target: &str, backend_name: &str) -> (bool, Vec<String>) {
        let (config, mut lines) = (config::parse(FILE, &|_| None, Purpose::Run).config.unwrap(), Vec::new());
        (explain(&config, method, target, backend_name, &mut lines), lines)
    }

    #[test]
    fn it_names_the_backend_the_rule_and_those_passed_over() {
        let (served, lines) = explained("PUT", "/v1/a?q", "");
        assert!(served);
        assert_eq!(
            lines[..2],
            [r#"backend "writes" serves PUT /v1/a?q"#, r#"  the path matches "/v1/*" in allow_paths"#]
        );
        assert_eq!(
            lines[3..],
            [
                "  it is sent to b:80 as /base/v1/a?q",
                "  but only under a grant, because of require_grant",
                r#"passed over "db": it serves tunnels, not HTTP"#,
                r#"passed over "reads": the method is not in its allow_methods ["GET"]"#,
            ]
        );
    }

    #[test]
    fn a_refusal_says_why() {
        for (method, target, name, why) in [
            ("GET", "/v3", "", "allow_paths"),
            ("PUT", "/v1/a", "reads", "allow_methods"),
            ("GET", "/v1/a", "nobody", "no http backend is named"),
            ("GET", "/v1/../a", "", ".. segment"),
        ] {
            let (served, lines) = explained(method, target, name);
            assert!(!served && lines[0].starts_with("refused: ") && lines[0].contains(why), "{lines:?}");
        }
    }
}
