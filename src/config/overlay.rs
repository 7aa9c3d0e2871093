//! Configuration that an order has pushed, and that is laid over the file.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use super::problem::At;
use super::tree::{Node, Value};
use crate::policy::FIXED_SECTIONS;

const FORMAT: u32 = 1;
const MAX_BYTES: usize = 1 << 20;
/// A key that ends so names something on the host.
const LOCAL_ENDINGS: [&str; 5] = ["_file", "_path", "_dir", "_socket", "command"];

/// All that has been pushed so far, as one.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Overlay(Map<String, Json>);

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    sections: Map<String, Json>,
}

impl Overlay {
    pub fn path(state_dir: &Path) -> PathBuf {
        state_dir.join("pushed.json")
    }

    /// Empty if nothing has been pushed.
    pub fn read(state_dir: &Path) -> Result<Self, String> {
        let bytes = match std::fs::read(Self::path(state_dir)) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(Self::default());
            }
            read => read.map_err(|error| format!("it cannot be read: {error}"))?,
        };
        match serde_json::from_slice(&bytes).map_err(|error| format!("it is damaged: {error}"))? {
            Stored { format: FORMAT, sections } => Ok(Self(sections)),
            Stored { format, .. } => Err(format!("it is in format {format}, and this version reads only {FORMAT}")),
        }
    }

    /// What [`Self::read`] reads.
    pub fn to_stored(&self) -> String {
        format!("{:#}\n", serde_json::json!(Stored { format: FORMAT, sections: self.0.clone() }))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Maps merge, and all else replaces. A null takes back what was pushed for its key.
    pub fn with(mut self, sections: Map<String, Json>) -> Result<Self, String> {
        merge(&mut self.0, sections);
        if self.to_stored().len() > MAX_BYTES {
            return Err(format!("all that is pushed to a node may take {} MiB together", MAX_BYTES >> 20));
        }
        Ok(self)
    }

    /// Reports each value that the overlay may not bring in. It may repeat one that the file has under the same key.
    pub(super) fn lay_over(&self, file: &mut Node, root: &At) {
        for name in FIXED_SECTIONS.iter().filter(|name| self.0.contains_key(**name)) {
            root.key(name).error("this section cannot be pushed; set it in the node's own file");
        }
        let pushed = node_of(&Json::Object(self.0.clone()));
        for (key, _) in local_values(&pushed).difference(&local_values(file)) {
            root.key(key).error("this names a file, a command or a unix socket, which only the node's own file can do");
        }
        lay(pushed, file);
    }
}

fn merge(kept: &mut Map<String, Json>, new: Map<String, Json>) {
    for (key, value) in new {
        let old = kept.remove(&key);
        match value {
            Json::Null => {}
            Json::Object(entries) => {
                let mut merged = if let Some(Json::Object(old)) = old { old } else { Map::new() };
                let takes_back = !entries.is_empty();
                merge(&mut merged, entries);
                // An empty section can mean something, so none is left behind where its last key was taken back.
                if !(takes_back && merged.is_empty()) {
                    kept.insert(key, merged.into());
                }
            }
            other => {
                kept.insert(key, other);
            }
        }
    }
}

fn node_of(json: &Json) -> Node {
    let value = match json {
        Json::Null => Value::Null,
        Json::String(text) => Value::Verbatim(text.clone()),
        Json::Bool(_) | Json::Number(_) => Value::Verbatim(json.to_string()),
        Json::Array(items) => Value::List(items.iter().map(node_of).collect()),
        Json::Object(entries) => Value::Map(entries.iter().map(|(key, value)| (key.clone(), node_of(value))).collect()),
    };
    Node { line: None, value }
}

fn lay(over: Node, under: &mut Node) {
    match (over.value, &mut under.value) {
        (Value::Map(new), Value::Map(entries)) => {
            for (key, node) in new {
                match entries.iter_mut().find(|(name, _)| *name == key) {
                    Some((_, old)) => lay(node, old),
                    None => entries.push((key, node)),
                }
            }
        }
        (value, _) => *under = Node { line: None, value },
    }
}

/// The values that name something on the host, each with its key. Places in lists are not part of a key.
fn local_values(root: &Node) -> BTreeSet<(String, String)> {
    let mut found = BTreeSet::new();
    let mut unvisited = vec![(String::new(), root)];
    while let Some((key, node)) = unvisited.pop() {
        match &node.value {
            Value::Null => {}
            Value::Scalar(text) | Value::Verbatim(text) => {
                let text = text.trim();
                if !text.is_empty() && (is_local_key(&key) || is_unix_socket(text)) {
                    found.insert((key, text.to_owned()));
                }
            }
            Value::List(items) => unvisited.extend(items.iter().map(|item| (key.clone(), item))),
            Value::Map(entries) => {
                let inner = |name: &String| if key.is_empty() { name.clone() } else { format!("{key}.{name}") };
                unvisited.extend(entries.iter().map(|(name, node)| (inner(name), node)));
            }
        }
    }
    found
}

pub(super) fn is_local_key(key: &str) -> bool {
    let is_scope = key.ends_with(".resource_scope.proxy_path");
    key == "audit.path" || (!is_scope && LOCAL_ENDINGS.iter().any(|ending| key.ends_with(ending)))
}

fn is_unix_socket(text: &str) -> bool {
    text.split_once(':').is_some_and(|(scheme, _)| scheme.eq_ignore_ascii_case("unix"))
}
