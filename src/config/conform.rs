//! Fits a YAML tree to the schema, and reports every key and type that does not fit.
//!
//! Serde stops at the first mismatch. What comes out of here always deserializes, so checking can go on.

use std::collections::HashSet;
use std::fmt;

use serde_json::Value as Json;

use super::encoding::has_legacy_bytes;
use super::environment::Env;
use super::problem::{At, Origin};
use super::tree::{Node, Value};
use super::units::integer;
use super::variables;

const MAX_SHOWN_KEY: usize = 128;
const NOT_UTF8: &str = "this is not UTF-8; save the file as UTF-8";
/// Version 0.1.0 ignored these keys and all that resemble them, so a near miss must not stop a file that it loads.
const LATER_KEYS: &[&str] = &[
    "portal",
    "gateway.proxy",
    "terminator.backends[].proxy",
    "embedded_gateway.quic",
    "embedded_gateway.operators",
    "embedded_gateway.access",
    "terminator.backends[].preserve_host",
    "terminator.backends[].host_header",
    "terminator.backends[].keep_headers",
    "terminator.backends[].tls",
    "terminator.backends[].health_check",
    "terminator.grant_lookup.tls",
    "initiator.allow_hosts",
    "initiator.target.sticky",
    "initiator.target.timeout_ms",
    "initiator.routes[].sticky",
    "initiator.routes[].timeout_ms",
    "embedded_gateway.tls.spiffe_ids",
    "embedded_gateway.enrollment.renewal_grace_ms",
];

/// `None` leaves the key to its default.
pub fn conform(node: &Node, schema: &Json, env: Env, at: &At) -> Option<Json> {
    let fitted = match &node.value {
        // A list with all its entries commented out is an empty list, not an absent one.
        Value::Null => return has_type(schema, "array").then(|| Json::Array(Vec::new())),
        Value::Map(entries) => match form_of(schema, "object") {
            Some(schema) => Ok(conform_map(entries, schema, env, at)),
            None => Err("a section".to_owned()),
        },
        Value::List(items) => match form_of(schema, "array") {
            Some(schema) => Ok(conform_list(items, &schema["items"], env, at)),
            None => Err("a list".to_owned()),
        },
        Value::Verbatim(text) => conform_scalar(text, schema),
        Value::Scalar(written) => {
            let text = scalar_text(written, env, at)?;
            // An empty variable selects a number's default. The default of a switch, a list or a section may be no guard.
            if text.is_empty() && !written.is_empty() && has_type(schema, "integer") {
                return None;
            }
            conform_scalar(&text, schema)
        }
    };
    if let Err(found) = &fitted {
        at.error(format_args!("found {found}; write {}", expectation(schema)));
        at.mute();
    }
    fitted.ok()
}

fn scalar_text(written: &str, env: Env, at: &At) -> Option<String> {
    let text = if has_legacy_bytes(written) { at.accept(Err(NOT_UTF8)) } else { variables::expand(written, env, at) };
    if text.is_none() {
        at.mute();
    }
    text
}

/// The error says what was found.
fn conform_scalar(text: &str, schema: &Json) -> Result<Json, String> {
    let takes = |kind| form_of(schema, kind).is_some();
    if takes("string") {
        Ok(text.into())
    } else if takes("boolean") {
        boolean(text.trim()).map(Json::from).ok_or_else(|| format!("{text:?}"))
    } else if takes("integer") {
        integer(text.trim()).map(Json::from).ok_or_else(|| format!("{text:?}"))
    } else {
        // Text anywhere else could be a secret.
        Err("a single value".to_owned())
    }
}

fn has_type(schema: &Json, kind: &str) -> bool {
    schema["type"] == kind || schema["type"].as_array().is_some_and(|kinds| kinds.iter().any(|one| one == kind))
}

/// The schema itself, or that one of its alternatives which has the type.
fn form_of<'s>(schema: &'s Json, kind: &str) -> Option<&'s Json> {
    match schema["anyOf"].as_array() {
        Some(forms) => forms.iter().find_map(|form| form_of(form, kind)),
        None => has_type(schema, kind).then_some(schema),
    }
}

fn expectation(schema: &Json) -> String {
    if let Some(example) = schema["examples"][1].as_str() {
        return format!("a whole number, or one with a unit, as in {example}");
    }
    let forms = [
        ("boolean", "true or false"),
        ("integer", "a whole number, without a unit"),
        ("string", "one value (quoted, if it has brackets or a colon)"),
        ("array", "a list, as in [a, b]"),
        ("object", "a section of key: value lines"),
    ];
    let allowed = forms.iter().filter(|(kind, _)| form_of(schema, kind).is_some());
    let allowed = allowed.map(|(_, words)| *words).collect::<Vec<_>>().join(", or ");
    match form_of(schema, "object").map(key_names).filter(|keys| !keys.is_empty()) {
        Some(keys) => format!("{allowed} (its keys: {keys})"),
        None => allowed,
    }
}

fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "y" | "on" => Some(true),
        "false" | "no" | "n" | "off" => Some(false),
        _ => None,
    }
}

fn conform_list(items: &[Node], schema: &Json, env: Env, at: &At) -> Json {
    // A bad item keeps its place, so that those after it keep their numbers.
    let blank = || match schema {
        _ if has_type(schema, "object") => Json::Object(serde_json::Map::new()),
        _ if has_type(schema, "array") => Json::Array(Vec::new()),
        _ => Json::from(""),
    };
    let fit =
        |(index, item): (usize, &Node)| conform(item, schema, env, &placed(at.item(index), item)).unwrap_or_else(blank);
    items.iter().enumerate().map(fit).collect()
}

fn conform_map(entries: &[(String, Node)], schema: &Json, env: Env, section: &At) -> Json {
    let written: HashSet<&str> = entries.iter().map(|(name, _)| name.as_str()).collect();
    let mut seen = HashSet::new();
    let mut fitted = serde_json::Map::new();
    for (name, node) in entries {
        let at = placed(section.key(&printable(name, schema)), node);
        if has_legacy_bytes(name) {
            at.error(NOT_UTF8);
            continue;
        }
        if !seen.insert(name) {
            at.error("this key is given twice; keep one");
            continue;
        }
        match schema["properties"].get(name).unwrap_or(&schema["additionalProperties"]) {
            Json::Bool(false) => match near_miss(name, schema) {
                // Rules under a misspelt key would leave everyone free to call everyone.
                Some(known) if is_later_key(&section.key(known)) && !is_list_of_rules(known, node) => {
                    at.warn(format_args!("unknown key, which is ignored; did you mean {known}?"));
                }
                Some(known) => {
                    at.error(format_args!("unknown key; did you mean {known}?"));
                    if !written.contains(known) {
                        section.key(known).mute();
                    }
                }
                // Where a key can only narrow what is allowed, ignoring one would allow more than was meant.
                None if schema["x-strict"] == true => {
                    at.error(format_args!("unknown key; the keys here are {}", key_names(schema)));
                }
                None if is_list_of_rules(name, node) => {
                    at.error("these rules would be ignored here; put them directly under embedded_gateway");
                }
                None => {
                    // Worked out only for a warning that is listed.
                    let advice = fmt::from_fn(|f| f.write_str(&advice(name, schema)));
                    at.warn(format_args!("unknown key, which is ignored; {advice}"));
                }
            },
            known @ Json::Object(_) => fitted.extend(conform(node, known, env, &at).map(|value| (name.clone(), value))),
            _ => {}
        }
    }
    fitted.into()
}

fn is_list_of_rules(key: &str, node: &Node) -> bool {
    let is_rule =
        |item: &Node| matches!(&item.value, Value::Map(entries) if entries.iter().any(|(key, _)| key == "from"));
    key == "access" && matches!(&node.value, Value::List(items) if items.iter().any(is_rule))
}

fn is_later_key(at: &At) -> bool {
    LATER_KEYS.contains(&at.name().replace(|letter: char| letter.is_ascii_digit(), "").as_str())
}

fn placed<'r>(at: At<'r>, node: &Node) -> At<'r> {
    if let Some(line) = node.line {
        at.set_origin(Origin::Line(line));
    }
    at
}

/// A secret can end up in a key: `api_key:secret` lacks its space, and `secret: [identity]` is an easy guess.
fn printable(name: &str, section: &Json) -> String {
    match name.split_once([':', '=', ' ']) {
        Some((start, _)) => format!("{}…", printable(start, section)),
        None if section["writeOnly"] == true && near_miss(name, section).is_none() => "***".to_owned(),
        None if name.len() > MAX_SHOWN_KEY => {
            format!("{}…", name[..name.floor_char_boundary(MAX_SHOWN_KEY)].escape_debug())
        }
        None => name.escape_debug().to_string(),
    }
}

fn properties(schema: &Json) -> impl Iterator<Item = (&String, &Json)> {
    schema["properties"].as_object().into_iter().flatten()
}

fn near_miss<'s>(name: &str, schema: &'s Json) -> Option<&'s str> {
    // By custom, such a key only holds anchors.
    if name.starts_with("x-") || name.starts_with(['.', '_']) {
        return None;
    }
    let letters = |key: &str| key.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_lowercase();
    let given = letters(name.split([':', '=']).next().unwrap_or(name));
    let candidates = properties(schema).filter_map(|(known, _)| {
        let wanted = letters(known);
        let limit = if wanted.len() < 7 { 1 } else { 2 };
        let distance = match wanted.strip_prefix("allowed").or(wanted.strip_prefix("allow")) {
            Some(rule) if rule == given => limit,
            _ if given.len().abs_diff(wanted.len()) > limit => return None,
            _ => strsim::osa_distance(&given, &wanted),
        };
        (distance <= limit).then_some((distance, known.as_str()))
    });
    candidates.min().map(|(_, known)| known)
}

fn key_names(schema: &Json) -> String {
    properties(schema).map(|(key, _)| key.as_str()).collect::<Vec<_>>().join(", ")
}

/// A key that belongs further in was most likely indented too little.
fn advice(name: &str, schema: &Json) -> String {
    let homes = homes(name, schema);
    if homes.is_empty() {
        return format!("the keys here are {}", key_names(schema));
    }
    format!("if it is meant for {}, indent it under that", homes.join(" or "))
}

/// The nearest sections below this one that have the key.
fn homes(name: &str, schema: &Json) -> Vec<String> {
    let sections = || properties(schema).map(|(key, inner)| (key, inner.get("items").unwrap_or(inner)));
    let direct: Vec<_> =
        sections().filter(|(_, inner)| inner["properties"].get(name).is_some()).map(|(key, _)| key.clone()).collect();
    if !direct.is_empty() {
        return direct;
    }
    sections()
        .flat_map(|(key, inner)| homes(name, inner).into_iter().map(move |rest| format!("{key}.{rest}")))
        .collect()
}
