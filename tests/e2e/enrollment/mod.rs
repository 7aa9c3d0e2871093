//! From a token to a node that renews itself, and back out again.

mod staying;

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::grpc::{init, pb};
use crate::support::pki::dial_tls;
use crate::support::{Folder, Sidecar, assert_contains, http, wait_until};

const DB: &str = "sv::db::one";
const EXPIRY: &str = "certificate_expiry_timestamp_seconds";
const HOUR_MS: u32 = 3_600_000;

struct Fleet {
    gateway: Sidecar,
    address: SocketAddr,
    backend: SocketAddr,
}

fn gateway_file(listen: &str, cert_ttl_ms: u32, settings: &str) -> String {
    format!(
        "
        embedded_gateway:
          enabled: true
          listen: '{listen}'
          api_keys: [{{key: sesame, identities: ['sv::sdk::*']}}]
          enrollment: {{state_dir: state, cert_ttl_ms: {cert_ttl_ms}, {settings}}}
        initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::db'}}}}
        "
    )
}

impl Fleet {
    fn start(cert_ttl_ms: u32) -> Self {
        let gateway = Sidecar::start(&gateway_file("127.0.0.1:0", cert_ttl_ms, ""));
        let address = gateway.address("embedded_gateway.listen");
        gateway.reload(&gateway_file("127.0.0.1:0", cert_ttl_ms, &format!("advertise: '{address}'")));
        Self { gateway, address, backend: http::backend(|_| http::ok("hello")) }
    }

    fn token(&self, ttl: &str) -> String {
        run(self.gateway.command("token").args([DB, "--ttl", ttl])).unwrap()
    }

    fn node_file(&self, settings: &str) -> String {
        format!(
            "
            gateway: {{enrollment: {{state_dir: state, {settings}}}}}
            terminator: {{enabled: true, backends: [{{name: api, url: 'http://{}'}}]}}
            ",
            self.backend
        )
    }

    fn spawn(&self, folder: &Folder, token: &str) -> Sidecar {
        Sidecar::spawn(folder, &self.node_file(&format!("token: '{token}'")), |_| {})
    }

    fn join(&self) -> Sidecar {
        self.spawn(&Folder::new(), &self.token("15m")).ready()
    }

    fn listed(&self) -> Value {
        serde_json::from_str::<Value>(&run(self.gateway.command("nodes").arg("--json")).unwrap()).unwrap()[0].take()
    }

    fn call(&self) -> u16 {
        http::get(self.gateway.address("initiator.listen.bind"), "/").status()
    }
}

/// Standard output, or standard error if it fails.
fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap().trim().to_owned();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[track_caller]
fn assert_gives_up(mut node: Sidecar, words: &str) {
    assert_eq!(node.wait_exit().code(), Some(1));
    assert_contains(node.wait_log("exiting")["reason"].as_str().unwrap(), words);
    assert!(!node.log().contains("pst1_C"), "the token is in the log");
}

#[test]
fn connect_without_a_client_certificate_is_refused_unless_it_has_a_key() {
    let fleet = Fleet::start(HOUR_MS);
    let ca = fs::read_to_string(fleet.gateway.folder.path("state/ca.pem")).unwrap();
    let refusal = dial_tls(fleet.address, &ca).send(&init(DB)).ending();
    assert_eq!(refusal.code(), tonic::Code::Unauthenticated);
    assert_contains(refusal.message(), "the client certificate of an enrolled node");

    let credentials = [("api_key".into(), "sesame".into())].into();
    let with_key = pb::InitConnection { credentials, ..init("sv::sdk::one") };
    dial_tls(fleet.address, &ca).send(&with_key).next::<pb::ConnectionAck>();
}

#[test]
fn one_of_twenty_nodes_with_one_token_gets_in() {
    let fleet = Fleet::start(HOUR_MS);
    let token = fleet.token("15m");
    let nodes: Vec<_> = (0..20).map(|_| fleet.spawn(&Folder::new(), &token)).collect();
    let count = |text| nodes.iter().filter(|node| !node.logged(text).is_empty()).count();
    let outcomes = || ["connected to the gateway", "exiting", "too many failed"].map(count);
    wait_until("every outcome", || outcomes().iter().sum::<usize>() == 20);
    assert_eq!(outcomes(), [1, 5, 14], "a node that is only held up keeps asking");
    assert_eq!(count("already used"), 19);
}

#[test]
fn a_bad_token_ends_the_node_and_says_why() {
    let (fleet, other) = (Fleet::start(HOUR_MS), Fleet::start(HOUR_MS));
    let token = fleet.token("15m");
    assert_gives_up(fleet.spawn(&Folder::new(), &fleet.token("1ms")), "token expired");
    assert_gives_up(fleet.spawn(&Folder::new(), &token[..token.len() - 4]), "damaged");
    assert_gives_up(fleet.spawn(&Folder::new(), ""), "this node is not enrolled");
    let astray =
        fleet.node_file(&format!("token: {token}")).replace("{enr", &format!("{{address: '{}', enr", other.address));
    assert_gives_up(Sidecar::spawn(&Folder::new(), &astray, |_| {}), "token is foreign");
    fleet.spawn(&Folder::new(), &token).ready();
}

#[test]
fn an_enrolled_node_starts_again_whatever_has_become_of_its_token() {
    let (fleet, folder) = (Fleet::start(HOUR_MS), Folder::new());
    let (first, second) = (fleet.token("15m"), fleet.token("15m"));
    for (token, enrolls) in
        [(&*first, true), (&first, false), ("", false), (&second, true), (&first, false), ("x", false)]
    {
        let node = fleet.spawn(&folder, token).ready();
        assert_eq!((node.logged("\"enrolled").len(), fleet.call()), (usize::from(enrolls), 200));
    }
}

#[test]
fn one_session_lasts_through_renewals_a_reload_and_a_rotation() {
    let fleet = Fleet::start(4000);
    let node = fleet.join();
    let key = || fs::read_to_string(node.folder.path("state/node.pem")).unwrap().lines().nth(4).unwrap().to_owned();
    let (first_key, first_expiry) = (key(), node.metric(EXPIRY, &[]));
    node.reload(&fleet.node_file("labels: {region: \"e\\eu\\x9b\"}"));
    assert_eq!(run(&mut node.command("rotate")).unwrap(), "sv::db::one has a new key.");
    wait_until("two lifetimes", || {
        assert_eq!(fleet.call(), 200);
        node.metric(EXPIRY, &[]) >= first_expiry + 8.0
    });
    assert_ne!(key(), first_key);
    assert_eq!(node.logged("connected to the gateway").len(), 1);
    assert_contains(&run(&mut fleet.gateway.command("nodes")).unwrap(), r"api       region=e\u001bu\u009b");
    assert_contains(&run(fleet.gateway.command("nodes").arg("--json")).unwrap(), r"e\u001bu\u009b");
    assert_contains(&fleet.gateway.admin("/status").text(), "region");
}

#[test]
fn a_revoked_node_is_out_when_the_command_returns_and_until_it_enrolls_again() {
    let fleet = Fleet::start(HOUR_MS);
    let (node, spare) = (fleet.join(), fleet.token("15m"));
    let folder = node.folder.clone();
    wait_until("a heartbeat", || fleet.listed()["state"] == "online");
    assert_contains(&run(fleet.gateway.command("revoke").arg("sv::db::two")).unwrap_err(), "is not enrolled");
    run(fleet.gateway.command("revoke").arg(DB)).unwrap();
    assert_eq!((fleet.call(), &fleet.listed()["state"]), (503, &"revoked".into()));
    assert_contains(&run(&mut node.command("rotate")).unwrap_err(), "was revoked");
    assert_gives_up(node, "was revoked");
    assert_gives_up(fleet.spawn(&folder, &spare), "was revoked");
    let _node = fleet.spawn(&folder, &fleet.token("15m")).ready();
    assert_eq!(fleet.call(), 200);
}

#[test]
fn the_commands_work_while_the_gateway_is_down() {
    let mut fleet = Fleet::start(HOUR_MS);
    let _node = fleet.join();
    fleet.gateway.signal(Signal::KILL);
    fleet.gateway.wait_exit();
    assert_eq!(fleet.listed()["state"], "offline");
    run(fleet.gateway.command("revoke").arg(DB)).unwrap();
    assert_eq!(fleet.listed()["state"], "revoked");
    assert_contains(&fleet.token("1m"), "pst1_");
}
