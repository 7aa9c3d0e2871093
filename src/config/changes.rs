//! What a reload changed, in words for the log. Keys are named and values are not, since some are secret.

use std::sync::Arc;

use super::model::{Config, EmbeddedGateway, Gateway, Grant, Initiator, Relay, Terminator};
use crate::policy::Backend;

/// Notes each of the fields that differs, under its own name or the key after `as`.
macro_rules! compare {
    ($changes:ident, $prefix:literal, $old:ident, $new:ident: $($($field:ident).+ $(as $key:literal)?),+) => {
        $(if $old.$($field).+ != $new.$($field).+ {
            let key = [$($key,)? stringify!($($field).+)][0];
            $changes.push(format!("{}{key} changed", $prefix));
        })+
    };
}

impl Config {
    /// Empty if and only if the two are the same.
    pub fn changes(&self, new: &Config) -> Vec<String> {
        let (old, mut all) = (self, Vec::new());
        let changes = &mut all;
        section(changes, "gateway", old.gateway.as_ref(), new.gateway.as_ref(), gateway);
        section(changes, "terminator", old.terminator.as_deref(), new.terminator.as_deref(), terminator);
        section(changes, "initiator", old.initiator.as_deref(), new.initiator.as_deref(), initiator);
        section(changes, "relay", old.relay.as_deref(), new.relay.as_deref(), relay);
        section(
            changes,
            "embedded_gateway",
            old.embedded_gateway.as_deref(),
            new.embedded_gateway.as_deref(),
            embedded,
        );
        compare!(changes, "", old, new:
            service, tenant_id, logging.level, logging.format, admin_listen as "admin.listen",
            local_names as "initiator.allow_hosts, a route's host or the hosts file",
            audit_path as "audit.path", drain_timeout as "shutdown.drain_timeout_ms", threads as "runtime.threads",
            secret_variables as "the variables that hold credentials",
            limits.buffer_bytes, limits.max_requests, limits.max_tunnels,
            limits.tunnel_resume_grace as "limits.tunnel_resume_grace_ms");
        all
    }
}

type Changes = Vec<String>;

fn section<T>(changes: &mut Changes, key: &str, old: Option<&T>, new: Option<&T>, parts: fn(&mut Changes, &T, &T)) {
    match (old, new) {
        (None, None) => {}
        (None, Some(_)) => changes.push(format!("{key} turned on")),
        (Some(_), None) => changes.push(format!("{key} turned off")),
        (Some(old), Some(new)) => parts(changes, old, new),
    }
}

fn named_list<T: PartialEq>(changes: &mut Changes, key: &str, old: &[Arc<T>], new: &[Arc<T>], name: fn(&T) -> &str) {
    let before = changes.len();
    for item in new {
        match old.iter().find(|other| name(other) == name(item)) {
            None => changes.push(format!("{key}: {} added", name(item))),
            Some(other) if other != item => changes.push(format!("{key}: {} changed", name(item))),
            Some(_) => {}
        }
    }
    let removed = old.iter().filter(|item| new.iter().all(|other| name(other) != name(item)));
    changes.extend(removed.map(|item| format!("{key}: {} removed", name(item))));
    if changes.len() == before && old != new {
        changes.push(format!("{key} reordered"));
    }
}

fn gateway(changes: &mut Changes, old: &Gateway, new: &Gateway) {
    compare!(changes, "gateway.", old, new: address, tls, credential as "api_key or task_token", enrollment);
}

fn terminator(changes: &mut Changes, old: &Terminator, new: &Terminator) {
    named_list(changes, "terminator.backends", &old.backends, &new.backends, |backend: &Backend| &backend.name);
    compare!(changes, "terminator.", old, new: grant_lookup);
}

fn initiator(changes: &mut Changes, old: &Initiator, new: &Initiator) {
    compare!(changes, "initiator.", old, new:
        listen, routes as "routes or target", forwards, connect, timeout as "timeout_ms",
        stream_idle_timeout as "stream_idle_timeout_ms", grpc_idle_timeout as "stream_idle_timeout_ms for gRPC");
}

fn relay(changes: &mut Changes, old: &Relay, new: &Relay) {
    compare!(changes, "relay.", old, new:
        listen, allowed_ops, allowed_targets as "target_topic_clamp.allowed_targets",
        rewrite_to as "target_topic_clamp", max_sessions, allow_on_behalf_of, allow_kv_purge);
}

fn embedded(changes: &mut Changes, old: &EmbeddedGateway, new: &EmbeddedGateway) {
    compare!(changes, "embedded_gateway.", old, new: listen, tls, api_keys, enrollment);
    named_list(changes, "embedded_gateway.grants", &old.grants, &new.grants, |grant: &Grant| &grant.id);
}
