//! The `relay` section.

use super::amounts::count;
use super::listeners::Listeners;
use super::values::{address, choice, each, given, required, topic_rules};
use crate::config::model::Relay;
use crate::config::problem::At;
use crate::config::raw::{self, AllowedOps};
use crate::net::Endpoint;
use crate::policy::{Protocol, canonical_topic};

const MESSAGE_OPS: &[&str] = &["SendMessage", "ProgressReport", "KVOperation"];
const PROXY_OPS: &[&str] = &["ProxyHttpRequest", "ProxyHttpBodyChunk", "ProxyHttpResponse"];
const TUNNEL_OPS: &[&str] = &["TunnelOpen", "TunnelData", "TunnelClose", "TunnelAck"];
const TASK_OPS: &[&str] = &["TaskQuery", "TaskOp"];
const OPS_IN_NO_PROFILE: &[&str] = &["CheckpointOperation", "SwitchWorkspace"];
const IMPLIED_OP: &str = "InitConnection";

const PROFILES: [(&str, &[&[&str]]); 4] = [
    ("sandbox-default", &[MESSAGE_OPS]),
    ("sandbox-tunnels", &[MESSAGE_OPS, PROXY_OPS, TUNNEL_OPS]),
    ("sidecar-own", &[MESSAGE_OPS, PROXY_OPS, TUNNEL_OPS, TASK_OPS]),
    ("tool-stub-only", &[]),
];

pub fn resolve(raw: &raw::Relay, at: &At, listeners: &mut Listeners) -> Option<Relay> {
    choice(&at.key("identity_override"), &raw.identity_override, &[("enforce", ())]);
    let (clamp, clamp_at) = (&raw.target_topic_clamp, at.key("target_topic_clamp"));
    let allowed_targets = topic_rules(&clamp_at.key("allowed_targets"), &clamp.allowed_targets);
    let rewrite_to = rewrite_to(clamp, &clamp_at.key("mode"));
    let allowed_ops = allowed_ops(raw.allowed_ops.as_ref(), &at.key("allowed_ops"));
    Some(Relay {
        listen: listen(&raw.listen, &at.key("listen"), listeners)?,
        allowed_ops,
        allowed_targets: allowed_targets?,
        rewrite_to,
        max_sessions: count(&at.key("max_sessions"), raw.max_sessions).unwrap_or(256),
        allow_on_behalf_of: raw.allow_on_behalf_of.unwrap_or(true),
        allow_kv_purge: raw.allow_kv_purge,
    })
}

fn listen(text: &str, at: &At, listeners: &mut Listeners) -> Option<Endpoint> {
    let endpoint = address(at, required(at, text, "a socket, such as unix:///run/aether.sock")?, Endpoint::parse)?;
    if let Endpoint::Tcp(listen) = &endpoint {
        listeners.claim(at, Protocol::Tcp, listen);
        if !listen.is_loopback() {
            at.warn("whoever reaches this port acts as this identity, with no credential; prefer a unix socket");
        }
    }
    Some(endpoint)
}

fn rewrite_to(clamp: &raw::Clamp, at: &At) -> Option<String> {
    if !choice(at, &clamp.mode, &[("reject", false), ("rewrite_first_match", true)])? {
        return None;
    }
    let concrete = clamp.allowed_targets.iter().find(|target| !target.contains(['*', '?', '[']));
    if concrete.is_none() {
        at.warn("there is nothing to rewrite to, so this rejects; add a topic without wildcards to allowed_targets");
    }
    concrete.map(|target| canonical_topic(target.trim_ascii()).into_owned())
}

fn allowed_ops(raw: Option<&AllowedOps>, at: &At) -> Vec<&'static str> {
    let profile = |at: &At, name| given(name).and_then(|name| choice(at, name, &PROFILES)).unwrap_or_default().concat();
    match raw {
        None => MESSAGE_OPS.to_vec(),
        Some(AllowedOps::Name(name)) => profile(at, name),
        Some(AllowedOps::Section(section)) => profile(&at.key("profile"), &section.profile),
        Some(AllowedOps::List(names)) => {
            let all = [MESSAGE_OPS, PROXY_OPS, TUNNEL_OPS, TASK_OPS, OPS_IN_NO_PROFILE].concat();
            let options: Vec<_> = all.iter().chain([&IMPLIED_OP]).map(|op| (*op, *op)).collect();
            let named = each(at, names, |name, at| choice(at, given(name)?, &options));
            all.into_iter().filter(|op| named.contains(op)).collect()
        }
    }
}
