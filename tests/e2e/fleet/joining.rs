//! `join`, the places of the file, and tokens for a group.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::json;

use super::{Fleet, Host, assert_refused, identities, outcome};
use crate::support::{Folder, Sidecar, assert_contains, wait_until};

const FILE: &str = "config/proxy-sidecar/config.yaml";

#[test]
fn what_join_writes_is_enough_to_run_the_node() {
    let fleet = Fleet::start("");
    let host = Host::new();
    let labels = ["--label", "region=eu: \"west\" #1", "--label", "on=yes"];
    outcome(host.command().args(["join", &fleet.run("token sv::web::a")]).args(labels)).unwrap();
    assert!(host.run("check").ends_with("config.yaml is valid"));
    assert_refused(host.try_run("status"), "admin: {listen: 127.0.0.1:9901}");
    assert_eq!(host.sees("--on node.on=yes,node.os=*"), ["sv::web::a"], "before it has ever run");
    assert_eq!(fleet.status_of("sv::web::a")["state"], "offline");
    assert_refused(host.try_run("connect eu-1"), "a topic has the form");
    let _node = host.serve("");
    wait_until("the node to be online", || fleet.status_of("sv::web::a")["state"] == "online");
    let node = fleet.status_of("sv::web::a");
    assert_eq!(node["labels"], json!({"region": "eu: \"west\" #1", "on": "yes"}));
    assert_eq!((&node["facts"]["os"], &node["facts"]["version"]), (&json!(std::env::consts::OS), &node["version"]));
    for fact in ["cpus", "memory_bytes", "free_disk_bytes"] {
        assert!(node["facts"][fact].as_u64().unwrap() > 0, "{fact}");
    }
    assert!(node["facts"]["load"].is_number() && node["free_slots"].is_null() && node["tools"] == json!([]));
}

#[test]
fn join_replaces_nothing_and_a_slip_costs_no_token() {
    let fleet = Fleet::start("");
    let (first, token) = (fleet.enroll("sv::web::a"), fleet.run("token sv::web::b"));
    let join = format!("join {token}");
    let key = || fs::read(first.folder.path("state/proxy-sidecar/node.pem")).unwrap();
    let before = key();
    assert_refused(first.try_run(&join), "config.yaml exists already");
    assert_refused(first.try_run(&format!("{join} --config other.yaml")), "holds the identity sv::web::a");
    assert!(key() == before && !first.folder.path("other.yaml").exists());

    let host = Host::new();
    symlink("nowhere", host.folder.path("link")).unwrap();
    host.folder.write("plain", "");
    assert_refused(host.try_run(&format!("{join} --config link")), "exists already");
    assert_refused(host.try_run(&format!("{join} --config plain/config.yaml")), "cannot write plain/config.yaml");
    assert_refused(host.try_run(&format!("{join} --state-dir plain")), "plain");
    assert_refused(host.try_run(&format!("{join} --label region")), "the label \"region\" is not valid");
    assert_refused(host.try_run(&format!("{join} --label home=${{env:HOME}}")), "cannot go into the file");
    assert_refused(host.try_run(&join[..60]), "damaged");
    assert_eq!(fs::read_dir(host.folder.path("config/proxy-sidecar")).unwrap().count(), 0);
    assert_contains(&host.run(&join), "Joined as sv::web::b");

    // As after a crash between the key and the file.
    fs::remove_file(host.folder.path(FILE)).unwrap();
    assert_contains(&host.run(&join), "Joined as sv::web::b");
}

#[test]
fn the_first_of_the_usual_places_is_read() {
    let host = Host::new();
    let checked = |variable: &str| outcome(host.command().env("PROXY_SIDECAR_CONFIG", variable).arg("check"));
    for place in [FILE, "configs/proxy-sidecar.yaml"] {
        fs::create_dir_all(host.folder.path(place).parent().unwrap()).unwrap();
        host.folder.write(place, "gateway: {enrollment: {state_dir: state}}");
        assert_contains(&checked("").unwrap(), place);
    }
    assert_contains(&checked(FILE).unwrap(), FILE);
    assert!(checked("missing.yaml").is_err(), "a file that is named is the only one");
}

#[test]
fn a_group_takes_no_name_that_is_spoken_for() {
    let fleet = Fleet::start("");
    let token = fleet.run("token sv::web::* --uses 2 --tag pool=blue");
    let join = |name: &str| Host::new().try_run(&format!("join {token} --specifier {name}"));
    fleet.enroll("sv::web::enrolled");
    fleet.enroll("sv::web::revoked");
    fleet.run("revoke sv::web::revoked");
    fleet.run("token sv::web::pending");
    let _connected = fleet.with_api_key("sv::web::connected");
    for name in ["enrolled", "revoked", "pending", "connected"] {
        assert_refused(join(name), &format!("sv::web::{name} is taken"));
    }
    assert_refused(join("a/b"), "cannot be the last part");

    let host_name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    assert_contains(&Host::new().run(&format!("join {token}")), &format!("Joined as sv::web::{host_name}."));
    join("second").unwrap();
    assert_refused(join("third"), "already used up");
    assert_eq!(identities(&fleet.run("nodes --json --on pool=blue")).len(), 2);
}

#[test]
fn of_nodes_that_race_for_one_name_one_gets_it_and_keeps_it() {
    let fleet = Fleet::start("");
    let token = fleet.run("token sv::web::* --uses 50");
    let file = format!("gateway: {{enrollment: {{state_dir: state, token: {token}}}}}\nservice: {{specifier: same}}");
    let nodes: Vec<_> = (0..4).map(|_| Sidecar::spawn(&Folder::new(), &file, |_| {})).collect();
    let count = |text| nodes.iter().filter(|node| !node.logged(text).is_empty()).count();
    wait_until("one winner", || (count("connected to the gateway"), count("sv::web::same is taken")) == (1, 3));
    assert_eq!(count("exiting"), 3);
}
