//! The `executor` section, and what may be pushed through it.

use serde_json::{Value, json};

use super::*;
use crate::config::overlay::is_local_key;

fn executor(keys: &str) -> String {
    surface("executor", &format!("state_dir: jobs, allowed_signers_file: signers, {keys}"))
}

fn context(keys: &str) -> String {
    executor(&format!("contexts: [{{name: ops, signers: [ann], {keys}}}]"))
}

fn pushed(file: &str, pushes: &[Value]) -> Loaded {
    let push = |overlay: Overlay, sections: &Value| overlay.with(sections.as_object().unwrap().clone()).unwrap();
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::write(&path, file).unwrap();
    load_with(&path, &env_of(&[("NAME", "replaced")]), Purpose::Run, &pushes.iter().fold(Overlay::default(), push))
}

#[test]
fn a_context_that_could_mislead_is_an_error() {
    for (file, part) in [
        (context("commands: [uptime]"), "commands[0]: found a single value; write a list"),
        (context("commands: [[]]"), "names no program"),
        (context("commands: [[test, '[']]"), "never closed"),
        (context("read: [var/log]"), "whole path"),
        (context("write: [/srv/../etc]"), "without .."),
        (context("user: ''"), "user: this is empty"),
        (context("usr: deploy"), "did you mean user"),
        (context("tools: ['!a.b']"), "cannot make an exception"),
        (context("}, {name: ops, signers: [bob]"), "two contexts"),
        (executor("contexts: [{name: ops}]"), "signers: this is required"),
        (context("").replace("state_dir", "mcp_servers: {node: {command: [a]}}, state_dir"), "another name"),
        (context("").replace("state_dir", "mcp_servers: {a: {}}, state_dir"), "command: this is required"),
    ] {
        assert_error(&file, part);
    }
    assert_warning(&context("tools: ['*'], configure: [gateway]"), "no order can set gateway");
    assert_warning(&context("commands: [[systemctl restart app]]"), "one word");
    assert_warning(&context("tools: ['tim.*']"), "mcp_servers has no \"tim\"");
    assert_warning(&context("configure: [logging]"), "add node.configure");
}

#[test]
fn maps_merge_lists_replace_and_no_variable_is_read() {
    let file = context("") + "tenant_id: '${env:NAME}'\nlimits: {max_requests: 1, max_tunnels: 2}\n";
    let backends = |name| json!({"terminator": {"backends": [{"name": name, "url": "http://a"}]}});
    let pushes = [
        json!({"terminator": {"enabled": true}, "limits": {"max_requests": 3}}),
        backends("first"),
        backends("${env:NAME}"),
        json!({"limits": {"max_tunnels": 4}}),
        json!({"limits": {"max_tunnels": null}}),
    ];
    let config = pushed(&file, &pushes).config.unwrap();
    let names: Vec<_> =
        config.terminator.iter().flat_map(|terminator| &terminator.backends).map(|one| &one.name).collect();
    assert_eq!(names, ["${env:NAME}"]);
    assert_eq!((&*config.tenant_id, config.limits.max_requests, config.limits.max_tunnels), ("replaced", 3, 2));
}

#[test]
fn nothing_pushed_names_anything_on_the_host() {
    let backend = |keys| json!({"terminator": {"enabled": true, "backends": [keys]}});
    for sections in [
        json!({"gateway": {"insecure": true}}),
        json!({"executor": {"max_running": 9}}),
        json!({"audit": {"path": "/etc/passwd"}}),
        json!({"relay": {"enabled": true, "listen": "unix:/run/a"}}),
        backend(json!({"url": " UNIX:///run/docker.sock"})),
        backend(json!({"url": "https://a", "tls": {"ca_file": "signers"}})),
        backend(json!({"url": "https://a", "tls": {"ca_file": 7}})),
    ] {
        let Loaded { config, problems, .. } = pushed(&context(""), &[sections]);
        assert!(config.is_none() && problems.iter().any(|one| one.message.contains("node's own file")), "{problems:?}");
    }
}

/// A new key that names something on the host must be spelled so that the guard knows it.
#[test]
fn the_guard_knows_each_key_that_is_described_as_a_file_a_folder_or_a_program() {
    fn visit(key: &str, schema: &Value, count: &mut usize) {
        let description = schema["description"].as_str().unwrap_or_default();
        let starts = ["A file", "The file", "The folder", "A program"];
        let is_local = description.contains("PEM") || starts.iter().any(|start| description.starts_with(start));
        assert!(!is_local || is_local_key(key), "{key}");
        *count += usize::from(is_local);
        for (name, inner) in schema.get("items").unwrap_or(schema)["properties"].as_object().into_iter().flatten() {
            visit(format!("{key}.{name}").trim_start_matches('.'), inner, count);
        }
    }
    let mut count = 0;
    visit("", &serde_json::from_str(&crate::config::load::schema()).unwrap(), &mut count);
    assert!(count > 15, "{count}");
}
