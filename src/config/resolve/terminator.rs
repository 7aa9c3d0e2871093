//! The `terminator` section.

use std::collections::HashSet;
use std::sync::Arc;

use super::backend::{self, tls_files};
use super::values::{given, secret, url};
use crate::config::model::{GrantLookup, Terminator};
use crate::config::problem::At;
use crate::config::raw;
use crate::policy::{Backends, HttpUrl, hidden_backends};

pub fn resolve(raw: &raw::Terminator, at: &At) -> Terminator {
    let list = at.key("backends");
    if raw.backends.is_empty() {
        list.error("a terminator needs a backend; add at least one, as in - url: http://localhost:8080");
    }
    let mut names = HashSet::new();
    let backends = raw.backends.iter().enumerate().filter_map(|(index, raw)| {
        let at = list.item(index);
        let name = given(&raw.name).map_or_else(|| format!("backend-{index}"), str::to_owned);
        if !names.insert(name.clone()) {
            at.key("name").error(format_args!("two backends are named {name:?}; give each a name of its own"));
        }
        backend::resolve(raw, name, &at).map(Arc::new)
    });
    let backends: Backends = backends.collect();
    // After an error, places and names would not be those of the file.
    if backends.len() == raw.backends.len() && names.len() == raw.backends.len() {
        for (place, hider) in hidden_backends(&backends) {
            list.item(place).warn(format_args!(
                "{:?} is hidden by {:?}, which comes first and takes the same calls, so only a caller that names it \
                 in backend_name reaches it; move it up, or narrow the other",
                backends[place].name, backends[hider].name
            ));
        }
    }
    Terminator {
        backends,
        grant_lookup: raw.grant_lookup.as_ref().and_then(|raw| grant_lookup(raw, &at.key("grant_lookup"))),
    }
}

fn grant_lookup(raw: &raw::GrantLookup, at: &At) -> Option<GrantLookup> {
    let url = url(&at.key("url"), &raw.url, "the base URL of Aether's admin API", HttpUrl::parse)?;
    let tls = tls_files(&raw.tls, url.tls, &at.key("tls"));
    Some(GrantLookup { url, api_key: secret(&raw.api_key, &raw.api_key_path), tls })
}
