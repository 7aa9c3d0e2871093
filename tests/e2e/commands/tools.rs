//! `call`: MCP tools, and those that act on the node itself.

use std::fs;

use serde_json::{Value, json};

use super::site::*;
use crate::support::chain::{GATEWAY_PORT, client_yaml, gateway_yaml};
use crate::support::grpc::Peer;
use crate::support::{Folder, Port, Sidecar, assert_contains, wait_until};

const CONFIGURABLE: &str = "tools: ['node.*'], configure: [terminator, tenant_id, service, initiator]";

#[test]
fn an_mcp_server_that_crashes_or_hangs_fails_its_call_and_is_started_again() {
    let folder = Folder::new();
    let script = folder.write("server", include_str!("mcp_server.sh"));
    let servers =
        format!("mcp_servers: {{a: {{command: [sh, {script:?}], env: {{GIVEN: given}}}}, b: {{command: [nothing]}}}}");
    let mut site = Site::with(&folder, &executor_yaml("jobs", "tools: ['?.*']", &servers));
    site.restart(|node| {
        node.env("SECRET", "secret");
    });
    let server = || {
        let result: Value = serde_json::from_str(&succeeded(site.run("call", &["a.answer", "key: value"]))).unwrap();
        result["content"][0]["text"].as_str().unwrap().strip_suffix("  given").unwrap().parse::<u32>().unwrap()
    };
    let first = server();
    let failed = site.run("call", &["a.fail"]);
    assert_eq!((failed.status.code(), &json_lines(&failed)[0]["isError"]), (Some(1), &json!(true)));
    assert_eq!(server(), first);
    assert_failed(&site.run("call", &["a.crash"]), 255, "it exited with 3, after saying: out of luck");
    let second = server();
    assert_failed(&site.run("call", &["a.hang", "--timeout", "300ms"]), 255, "timed out");
    wait_until("the hung server's end", || !is_alive(second));
    assert!(![first, second].contains(&server()));
    assert_failed(&site.run("call", &["b.answer"]), 255, "cannot run nothing");
    assert_failed(&site.run("call", &["c.answer"]), 255, "not a tool of this node");
    assert_failed(&site.run("call", &["a.answer", "[1]"]), 255, "ARGS must be a mapping");
}

fn configure(site: &Site, sections: &str) -> std::process::Output {
    site.run("call", &["node.configure", sections])
}

fn backends(site: &Site) -> Vec<Value> {
    let status: Value = serde_json::from_slice(&site.node.admin("/status").body).unwrap();
    status["backends"].as_array().unwrap().iter().map(|backend| backend["name"].clone()).collect()
}

#[test]
fn a_push_is_kept_through_reloads_and_restarts_until_it_is_taken_back() {
    let terminator = "terminator: {enabled: true, backends: [{name: own, url: 'unix:///run/own'}]}\n";
    let mut site = Site::with(&Folder::new(), &(executor_yaml("jobs", CONFIGURABLE, "") + terminator));
    for (sections, cause) in [
        ("logging: {level: debug}", "does not list the section"),
        ("gateway: {insecure: true}", "can never include"),
        ("terminator: {backends: [{url: 'unix:///run/other'}]}", "names a file, a command or a unix socket"),
        ("terminator: {backends: [{url: 'https://a', tls: {key_file: key}}]}", "names a file"),
        ("terminator: {backends: []}", "nothing has changed"),
    ] {
        assert_failed(&configure(&site, sections), 255, cause);
    }
    let pushed = "terminator: {backends: [{name: '${env:PATH}', url: 'unix:///run/own'}], colour: red}";
    assert_contains(&succeeded(configure(&site, pushed)), "terminator.colour: unknown key");
    assert_contains(&succeeded(site.node.command("check").output().unwrap()), "(pushed by node.configure)");
    succeeded(configure(&site, "tenant_id: t"));
    site.node.reload(&site.file);
    assert_eq!(backends(&site), ["${env:PATH}"]);
    site.restart(|_| {});
    assert_eq!(backends(&site), ["${env:PATH}"]);
    succeeded(configure(&site, "terminator: {backends: null}"));
    assert_eq!(backends(&site), ["own"]);
}

#[test]
fn a_node_starts_without_a_push_that_it_cannot_start_with() {
    let mut site = Site::start(CONFIGURABLE);
    succeeded(configure(&site, "initiator: {enabled: true, listen: {bind: '127.0.0.1:0'}, target: {topic: 'sv::a'}}"));
    let taken = Port::open();
    let pushed = fs::read_to_string(site.folder.path("jobs/pushed.json")).unwrap();
    for broken in
        [pushed.replace("127.0.0.1:0", &taken.address.to_string()), pushed.replace("127.0.0.1:0", "?"), "{".into()]
    {
        site.folder.write("jobs/pushed.json", broken);
        site.restart(|_| {});
        assert_contains(&site.node.log(), "is left out, since");
    }
}

#[test]
fn a_new_identity_is_kept_only_if_the_link_comes_back() {
    let mut site = Site::start(CONFIGURABLE);
    let _holder = Peer::join(site.gateway.address(GATEWAY_PORT), "sv::node::taken");
    let identities = |site: &Site| -> Vec<_> {
        site.node.logged("connected to the gateway").iter().map(|line| line["identity"].clone()).collect()
    };
    succeeded(configure(&site, "service: {specifier: taken}"));
    // The trial is as long as the patience of one wait.
    wait_until("several attempts", || site.node.logged("already connected").len() > 6);
    site.node.wait_log("the pushed configuration is undone");
    wait_until("the old identity", || identities(&site) == [NODE, NODE]);
    assert!(!site.folder.path("jobs/pushed.json").exists());
    succeeded(configure(&site, "service: {specifier: two}"));
    site.node.wait_log("the pushed configuration is kept");
    site.restart(|_| {});
    assert_eq!(identities(&site), ["sv::node::two"]);
}

#[test]
fn a_push_that_the_gateway_refuses_for_good_is_undone_and_does_not_end_the_node() {
    let keys = "api_keys: [{key: sesame, identities: ['sv::node::one', 'sv::initiator::*']}]";
    let gateway = Sidecar::start(&gateway_yaml(keys));
    let mut site = Site::start(CONFIGURABLE);
    let way = client_yaml(gateway.address(GATEWAY_PORT), "node").replace("insecure", "api_key: sesame, insecure");
    site.folder.write("desk.yaml", way.lines().next().unwrap());
    site.file = way + &executor_yaml("jobs", CONFIGURABLE, "");
    site.restart(|_| {});
    succeeded(configure(&site, "service: {specifier: forbidden}"));
    assert_contains(&site.node.wait_log("is undone")["reason"].to_string(), "does not let this credential act");
    wait_until("the old identity", || site.node.is_ready());
    succeeded(configure(&site, "tenant_id: t"));
}

#[test]
fn a_drain_is_answered_first_and_its_order_does_not_drain_again() {
    let mut site = Site::start("tools: [node.drain, node.rotate]");
    assert_failed(&site.run("call", &["node.rotate"]), 255, "not enrolled");
    let order = site.order(json!({"tool": "node.drain", "args": {}}));
    assert_contains(&site.post(&order).text(), "succeeded");
    assert_eq!(site.node.wait_exit().code(), Some(0));
    site.restart(|_| {});
    assert_contains(&site.post(&order).text(), "succeeded");
    assert_eq!(site.state("one"), "succeeded");
    assert!(site.node.is_ready());
}

fn enrolling_gateway() -> Sidecar {
    let file = |more: &str| {
        let keys = "api_keys: [{key: sesame, identities: ['*']}]";
        gateway_yaml(&format!("{keys}, enrollment: {{state_dir: state, {more}}}"))
    };
    let gateway = Sidecar::start(&file(""));
    gateway.reload(&file(&format!("advertise: '{}'", gateway.address(GATEWAY_PORT))));
    gateway
}

fn enrolling(gateway: &Sidecar, identity: &str, folder: &str) -> String {
    let token = succeeded(gateway.command("token").arg(identity).output().unwrap());
    format!("gateway: {{enrollment: {{state_dir: {folder}, token: {}}}}}\n", token.trim())
}

#[test]
fn an_enrolled_node_rotates_on_order_and_takes_orders_for_its_own_fleet_only() {
    let mut site = Site::start("tools: [node.rotate]");
    let gateway = enrolling_gateway();
    site.folder.write("desk.yaml", enrolling(&gateway, "sv::ops::desk", "desk"));
    site.file = enrolling(&gateway, NODE, "node") + &executor_yaml("jobs", "tools: [node.rotate]", "");
    site.restart(|_| {});
    let stored = || fs::read_to_string(site.folder.path("node/node.pem")).unwrap();
    let before = stored();
    let by_pattern =
        || site.bare_command("call").args(["--on", "sv::*", "--key", "key", "node.rotate"]).output().unwrap();
    wait_until("the node to be listed", || by_pattern().status.success());
    assert_ne!(stored(), before);
    let listed = site.bare_command("job list").args(["--on", "sv::a::b,sv::c::d", "--key", "key"]).output().unwrap();
    assert_failed(&listed, 1, "give --on for each node");
    assert_failed(&site.run("job list", &["--on", "env=stagin"]), 0, "no node with an executor matches env=stagin");
    succeeded(site.run("call", &["node.rotate"]));

    site.gateway = Sidecar::start(&(enrolling(&gateway, "sv::ops::front", "front") + &front_yaml()));
    let elsewhere = site.order(json!({"tool": "node.rotate", "args": {}, "fleet": "0".repeat(64)}));
    assert_refused(&site.post(&elsewhere), 403, "the order is for the fleet 000");
}

#[test]
fn a_node_with_an_api_key_is_of_the_fleet_whose_ca_it_trusts() {
    let mut site = Site::start(ANY_SCRIPT);
    let gateway = enrolling_gateway();
    site.folder.write("desk.yaml", enrolling(&gateway, "sv::ops::desk", "desk"));
    let tls = format!("tls: {{ca_file: {:?}}}", gateway.folder.path("state/ca.pem"));
    let way = client_yaml(gateway.address(GATEWAY_PORT), "node");
    site.file =
        way.replace("insecure: true", &format!("api_key: sesame, {tls}")) + &executor_yaml("jobs", ANY_SCRIPT, "");
    site.restart(|_| {});
    succeeded(site.script("true", &[]));
}

#[test]
fn a_push_that_shuts_a_node_out_of_its_own_gateway_is_undone() {
    let mut site = Site::start(CONFIGURABLE);
    let address = Port::open().address;
    let way = client_yaml(address, "node").replace("insecure", "api_key: sesame, insecure");
    let keys = |key| format!("api_keys: [{{key: {key}, identities: ['*']}}]");
    let own = format!("embedded_gateway: {{enabled: true, listen: '{address}', {}}}\n", keys("sesame"));
    site.folder.write("desk.yaml", way.lines().next().unwrap());
    site.file = way + &own + &executor_yaml("jobs", "tools: ['*'], configure: [embedded_gateway]", "");
    site.restart(|_| {});
    let _pushing = Running::start(
        &mut site.command("call", &["node.configure", &format!("embedded_gateway: {{{}}}", keys("other"))]),
    );
    site.node.wait_log("is undone");
    wait_until("the link", || site.node.is_ready());
    assert!(!site.folder.path("jobs/pushed.json").exists());
}
