//! `${env:NAME}` and `${env:NAME:-fallback}` inside a value.
//!
//! They are replaced after parsing, and only once, so a variable's text can add no key and name no other variable.

use super::environment::Env;
use super::problem::At;

const OPENING: &str = "${env:";

/// `None` once an error is reported.
pub fn expand(written: &str, env: Env, at: &At) -> Option<String> {
    let mut expanded = String::new();
    let mut complete = true;
    let mut rest = written;
    let is_secret = written.contains(OPENING) && may_hold_secret(at.name(), written);
    while let Some((before, after)) = rest.split_once(OPENING) {
        warn_of_other_form(before, at);
        let (reference, after) =
            at.accept(after.split_once('}').ok_or("a ${env: is never closed; write ${env:NAME}"))?;
        expanded.push_str(before);
        if is_secret {
            at.note_secret_variable(reference.split(":-").next().unwrap_or(reference));
        }
        match at.accept(look_up(reference, env)) {
            Some(value) => expanded.push_str(&value),
            None => complete = false,
        }
        rest = after;
    }
    warn_of_other_form(rest, at);
    expanded.push_str(rest);
    complete.then_some(expanded)
}

/// A URL counts if a variable could be its password or its query.
fn may_hold_secret(key: &str, written: &str) -> bool {
    match key.rsplit('.').next() {
        Some("api_key" | "task_token" | "token" | "key" | "client_secret") => true,
        Some("url" | "proxy") => written.starts_with(OPENING) || written.contains(['@', '?']),
        _ => key.contains(".cert_command[") || key.starts_with("executor.mcp_servers."),
    }
}

/// As in a shell, the fallback also stands in for a variable that is empty.
fn look_up(reference: &str, env: Env) -> Result<String, String> {
    let (name, fallback) = reference.split_once(":-").map_or((reference, None), |(name, text)| (name, Some(text)));
    if !is_name(name) || fallback.is_some_and(|text| text.contains("${")) {
        return Err("write ${env:NAME} or ${env:NAME:-fallback}, with letters, digits and _ in the name, \
            and plain text as the fallback"
            .into());
    }
    match (env(name), fallback) {
        (Some(value), None) => Ok(value),
        (Some(value), Some(_)) if !value.is_empty() => Ok(value),
        (_, Some(fallback)) => Ok(fallback.to_owned()),
        (None, None) => Err(format!("the variable {name} is not set; set it, or write ${{env:{name}:-fallback}}")),
    }
}

fn is_name(text: &str) -> bool {
    text.starts_with(|first: char| !first.is_ascii_digit())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// Such as `${NAME}` and `${ENV:NAME}`. A name amid other text is not quoted, since it may be part of a secret.
fn warn_of_other_form(text: &str, at: &At) {
    if text.split_once("${").is_some_and(|(_, rest)| rest.contains('}')) {
        let whole = text.strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
        let name =
            whole.and_then(|reference| reference.split(":-").next()).filter(|name| is_name(name)).unwrap_or("NAME");
        at.warn(format_args!("${{{name}}} stays as it is written; for the variable's value, write ${{env:{name}}}"));
    }
}
