//! What a reload changed, in words for the log. Keys are named and values are not, since some are secret.

use std::collections::HashMap;
use std::sync::Arc;

use super::model::{Config, EmbeddedGateway, Executor, Gateway, Grant, Initiator, Portal, Relay, Terminator};
use crate::policy::{Backend, BackendKind, JobContext};

/// Adds each of the fields that differs, under its own name or the key after `as`.
macro_rules! compare {
    ($keys:expr, $prefix:literal, $old:ident, $new:ident: $($($field:ident).+ $(as $key:literal)?),+) => {
        $(if $old.$($field).+ != $new.$($field).+ {
            let key = [$($key,)? stringify!($($field).+)][0];
            $keys.push(format!("{}{key}", $prefix));
        })+
    };
}

type Keys = Vec<String>;

#[derive(Default)]
struct Changes {
    /// Those whose value differs.
    keys: Keys,
    /// What happened to sections, and to the items of lists.
    events: Vec<String>,
}

impl Config {
    /// Empty if and only if the two are the same.
    pub fn changes(&self, new: &Config) -> Vec<String> {
        let old = self;
        let mut changes = Changes::default();
        changes.section("gateway", old.gateway.as_ref(), new.gateway.as_ref(), gateway);
        changes.section("terminator", old.terminator.as_deref(), new.terminator.as_deref(), terminator);
        changes.section("initiator", old.initiator.as_deref(), new.initiator.as_deref(), initiator);
        changes.section("relay", old.relay.as_deref(), new.relay.as_deref(), relay);
        changes.section("executor", old.executor.as_deref(), new.executor.as_deref(), executor);
        changes.section("portal", old.portal.as_deref(), new.portal.as_deref(), portal);
        changes.section("embedded_gateway", old.embedded_gateway.as_deref(), new.embedded_gateway.as_deref(), embedded);
        compare!(changes.keys, "", old, new:
            service, tenant_id, logging.level, logging.format, admin_listen as "admin.listen",
            audit_path as "audit.path", drain_timeout as "shutdown.drain_timeout_ms", threads as "runtime.threads",
            limits.buffer_bytes, limits.max_requests, limits.max_tunnels,
            limits.tunnel_resume_grace as "limits.tunnel_resume_grace_ms",
            secret_variables as "the variables that hold credentials");
        if old.has_local_ports() && new.has_local_ports() {
            compare!(changes.keys, "", old, new:
                local_names.allow_hosts as "initiator.allow_hosts",
                local_names.of_this_host as "the hosts file or the host's name");
        }
        changes.keys.into_iter().map(|key| key + " changed").chain(changes.events).collect()
    }
}

impl Changes {
    fn section<T>(&mut self, key: &str, old: Option<&T>, new: Option<&T>, parts: fn(&mut Self, &T, &T)) {
        match (old, new) {
            (None, None) => {}
            (None, Some(_)) => self.events.push(format!("{key} turned on")),
            (Some(_), None) => self.events.push(format!("{key} turned off")),
            (Some(old), Some(new)) => parts(self, old, new),
        }
    }

    fn named_list<T: PartialEq>(
        &mut self,
        key: &str,
        old: &[Arc<T>],
        new: &[Arc<T>],
        name: fn(&T) -> &str,
        parts: fn(&T, &T) -> Keys,
    ) {
        let before = self.events.len();
        let mut unmatched: HashMap<&str, &T> = old.iter().map(|item| (name(item), &**item)).collect();
        for item in new {
            match unmatched.remove(name(item)) {
                None => self.events.push(format!("{key}: {} added", name(item))),
                Some(other) if *other != **item => {
                    self.events.push(format!("{key}: {} changed ({})", name(item), parts(other, item).join(", ")));
                }
                Some(_) => {}
            }
        }
        for item in old.iter().filter(|item| unmatched.contains_key(name(item))) {
            self.events.push(format!("{key}: {} removed", name(item)));
        }
        if self.events.len() == before && old != new {
            self.events.push(format!("{key} reordered"));
        }
    }
}

fn gateway(changes: &mut Changes, old: &Gateway, new: &Gateway) {
    compare!(changes.keys, "gateway.", old, new: ways.addresses as "address", ways.proxy as "proxy", tls, credential as "api_key or task_token", enrollment);
}

fn terminator(changes: &mut Changes, old: &Terminator, new: &Terminator) {
    changes.named_list("terminator.backends", &old.backends, &new.backends, |item| &item.name, backend);
    compare!(changes.keys, "terminator.", old, new: grant_lookup);
}

fn backend(old: &Backend, new: &Backend) -> Keys {
    let mut keys = Keys::new();
    match (&old.kind, &new.kind) {
        (BackendKind::Http(old), BackendKind::Http(new)) => {
            compare!(keys, "", old, new:
                url, allow_paths, allow_methods, allow_upgrades, max_body_bytes, header_mode,
                host as "preserve_host or host_header", keep_headers);
        }
        (BackendKind::Tunnel(old), BackendKind::Tunnel(new)) if old.target.protocol() == new.target.protocol() => {
            compare!(keys, "", old, new: target as "url", allow_remote_hints, max_bytes, max_datagram_bytes);
        }
        _ => keys.push("kind".into()),
    }
    compare!(keys, "", old, new: idle_timeout as "idle_timeout_ms", allow_callers, require_grant, tls, proxy, health_check);
    keys
}

fn initiator(changes: &mut Changes, old: &Initiator, new: &Initiator) {
    compare!(changes.keys, "initiator.", old, new:
        listen, forwards, connect, timeout as "timeout_ms", stream_idle_timeout as "stream_idle_timeout_ms",
        grpc_idle_timeout as "stream_idle_timeout_ms for gRPC");
    if old.routes == new.routes {
        return;
    }
    let mut keys = Keys::new();
    if old.routes.len() == new.routes.len() {
        for (old, new) in old.routes.iter().zip(&new.routes) {
            compare!(keys, "", old, new:
                host, path, destination.topic as "topic", destination.backend_name as "backend_name",
                destination.on_behalf_of as "on_behalf_of", timeout as "timeout_ms", sticky);
        }
        keys.sort();
        keys.dedup();
    } else {
        keys.push("their number".into());
    }
    changes.events.push(format!("initiator.routes or target changed ({})", keys.join(", ")));
}

fn relay(changes: &mut Changes, old: &Relay, new: &Relay) {
    compare!(changes.keys, "relay.", old, new:
        listen, allowed_ops, allowed_targets as "target_topic_clamp.allowed_targets",
        rewrite_to as "target_topic_clamp", max_sessions, allow_on_behalf_of, allow_kv_purge);
}

fn executor(changes: &mut Changes, old: &Executor, new: &Executor) {
    compare!(changes.keys, "executor.", old, new:
        state_dir, allowed_signers_file, max_running, retention as "retention_ms", retention_bytes, mcp_servers);
    changes.named_list("executor.contexts", &old.contexts, &new.contexts, |item| &item.name, context);
}

fn context(old: &JobContext, new: &JobContext) -> Keys {
    let mut keys = Keys::new();
    compare!(keys, "", old, new:
        signers, commands, terminal, read, write, tools, configure, user, timeout as "timeout_ms", max_output_bytes);
    keys
}

fn portal(changes: &mut Changes, old: &Portal, new: &Portal) {
    compare!(changes.keys, "portal.", old, new:
        listen, origin as "public_url", cert_file as "tls.cert_file", key_file as "tls.key_file", oidc,
        session_ttl as "session_ttl_ms", routes, terminal_key as "terminal.key_file", roles,
        stream_idle_timeout as "stream_idle_timeout_ms", grpc_idle_timeout as "stream_idle_timeout_ms for gRPC");
}

fn embedded(changes: &mut Changes, old: &EmbeddedGateway, new: &EmbeddedGateway) {
    compare!(changes.keys, "embedded_gateway.", old, new: listen, operators, access, quic, api_keys);
    changes.section("embedded_gateway.tls", old.tls.as_ref(), new.tls.as_ref(), |changes, old, new| {
        compare!(changes.keys, "embedded_gateway.tls.", old, new: cert_file, key_file, client_ca_file, spiffe_ids);
    });
    changes.section(
        "embedded_gateway.enrollment",
        old.enrollment.as_ref(),
        new.enrollment.as_ref(),
        |changes, old, new| {
            compare!(changes.keys, "embedded_gateway.enrollment.", old, new:
            state_dir, cert_ttl as "cert_ttl_ms", renewal_grace as "renewal_grace_ms", advertise);
        },
    );
    changes.named_list("embedded_gateway.grants", &old.grants, &new.grants, |item| &item.id, grant);
}

fn grant(old: &Grant, new: &Grant) -> Keys {
    let mut keys = Keys::new();
    compare!(keys, "", old, new:
        delegate, subject, expires_at, max_access_level, workspace_scope, proxy_path, tunnel_target);
    keys
}
