//! Runs on several nodes.

use std::fs;
use std::process::{Command, Output};

use rustix::process::Signal;
use serde_json::Value;

use super::site::*;
use crate::support::chain::{GATEWAY_PORT, client_yaml};
use crate::support::grpc::{Peer, pb};
use crate::support::{Folder, Sidecar, assert_contains, noise};

const ALL: [&str; 3] = ["sv::a::one", "sv::b::one", NODE];

struct Fleet {
    site: Site,
    /// `a` and `b`.
    others: [Sidecar; 2],
}

impl Fleet {
    fn start() -> Self {
        let folder = Folder::new();
        let context = format!("{ANY_SCRIPT}, read: [{}]", folder.path("").display());
        let section = |name: &str| executor_yaml(name, &context, "max_running: 1");
        let site = Site::with(&folder, &section("jobs"));
        let file = |name| client_yaml(site.gateway.address(GATEWAY_PORT), name) + &section(name);
        let others = ["a", "b"].map(|name| Sidecar::spawn(&folder, &file(name), |_| {}).ready());
        folder.write("others", ALL[..2].join("\n"));
        Self { site, others }
    }

    fn command(&self, script: &str, options: &[&str]) -> Command {
        self.site.script_command(script, &[&["--on", "@others"], options].concat())
    }

    fn script(&self, script: &str, options: &[&str]) -> Output {
        self.command(script, options).output().unwrap()
    }
}

/// In order of identity.
fn field(output: &Output, name: &str) -> Vec<Value> {
    let mut lines = json_lines(output);
    lines.sort_by_key(|line| line["node"].to_string());
    lines.iter().map(|line| line[name].clone()).collect()
}

#[test]
fn lines_are_named_and_equal_outcomes_are_folded() {
    let fleet = Fleet::start();
    let output = fleet.script(r"printf 'one\033[2J\rtwo'; echo oh >&2; exit 3", &["--on", "sv::gone::one"]);
    assert_failed(&output, 1, "3 failed with exit code 3 [sv::a::one, sv::b::one, sv::node::one]\n1 unreachable");
    assert_failed(&output, 1, "sv::b::one: oh\n");
    let mut lines: Vec<_> = str::from_utf8(&output.stdout).unwrap().lines().collect();
    lines.sort_unstable();
    assert_eq!(lines, ALL.map(|node| format!(r"{node}: one\u001b[2J\u000dtwo")));
    succeeded(fleet.script("true", &["--id", "twice"]));
    assert_failed(&fleet.script("true", &["--id", "twice"]), 0, "3 had job twice already");
    assert_eq!(succeeded(fleet.script("echo >>marks", &["--dry-run"])), ALL.join("\n") + "\n");
    assert_eq!(fleet.site.marks(), "");
}

#[test]
fn a_rolling_run_goes_in_order_and_stops_past_its_limit() {
    let fleet = Fleet::start();
    let script = "echo in >>marks; sleep 0.1; echo out >>marks; wc -l <marks; exit 1";
    let output = fleet.script(script, &["--json", "--batch", "34%", "--max-failures", "1"]);
    assert_eq!(field(&output, "state"), ["failed", "failed", "skipped"]);
    assert_eq!(field(&output, "stdout")[..2], ["2\n", "4\n"]);
    assert_eq!((output.status.code(), fleet.site.marks()), (Some(1), "in\nout\n".repeat(2)));
}

#[test]
fn ctrl_c_stops_what_runs_and_skips_the_rest() {
    let fleet = Fleet::start();
    let mut run = Running::start(&mut fleet.command("echo $$ >pid; exec sleep 60", &["--json", "--batch", "1"]));
    let pid = fleet.site.wait_pid("pid");
    run.signal(Signal::INT);
    let states = [(); 3].map(|()| serde_json::from_str::<Value>(&run.line()).unwrap()["state"].clone());
    assert_eq!(states, ["cancelled", "skipped", "skipped"]);
    assert_eq!((run.wait_code(), is_alive(pid)), (Some(1), false));
}

#[test]
fn each_node_gets_all_the_input_and_gives_its_file_to_a_folder_of_its_own() {
    let fleet = Fleet::start();
    let data = noise(1 << 20);
    fleet.site.folder.write("data", &data);
    succeeded(with_input(&mut fleet.command("cmp - data", &["--stdin", "--batch", "2"]), &data));
    let remote = format!(":{}", fleet.site.path("data"));
    let copied = fleet.site.run("copy", &["--on", "@others", "--on", "sv::gone::one", &remote, "out"]);
    assert_failed(&copied, 1, "3 succeeded");
    assert_eq!(fs::read_dir(fleet.site.folder.path("out")).unwrap().count(), 3);
    assert!(ALL.iter().all(|node| fs::read(fleet.site.folder.path("out").join(node).join("data")).unwrap() == data));
}

#[test]
fn any_passes_over_nodes_that_are_full_or_silent_and_orders_none_of_the_silent() {
    let fleet = Fleet::start();
    fleet.others[0].signal(Signal::STOP);
    let place = || fleet.script("echo ran >>marks; exec sleep 60", &["--any", "--detach", "--json"]);
    let mut placed = [place(), place()].map(|output| field(&output, "node")[0].to_string());
    placed.sort();
    assert_eq!(placed, [ALL[1], ALL[2]].map(|node| format!("{node:?}")));
    let third = place();
    assert_eq!(third.status.code(), Some(1));
    assert_contains(&field(&third, "error")[0].to_string(), "no node has taken the job");
    fleet.others[0].signal(Signal::CONT);
    assert_eq!(field(&place(), "node"), [ALL[0]]);
    crate::support::wait_until("the jobs", || fleet.site.marks() == "ran\n".repeat(3));
    assert_eq!(fleet.others[0].logged("order accepted").len(), 1);
}

#[test]
fn a_hostile_node_can_neither_steer_the_terminal_nor_pass_on_its_order() {
    let site = Site::start(ANY_SCRIPT);
    let mut hostile = Peer::join(site.gateway.address(GATEWAY_PORT), "sv::a::one");
    let options = ["--on", "sv::a::one", "--batch", "1", "--max-failures", "0"];
    let output = std::thread::scope(|scope| {
        let run = scope.spawn(|| site.script("echo ran >>marks", &options));
        let order: pb::ProxyHttpRequest = hostile.next();
        let passed_on = pb::ProxyHttpRequest {
            request_id: "passed-on".into(),
            target_topic: NODE.into(),
            headers: Vec::new(),
            ..order.clone()
        };
        let refusal = hostile.call(&passed_on).unwrap();
        assert_eq!(refusal.status_code, 403);
        assert_contains(&String::from_utf8_lossy(&refusal.body), "only the caller");
        let end = r#"{"state":"failed","error":"\u001b[2J\nsv::node::one: fine"}"#;
        let body = format!("stdout 6\n\x1b[2J\r\nend {}\n{end}", end.len()).into();
        hostile.send(&pb::ProxyHttpResponse {
            request_id: order.request_id,
            status_code: 200,
            body,
            ..Default::default()
        });
        run.join().unwrap()
    });
    let shown = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(shown.lines().count() == 3 && !shown.contains(['\x1b', '\r']), "{shown}");
    assert_eq!((output.status.code(), site.marks()), (Some(1), String::new()));
}

#[test]
fn ctrl_c_stops_detached_jobs_at_once_though_another_node_is_silent() {
    let fleet = Fleet::start();
    fleet.others[1].signal(Signal::STOP);
    let mut run = Running::start(&mut fleet.command("exec sleep 60", &["--json", "--detach", "--id", "long"]));
    for _ in 0..2 {
        assert_contains(&run.line(), "running");
    }
    run.signal(Signal::INT);
    crate::support::wait_until("the stop", || fleet.site.state("long") == "cancelled");
    fleet.others[1].signal(Signal::CONT);
    assert_eq!(run.wait_code(), Some(1));
}

#[test]
fn a_command_that_is_terminated_says_which_jobs_it_leaves_running() {
    let fleet = Fleet::start();
    let mut command = fleet.command("echo begun; exec sleep 60", &["--batch", "2", "--id", "long"]);
    let mut run = Running::start(command.stderr(fs::File::create(fleet.site.path("said")).unwrap()));
    assert!(run.line().ends_with("begun") && run.line().ends_with("begun"));
    run.signal(Signal::TERM);
    assert_eq!(run.wait_code(), Some(1));
    let said = fs::read_to_string(fleet.site.path("said")).unwrap();
    assert!(
        said.starts_with("2 running: ") && said.contains("job attach long") && said.contains("1 skipped"),
        "{said}"
    );
    assert_failed(&fleet.script("true", &["--batch", "1", "--detach"]), 1, "a batch waits only for its jobs to start");
}
