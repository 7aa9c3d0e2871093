//! The `terminator` section.

use std::collections::HashSet;
use std::sync::Arc;

use super::backend::{self, tls_files};
use super::values::{given, secret, url};
use crate::config::model::{GrantLookup, Terminator};
use crate::config::problem::At;
use crate::config::raw;
use crate::policy::HttpUrl;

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
    Terminator {
        backends: backends.collect(),
        grant_lookup: raw.grant_lookup.as_ref().and_then(|raw| grant_lookup(raw, &at.key("grant_lookup"))),
    }
}

fn grant_lookup(raw: &raw::GrantLookup, at: &At) -> Option<GrantLookup> {
    let url = url(&at.key("url"), &raw.url, "the base URL of Aether's admin API", HttpUrl::parse)?;
    let tls = tls_files(&raw.tls, url.tls, &at.key("tls"));
    Some(GrantLookup { url, api_key: secret(&raw.api_key, &raw.api_key_path), tls })
}
