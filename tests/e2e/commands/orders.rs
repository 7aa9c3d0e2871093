//! What a node makes of an order, whoever has carried it.

use std::fs;

use serde_json::{Value, json};

use super::site::*;
use crate::support::{Folder, assert_contains, wait_for};

#[test]
fn an_order_runs_once_however_it_is_repeated() {
    let mut site = Site::start(ANY_SCRIPT);
    let order = site.order(json!({}));
    let answer = "stdout 6\nhello\nend 36\n{\"exit_code\":0,\"state\":\"succeeded\"}\n";
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| assert_eq!(site.post(&order).text(), answer));
        }
    });
    site.restart(|_| {});
    let laid_out_anew = format!("{:#}", serde_json::from_str::<Value>(&site.order(json!({"timeout_ms": 9}))).unwrap());
    assert_eq!(site.post(&laid_out_anew).text(), answer);

    let other = Key::new(&site.folder, "other");
    site.folder.write("signers", site.key.line("ann@ops") + &other.line("bob@ops"));
    assert_refused(&site.post_as(&other, "/orders", &order), 409, "another signer");
    for change in [json!({"args": {"argv": ["sh", "-c", "true"]}}), json!({"user": "cy"})] {
        assert_refused(&site.post(&site.order(change)), 409, "choose a new one");
    }
    assert_refused(&site.post_as(&site.key, "/orders?from=0", &site.order(json!({"id": "two"}))), 404, "no job two");
    assert_eq!(site.marks(), "ran\n");
}

#[test]
fn a_flawed_order_is_refused_by_its_rule_and_runs_nothing() {
    let site = Site::start(ANY_SCRIPT);
    for (change, status, cause) in [
        (json!({"nodes": ["sv::node", "sv::node::*"]}), 403, "nodes do not include"),
        (json!({"nodes": vec![NODE; 257]}), 400, "up to 256"),
        (json!({"expires": in_seconds(-2)}), 403, "signer's clock, and the node's clock says 2"),
        (json!({"expires": in_seconds(700)}), 403, "longer than ten minutes"),
        (json!({"expires": "soon"}), 400, "RFC 3339"),
        (json!({"caller": "sv::ops::laptop"}), 403, "and not sv::front::one"),
        (json!({"fleet": "00"}), 403, "not enrolled"),
        (json!({"id": "../one"}), 400, "an id has"),
        (json!({"id": ""}), 400, "an id has"),
        (json!({"only_on_mondays": true}), 400, "unknown field"),
        (json!({"args": {"argv": ["sh", "-c", "true"], "env": {}}}), 400, "unknown field"),
        (json!({"args": {"argv": []}}), 400, "no program"),
        (json!({"args": {"argv": ["sh", "-c", "a\0b"]}}), 400, "NUL"),
        (json!({"args": {"argv": ["sh", "-c", "cat"], "stdin": true}}), 400, "must name the key"),
        (json!({"args": {"argv": ["bash", "-c", "true"]}}), 403, "not ops, since none of its commands"),
        (json!({"tool": "node.drain", "args": {}}), 403, "its tools do not include"),
        (json!({"user": "x".repeat(300_000)}), 413, "too large"),
    ] {
        assert_refused(&site.post(&site.order(change)), status, cause);
    }
    let order = site.order(json!({}));
    assert_refused(&site.post(&order.replacen('{', r#"{"nodes":[],"#, 1)), 400, "duplicate");
    assert_refused(&site.post(&order.replace(r#"{"argv""#, r#"{"argv":["true"],"argv""#)), 400, "duplicate");
    assert_refused(&site.post("[]"), 400, "malformed");
    for (signature, cause) in [
        (String::new(), "holds no SSH signature"),
        (site.key.sign("git", &order), "namespace"),
        (site.key.sign("proxy-sidecar-job", &order), "namespace"),
        (site.key.sign("proxy-sidecar", &format!("{order} ")), "does not hold"),
        (Key::new(&site.folder, "stranger").sign("proxy-sidecar", &order), "is not in the node's allowed_signers_file"),
    ] {
        assert_refused(
            &site.request(&format!("POST /orders HTTP/1.1\r\nx-signature: {signature}"), &order),
            403,
            cause,
        );
    }
    site.folder.write("signers", site.key.line("ann@ops cert-authority"));
    assert_refused(&site.post(&order), 403, "line 1 of the node's allowed_signers_file admits nobody");
    fs::remove_file(site.folder.path("signers")).unwrap();
    assert_refused(&site.post(&order), 403, "cannot read its allowed_signers_file");
    assert_eq!((site.marks(), fs::read_dir(site.folder.path("jobs")).unwrap().count()), (String::new(), 0));

    site.folder.write("signers", site.key.line("ann@ops"));
    assert_eq!(site.post(&site.order(json!({"caller": "sv::front::one"}))).status(), 200);
}

#[test]
fn a_job_is_seen_and_steered_only_within_its_context_and_by_its_user() {
    let contexts = format!("{ANY_SCRIPT}}}, {{name: guests, signers: ['*@guests'], {ANY_SCRIPT}");
    let site = Site::start(&contexts);
    let [colleague, guest] = ["colleague", "guest"].map(|name| Key::new(&site.folder, name));
    site.folder.write("signers", site.key.line("ann@ops") + &colleague.line("bob@ops") + &guest.line("cy@guests"));
    for (id, user) in [("shared", Value::Null), ("private", json!("dee"))] {
        let order = site.order(json!({"id": id, "user": user, "args": {"argv": ["sh", "-c", "exec sleep 60"]}}));
        assert_contains(&site.post_as(&site.key, "/orders?detach", &order).text(), "running");
    }
    for (key, user, visible) in [
        (&site.key, None, vec!["shared"]),
        (&colleague, None, vec!["shared"]),
        (&guest, None, vec![]),
        (&site.key, Some("dee"), vec!["private"]),
        (&site.key, Some("eve"), vec![]),
        (&colleague, Some("dee"), vec![]),
    ] {
        let ask = |tool, args| {
            site.post_as(key, "/orders?detach", &site.order(json!({"tool": tool, "args": args, "user": user})))
        };
        let list = ask("job.list", json!({})).text();
        for id in ["shared", "private"] {
            assert_eq!(list.contains(id), visible.contains(&id), "{user:?} {list}");
            let tools: &[_] = if visible.contains(&id) {
                &["job.attach", "job.resume"]
            } else {
                &["job.attach", "job.pause", "job.resume", "job.stop"]
            };
            for tool in tools {
                assert_eq!(ask(tool, json!({"job": id})).status(), if visible.contains(&id) { 200 } else { 403 });
            }
        }
    }
    assert_eq!(site.state("shared"), "running");
}

#[test]
fn an_old_order_to_pause_or_stop_cannot_be_used_again() {
    let site = Site::start(ANY_SCRIPT);
    let [pause, resume, stop] =
        ["job.pause", "job.resume", "job.stop"].map(|tool| site.order(json!({"tool": tool, "args": {"job": "long"}})));
    assert_refused(&site.post(&stop), 404, "no job long");
    succeeded(site.script("exec sleep 60", &["--detach", "--id", "long"]));
    let guest = Key::new(&site.folder, "guest");
    site.node.reload(&site.file.replace("contexts: [", "contexts: [{name: guests, signers: [cy]}, "));
    site.folder.write("signers", site.key.line("ann@ops") + &guest.line("cy"));
    assert_eq!(site.post_as(&guest, "/orders", &pause).status(), 403);
    for (order, state) in [(&pause, "paused"), (&resume, "running"), (&pause, "running"), (&stop, "running")] {
        assert_contains(&site.post(order).text(), state);
    }
    assert_eq!(site.state("long"), "running");
}

#[test]
fn a_full_node_turns_away_only_new_jobs() {
    let site = Site::with(&Folder::new(), &executor_yaml("jobs", ANY_SCRIPT, "max_running: 1"));
    let done = site.order(json!({}));
    assert_eq!(site.post(&done).status(), 200);
    succeeded(site.script("exec sleep 60", &["--detach", "--id", "long"]));
    let new = site.order(json!({"id": "two"}));
    assert_refused(&site.post(&new), 503, "executor.max_running");
    assert_eq!(site.post(&done).status(), 200);
    assert_eq!(site.node.metric("jobs_running", &[]), 1.0);
    succeeded(site.run("job stop", &["long"]));
    assert_eq!(site.post(&new).status(), 200);
    assert_eq!(site.node.metric("jobs_total", &["cancelled"]), 1.0);
}

#[test]
fn every_order_refusal_and_end_is_an_audit_line() {
    let site = Site::start(ANY_SCRIPT);
    let lines = |count| {
        let text = fs::read_to_string(site.folder.path("audit")).unwrap();
        Some(text.lines().flat_map(serde_json::from_str).collect::<Vec<Value>>()).filter(|lines| lines.len() >= count)
    };
    let order = site.order(json!({}));
    site.post(&order);
    wait_for("the end", || lines(2));
    site.post(&order);
    site.post(&site.order(json!({"id": "two", "args": {"argv": ["reboot"]}})));
    site.post_as(&Key::new(&site.folder, "stranger"), "/orders", &order);
    let fields = |line: &Value| json!(["operation", "signer", "context", "tool", "job_id"].map(|name| &line[name]));
    let expected = [
        json!(["order_accepted", "ann@ops", "ops", "exec", "one"]),
        json!(["job_ended", "ann@ops", "ops", "exec", "one"]),
        json!(["order_repeated", "ann@ops", "ops", "exec", "one"]),
        json!(["order_refused", "ann@ops", "", "exec", "two"]),
        json!(["order_refused", "", "", "exec", "one"]),
    ];
    assert_eq!(wait_for("the lines", || lines(5)).iter().map(fields).collect::<Vec<_>>(), expected);
}

#[test]
fn the_name_executor_is_taken_only_while_it_is_enabled() {
    let backend = crate::support::http::backend(|_| crate::support::http::ok("a backend"));
    let terminator =
        |name| format!("terminator: {{enabled: true, backends: [{{name: {name}, url: 'http://{backend}'}}]}}\n");
    let site = Site::with(&Folder::new(), &(executor_yaml("jobs", ANY_SCRIPT, "") + &terminator("api")));
    let mut job = site.spawn("echo begun; until [ -e go ]; do sleep 0.05; done; echo ended", &[]);
    assert_eq!(job.line(), "begun");
    let renamed = site.file.replace("name: api", "name: executor");
    assert_contains(&site.node.try_reload(&renamed).unwrap_err(), "the executor has this name");
    assert_contains(&site.node.try_reload(&site.file.replace("jobs", "other")).unwrap_err(), "needs a restart");
    site.node.reload(&renamed.replace("executor: {enabled: true", "executor: {enabled: false"));
    assert_eq!(site.request("GET / HTTP/1.1", "").text(), "a backend");
    site.node.reload(&site.file);
    assert_contains(&site.request("GET / HTTP/1.1", "").text(), NODE);
    site.folder.write("go", "");
    assert_eq!((job.line(), job.wait_code()), ("ended".into(), Some(0)));
}

#[test]
fn a_node_that_is_slow_to_admit_an_order_is_waited_for_and_not_asked_again() {
    let site = Site::start(ANY_SCRIPT);
    let signers = site.folder.path("signers");
    fs::remove_file(&signers).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &signers, rustix::fs::Mode::RWXU).unwrap();
    let mut job = site.spawn("echo done", &[]);
    let mut slow_file = fs::File::options().write(true).open(&signers).unwrap();
    site.folder.write("signers", "");
    // Longer than a silent node is waited for.
    std::thread::sleep(std::time::Duration::from_secs(17));
    std::io::Write::write_all(&mut slow_file, site.key.line("ann@ops").as_bytes()).unwrap();
    drop(slow_file);
    assert_eq!((job.line(), job.wait_code()), ("done".into(), Some(0)));
}

#[test]
fn check_names_a_signer_with_no_principal_and_a_user_who_does_not_exist() {
    let site = Site::start("user: no-such-user");
    site.folder.write("signers", site.key.line(""));
    let report = succeeded(site.node.command("check").output().unwrap());
    assert_contains(&report, "executor.allowed_signers_file: its line 1 has no principal before its key");
    assert_contains(&report, "executor.contexts[0].user: the context's user no-such-user does not exist");
}
