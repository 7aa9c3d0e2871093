//! `nodes` from any client, for a fleet of any size.

use prost::Message;

use super::{BY_TENANT, Fleet, Host, assert_refused, identities, json, outcome};
use crate::support::grpc::generated::proxy_sidecar::v1::DirectoryCall;
use crate::support::grpc::{Envelope, Peer, ScriptedGateway};
use crate::support::{Folder, Sidecar, assert_contains, wait_until};

const DIRECTORY: u32 = 1003;
const EVERY_NODE: &str = r#"{"nodes": {"outline": "", "after": ""}}"#;

impl Fleet {
    /// `sv::bulk::00001` and so on, in a hundred tenants. They are copies of one record, and offline.
    pub(super) fn of_thousands(count: u32, settings: &str) -> Self {
        let mut fleet = Self::start("");
        fleet.enroll("sv::seed::one");
        fleet.gateway.signal(rustix::process::Signal::KILL);
        fleet.gateway.wait_exit();
        let numbers = format!("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count})");
        let copy = format!(
            "{numbers} INSERT INTO nodes SELECT format('sv::bulk::%05d', i), record FROM n, nodes;
             {numbers} INSERT INTO tags SELECT format('sv::bulk::%05d', i), json_object('tenant', 't' || (i % 100)) FROM n"
        );
        fleet.database().execute_batch(&copy).unwrap();
        Self::start_in(&fleet.gateway.folder, settings)
    }
}

fn ask(peer: &mut Peer, question: &str) {
    let call = DirectoryCall { id: 7, json: question.to_owned().into(), ..Default::default() };
    peer.send_envelope(&Envelope { number: DIRECTORY, payload: call.encode_to_vec().into() });
}

#[track_caller]
fn answer(peer: &mut Peer) -> DirectoryCall {
    DirectoryCall::decode(peer.next_where(|envelope| envelope.number == DIRECTORY).unwrap().payload).unwrap()
}

#[test]
fn selectors_give_the_same_on_the_gateways_host_and_from_afar() {
    let fleet = Fleet::start("");
    let web = Host::new();
    web.run(&format!("join {} --label region=eu/west --label env=test", fleet.run("token sv::web::a --tag env=prod")));
    let _running = web.serve("");
    let desk = fleet.enroll("sv::db::a --tag env=test");
    wait_until("the report", || fleet.status_of("sv::web::a")["state"] == "online");
    for folder in [&desk.folder, &fleet.gateway.folder] {
        folder.write("list", "\u{feff}# two\r\nsv::db::a\r\n\r\n  sv::web::?,env=p*  \r\n");
    }
    for (options, expected) in [
        ("--on env=test", &["sv::db::a"][..]),
        ("--on node.env=test", &["sv::web::a"]),
        ("--on node.region=eu*,node.os=*", &["sv::web::a"]),
        ("--on node.region!=*west", &["sv::db::a"]),
        ("--on sv::*::a,env=[pq]rod", &["sv::web::a"]),
        ("--on sv::web::a --on sv::web::* --on env=test", &["sv::db::a", "sv::web::a"]),
        ("--on @list", &["sv::db::a", "sv::web::a"]),
        ("--on env=staging", &[]),
    ] {
        assert_eq!(desk.sees(options), expected, "{options}");
        assert_eq!(identities(&fleet.run(&format!("nodes --json {options}"))), expected, "{options}");
    }
    let slip = "--on env=prod,region=eu*";
    for outcome in [desk.try_run(&format!("nodes {slip}")), fleet.try_run(&format!("nodes {slip}"))] {
        assert_refused(outcome, "write node.region=eu*");
    }
    assert_refused(fleet.try_run(&format!("tag {slip} a=b")), "write node.region=eu*");
}

#[test]
fn ten_thousand_nodes_are_listed_whole_and_a_tenant_learns_only_of_its_own() {
    let fleet = Fleet::of_thousands(10_000, BY_TENANT);
    let before = fleet.gateway.peak_memory();
    assert_eq!(fleet.enroll("sv::ops::laptop").sees("--on sv::bulk::*").len(), 10_000);
    assert_eq!(identities(&fleet.run("nodes --json --on sv::bulk::*")).len(), 10_000);
    assert!(fleet.gateway.peak_memory() < before + (8 << 20));

    let expected: Vec<_> = (0..100).map(|hundred| format!("sv::bulk::{:05}", hundred * 100 + 7)).collect();
    assert_eq!(fleet.enroll("sv::dev::one --tag tenant=t7").sees("--on sv::bulk::*"), expected);
    let mut stranger = fleet.with_api_key("sv::dev::keyed");
    ask(&mut stranger, EVERY_NODE);
    assert_eq!(answer(&mut stranger).json, r#"{"nodes":[],"has_more":false,"enrolls":true}"#);
}

#[test]
fn a_flood_of_questions_holds_up_nobody_else_and_takes_little_memory() {
    let fleet = Fleet::of_thousands(2000, "");
    let desk = fleet.enroll("sv::ops::laptop");
    let before = fleet.gateway.peak_memory();
    let mut greedy = fleet.with_api_key("sv::dev::greedy");
    for _ in 0..5000 {
        ask(&mut greedy, EVERY_NODE);
    }
    assert_eq!(desk.sees("--on tenant=t7").len(), 20);
    let refused = (0..5000).filter(|_| answer(&mut greedy).error.contains("2 questions open")).count();
    assert!((1..5000).contains(&refused), "{refused}");
    assert!(fleet.gateway.peak_memory() < before + (16 << 20));
}

#[test]
fn a_question_that_is_unsound_or_costly_is_refused_and_the_session_goes_on() {
    let fleet = Fleet::start("");
    let mut peer = fleet.with_api_key("sv::dev::keyed");
    let with_outline = |outline: &str| format!(r#"{{"nodes": {{"outline": "{outline}", "after": ""}}}}"#);
    for (question, words) in [
        ("[".repeat(5000), "does not understand"),
        (r#"{"later": {}}"#.to_owned(), "does not understand"),
        (with_outline("a=*?*?*?"), "a wildcard only at its end"),
        (with_outline(&["a=b"; 65].join(",")), "64 terms"),
        (with_outline(&"x".repeat(1 << 20)), "so long a question"),
        (r#"{"change": {"revoke_selected": {"on": []}}}"#.to_owned(), "is not in embedded_gateway.operators"),
    ] {
        ask(&mut peer, &question);
        assert_contains(&answer(&mut peer).error, words);
    }
    fleet.reload("operators: ['*']", "");
    ask(&mut peer, r#"{"change": {"revoke_selected": {"on": []}}}"#);
    assert_contains(&answer(&mut peer).error, "--on is required");
}

#[test]
fn a_gateway_without_enrollment_has_no_nodes_and_one_without_a_directory_says_so() {
    let folder = Folder::new();
    let nodes = |address| {
        let file = folder.write("desk.yaml", format!("gateway: {{address: '{address}', insecure: true}}"));
        outcome(folder.command().args(["nodes", "--json", "--config"]).arg(file))
    };
    let open = Sidecar::start("embedded_gateway: {enabled: true, listen: '127.0.0.1:0'}");
    assert_eq!(json(&nodes(open.address("embedded_gateway.listen")).unwrap()), serde_json::json!([]));
    let aether = ScriptedGateway::open();
    std::thread::scope(|scope| {
        let session = scope.spawn(|| aether.admit());
        assert_refused(nodes(aether.address), "this gateway has no directory");
        session.join().unwrap();
    });
}
