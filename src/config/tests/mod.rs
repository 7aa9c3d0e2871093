mod addresses;
mod amounts;
mod apps;
mod cautions;
mod executor;
mod portal;
mod sections;
mod shipped;
mod syntax;
mod variables;
mod ways;

use super::*;

/// Two lines, which make a file whole beside any one surface.
const BASE: &str = "gateway: {address: 'gw:1'}\nservice: {implementation: a, specifier: b}\n";

fn loaded(text: &str) -> Loaded {
    parse(text, &|_| None, Purpose::Run)
}

fn env_of<'a>(variables: &'a [(&str, &str)]) -> impl Fn(&str) -> Option<String> + 'a {
    |name| variables.iter().find(|(key, _)| *key == name).map(|(_, value)| (*value).to_owned())
}

#[track_caller]
fn good(text: &str) -> Config {
    let loaded = loaded(text);
    assert_eq!(loaded.problems, []);
    loaded.config.unwrap()
}

/// The file's one problem, as it is printed.
#[track_caller]
fn only(severity: Severity, text: &str) -> String {
    let Loaded { config, problems, .. } = loaded(text);
    assert!(matches!(&problems[..], [problem] if problem.severity == severity), "{text}\n{problems:#?}");
    assert_eq!(config.is_some(), severity == Severity::Warning);
    problems[0].to_string()
}

#[track_caller]
fn assert_error(text: &str, part: &str) {
    let error = only(Severity::Error, text);
    assert!(error.contains(part), "{error}");
}

#[track_caller]
fn assert_warning(text: &str, part: &str) {
    let warning = only(Severity::Warning, text);
    assert!(warning.contains(part), "{warning}");
}

fn surface(name: &str, keys: &str) -> String {
    format!("{BASE}{name}: {{enabled: true, {keys}}}\n")
}

fn with_backend(keys: &str) -> String {
    surface("terminator", &format!("backends: [{{{keys}}}]"))
}

fn first_backend(text: &str) -> Backend {
    Backend::clone(&good(text).terminator.unwrap().backends[0])
}
