//! Standard input and terminals. Nobody on the way can change, repeat, reorder or cut them unseen.

use std::io::Read;

use prost::Message;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::site::*;
use crate::support::chain::GATEWAY_PORT;
use crate::support::grpc::{Envelope, Payload, pb};
use crate::support::{Folder, assert_contains, noise, wait_until};

fn piece(job: &str, number: u64, data: &str, end: bool) -> Value {
    let blake3 = blake3::hash(data.as_bytes()).to_string();
    json!({"node": NODE, "job": job, "action": {"input": {"number": number, "blake3": blake3, "end": end}}})
}

#[test]
fn only_the_signed_pieces_reach_a_job_each_once_and_in_order() {
    let site = Site::start(ANY_SCRIPT);
    let [run_key, other_key] = ["run", "other"].map(|name| Key::new(&site.folder, name));
    let args = json!({"argv": ["sh", "-c", "cat; echo end"], "stdin": true});
    let order = |key: &Key| site.order(json!({"args": args, "key": key.fingerprint()}));
    site.post_as(&site.key, "/orders?detach", &order(&run_key));
    let first = piece("one", 0, "a", false);
    let changed = |field: &str, value| {
        let mut request = first.clone();
        request[field] = value;
        request
    };
    for (key, request, body, cause) in [
        (&run_key, first.clone(), "x", "not what was signed"),
        (&other_key, first.clone(), "a", "has named this key"),
        (&site.key, first.clone(), "a", "has named this key"),
        (&other_key, changed("action", json!("stop")), "", "has named this key"),
        (&other_key, changed("action", json!({"attach": {"from": 0}})), "", "has named this key"),
        (&run_key, changed("node", json!("sv::node::two")), "a", "not for sv::node::one"),
        (&run_key, changed("job", json!("two")), "a", "has named this key"),
        (&run_key, changed("caller", json!("sv::ops::laptop")), "a", "only the caller"),
        (&run_key, piece("one", 8, "", true), "", "piece 0 of the input has never arrived"),
    ] {
        assert_refused(&site.follow_up(key, &request, body), 403, cause);
    }
    let signature = run_key.sign("proxy-sidecar-job", &first.to_string());
    let cut = format!("POST /jobs HTTP/1.1\r\nx-request: {}\r\nx-signature: {signature}", piece("one", 0, "a", true));
    assert_refused(&site.request(&cut, "a"), 403, "does not hold");
    site.post_as(&site.key, "/orders?detach", &order(&other_key));
    assert_refused(&site.follow_up(&other_key, &first, "a"), 403, "only the run that started");

    std::thread::scope(|scope| {
        let early = scope.spawn(|| site.follow_up(&run_key, &piece("one", 1, "b", false), "b"));
        for _ in 0..3 {
            assert_eq!(site.follow_up(&run_key, &first, "a").status(), 200);
        }
        assert_eq!(early.join().unwrap().text(), "{\"taken\":2}\n");
    });
    let last = piece("one", 2, "c", true);
    site.folder.write("signers", "");
    assert_refused(&site.follow_up(&run_key, &last, "c"), 403, "allowed_signers_file");
    site.folder.write("signers", site.key.line("ann@ops"));
    site.follow_up(&run_key, &last, "c");
    assert_eq!(succeeded(site.run("job attach", &["one"])), "abcend\n");
}

#[test]
fn input_that_the_gateway_changes_stops_the_job_with_no_end_of_input() {
    let (site, meddler) = Site::meddled(&Folder::new(), ANY_SCRIPT);
    meddler.inflict(|envelope| {
        let head = pb::ProxyHttpRequest::decode(envelope.payload.clone()).ok();
        match head.filter(|head| envelope.number == pb::ProxyHttpRequest::DOWN && head.body == "yes\n") {
            Some(head) => {
                let payload = pb::ProxyHttpRequest { body: "no!\n".into(), ..head }.encode_to_vec().into();
                vec![Envelope { payload, ..envelope }]
            }
            None => vec![envelope],
        }
    });
    let mut command = site.script_command("cat >>marks; echo ended >>marks", &["--stdin", "--id", "j"]);
    assert_failed(&with_input(&mut command, b"yes\n"), 255, "the input is not what was signed");
    wait_until("the job's end", || site.state("j") == "cancelled");
    assert_eq!(site.marks(), "");
}

#[test]
fn input_is_whole_and_once_through_lost_links() {
    let (site, meddler) = Site::meddled(&Folder::new(), ANY_SCRIPT);
    let data = noise(6 << 20);
    let mut job = site.spawn("cat", &["--stdin"]);
    let mut stdin = job.child.stdin.take().unwrap();
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        let data = &data;
        scope.spawn(move || std::io::Write::write_all(&mut stdin, data).unwrap());
        while job.stdout.by_ref().take(2 << 20).read_to_end(&mut received).unwrap() > 0 {
            meddler.cut(Some(site.gateway.address(GATEWAY_PORT)));
        }
    });
    assert!(received == data, "{} bytes", received.len());
    assert_eq!(job.wait_code(), Some(0));
}

#[test]
fn a_caller_that_dies_is_no_end_of_input_and_a_job_need_not_read_it_all() {
    let site = Site::start(ANY_SCRIPT);
    let mut job = site.spawn("cat; echo ended >>marks", &["--stdin", "--id", "j"]);
    job.write("one\n");
    assert_eq!(job.line(), "one");
    drop(job);
    assert_eq!(site.state("j"), "running");
    let mut again = site.script_command("cat; echo ended >>marks", &["--stdin", "--id", "j"]);
    let mut again = Running::start(again.stderr(std::fs::File::create(site.path("said")).unwrap()));
    wait_until("a remark", || std::fs::read_to_string(site.path("said")).unwrap().contains("gets no input"));
    assert_eq!(succeeded(site.run("job stop", &["j"])), format!("{NODE}: cancelled\n"));
    assert_eq!(again.wait_code(), Some(255));
    assert_eq!(site.marks(), "");
    assert_eq!(succeeded(with_input(&mut site.script_command("head -c 2", &["--stdin"]), &vec![b'y'; 8 << 20])), "yy");
}

#[test]
fn a_terminal_is_resized_and_only_its_own_signer_types_into_it() {
    let site = Site::start("terminal: true, commands: [[sh]]");
    let [run_key, colleague] = ["run", "colleague"].map(|name| Key::new(&site.folder, name));
    site.folder.write("signers", site.key.line("ann@ops") + &colleague.line("bob@ops"));
    let tty = json!({"term": "vt100", "size": {"rows": 24, "columns": 80}});
    let order = site.order(json!({"args": {"argv": ["sh"], "tty": tty}, "key": run_key.fingerprint()}));
    site.post_as(&site.key, "/orders?detach", &order);
    let attach = site.order(json!({"tool": "job.attach", "args": {"job": "one"}, "key": colleague.fingerprint()}));
    site.post_as(&colleague, "/orders?detach", &attach);
    assert_refused(&site.follow_up(&colleague, &piece("one", 0, "exit\n", false), "exit\n"), 403, "own signer");
    let typed = "echo $TERM $(stty size </dev/tty)\n";
    let mut resized = piece("one", 0, typed, false);
    resized["action"]["input"]["size"] = json!({"rows": 50, "columns": 132});
    assert_eq!(site.follow_up(&run_key, &resized, typed).status(), 200);

    let attached = with_input(&mut site.command("job attach", &["one", "--tty"]), b"exit 4\n");
    assert_contains(&String::from_utf8_lossy(&attached.stdout), "vt100 50 132\r\n");
    assert_eq!(attached.status.code(), Some(4));
}

#[test]
fn a_terminal_needs_its_own_permission() {
    let site = Site::start(ANY_SCRIPT);
    assert_failed(&site.run("exec", &["--tty"]), 255, "terminal: true");
    assert_failed(&site.script("true", &["--tty"]), 255, "terminal: true");
    site.node.reload(&site.file.replace(ANY_SCRIPT, "terminal: true"));
    assert_failed(&site.script("true", &["--tty"]), 255, "none of its commands");
    assert_eq!(with_input(&mut site.command("exec", &["--tty"]), b"exit 5\n").status.code(), Some(5));
}

#[test]
fn ctrl_c_on_a_pipeline_is_no_end_of_input() {
    let site = Site::start(ANY_SCRIPT);
    let mut job = site.spawn("trap '' TERM; cat; echo ended >>marks", &["--stdin"]);
    job.write("half\n");
    assert_eq!(job.line(), "half");
    job.signal(Signal::INT);
    drop(job.child.stdin.take());
    assert_eq!((job.wait_code(), site.marks()), (Some(255), String::new()));
}

#[test]
fn the_death_of_the_node_is_no_end_of_input_for_a_jobs_children() {
    let mut site = Site::start(ANY_SCRIPT);
    let mut job = site.spawn("sh -c 'echo $$ >child; cat; echo ended >>marks'; true", &["--stdin"]);
    job.write("half\n");
    assert_eq!(job.line(), "half");
    let child = site.wait_pid("child");
    site.kill();
    wait_until("the child's end", || !is_alive(child));
    assert_eq!(site.marks(), "");
}
