//! The life of a job: what it inherits, how it ends, and what it outlasts.

use std::fs;
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::json;

use super::site::*;
use crate::support::chain::GATEWAY_PORT;
use crate::support::{Folder, Sidecar, assert_contains, noise, wait_until};

/// Makes system calls in the node's process, before its program starts. They return false if they fail.
#[expect(unsafe_code, reason = "a process inherits these from code between fork and exec")]
fn before_exec(node: &mut Command, calls: unsafe fn() -> bool) {
    // SAFETY: the calls allocate nothing and take no lock.
    unsafe { node.pre_exec(move || if calls() { Ok(()) } else { Err(std::io::Error::last_os_error()) }) };
}

#[expect(unsafe_code, reason = "see before_exec")]
unsafe fn leave_things_to_inherit() -> bool {
    // SAFETY: none of these touches memory.
    unsafe {
        libc::umask(0);
        libc::signal(libc::SIGUSR1, libc::SIG_IGN);
        libc::signal(libc::SIGCHLD, libc::SIG_IGN);
        libc::dup2(0, 77) == 77
    }
}

#[expect(unsafe_code, reason = "see before_exec")]
unsafe fn mount_a_small_disk() -> bool {
    let (none, private) = (std::ptr::null(), libc::MS_REC | libc::MS_PRIVATE);
    // SAFETY: the pointers are null, or to constant strings.
    unsafe {
        libc::unshare(libc::CLONE_NEWNS) == 0
            && libc::mount(none, c"/".as_ptr(), none, private, none.cast()) == 0
            && libc::mount(c"none".as_ptr(), c"jobs".as_ptr(), c"tmpfs".as_ptr(), 0, c"size=1m".as_ptr().cast()) == 0
    }
}

#[test]
fn a_job_inherits_nothing_from_the_sidecar() {
    let mut site = Site::start("commands: [[sh, -c, '*'], [env], [grep, '**'], [ls, '*']]");
    site.restart(|node| before_exec(node.env("SECRET", "1"), leave_things_to_inherit));
    let run = |argv: &[&str]| succeeded(site.run("exec", &[&["--"], argv].concat()));
    let names: Vec<_> = run(&["env"]).lines().map(|line| line.split('=').next().unwrap().to_owned()).collect();
    assert_eq!(names, ["HOME", "LOGNAME", "PATH", "SHELL", "USER"]);
    assert_eq!(run(&["grep", "-cE", "^Sig(Ign|Blk):.0+$", "/proc/self/status"]), "2\n");
    assert_eq!(run(&["ls", "/proc/self/fd"]), "0\n1\n2\n3\n");
    assert_eq!(run(&["sh", "-c", "umask; ulimit -n; cat"]), "0022\n1024\n");
}

#[test]
fn output_and_status_pass_as_they_are() {
    let site = Site::start(ANY_SCRIPT);
    let data = noise(20 << 20);
    site.folder.write("data", &data);
    let output = site.script("cat data; echo oh >&2; exit 7", &[]);
    assert_eq!((output.status.code(), &*output.stderr, output.stdout == data), (Some(7), &b"oh\n"[..], true));
}

#[test]
fn the_exit_status_is_the_programs_or_255() {
    let site = Site::start("commands: [[sh, -c, '*'], [no-such-program]], max_output_bytes: 1000");
    assert_eq!(site.script("kill -9 $$", &[]).status.code(), Some(137));
    assert_failed(&site.run("exec", &["--", "no-such-program"]), 255, "cannot run no-such-program");
    assert_failed(&site.run("exec", &["--detach", "--", "no-such-program"]), 255, "cannot run no-such-program");
    assert_eq!(succeeded(site.script("head -c 1000 /dev/zero", &[])).len(), 1000);
    for script in ["head -c 1001 /dev/zero", "yes"] {
        let too_much = site.script(script, &[]);
        assert_failed(&too_much, 255, "max_output_bytes");
        assert_eq!(too_much.stdout.len(), 1000);
    }
    let line = json_lines(&site.script(r"printf 'a\377\033'; exit 3", &["--json", "--id", "j"])).remove(0);
    let expected =
        json!({"node": NODE, "id": "j", "state": "failed", "exit_code": 3, "stdout": "a\u{fffd}\x1b", "stderr": ""});
    assert_eq!(line, expected);
}

#[test]
fn a_job_is_over_when_its_own_process_is() {
    let site = Site::start(ANY_SCRIPT);
    assert_eq!(succeeded(site.script("sleep 20 & echo $! >child; echo done", &[])), "done\n");
    let child = site.wait_pid("child");
    assert!(is_alive(child));
    rustix::process::kill_process(rustix::process::Pid::from_raw(child as i32).unwrap(), Signal::KILL).unwrap();
    succeeded(site.script("yes & sleep 0.1", &[]));
}

#[test]
fn a_timeout_ends_every_process_and_an_order_cannot_lengthen_it() {
    let site = Site::start(&format!("{ANY_SCRIPT}, timeout_ms: 1s"));
    let script = "(trap '' TERM; exec sleep 60) & echo $! >stubborn; timeout 60 sleep 60 & echo $! >apart; wait";
    assert_failed(&site.script(script, &["--timeout", "1h"]), 255, "timed out: the job took longer than 1s");
    let children = ["stubborn", "apart"].map(|name| site.wait_pid(name));
    wait_until("the children's end", || !children.into_iter().any(is_alive));
}

#[test]
fn a_paused_job_that_ignores_sigterm_is_still_stopped() {
    let site = Site::start(ANY_SCRIPT);
    let mut job = site.spawn("trap 'echo warned' TERM; echo $$; while :; do sleep 0.1; done 2>&-", &["--id", "long"]);
    let pid = job.line().parse().unwrap();
    succeeded(site.run("job pause", &["long"]));
    assert_eq!(json_lines(&site.run("job stop", &["long", "--json"]))[0]["state"], "cancelled");
    assert_eq!((job.line(), job.wait_code(), is_alive(pid)), ("warned".into(), Some(255), false));
    assert_failed(&site.run("job pause", &["long"]), 1, "the job is over");
    assert_failed(&site.run("job stop", &["other"]), 1, "no job other");
}

#[test]
fn output_is_whole_and_once_through_lost_links() {
    let (site, meddler) = Site::meddled(&Folder::new(), ANY_SCRIPT);
    let data = noise(12 << 20);
    site.folder.write("data", &data);
    let mut job = site.spawn("echo ran >>marks; cat data; exit 3", &[]);
    let mut received = Vec::new();
    while job.stdout.by_ref().take(3 << 20).read_to_end(&mut received).unwrap() > 0 {
        meddler.cut(Some(site.gateway.address(GATEWAY_PORT)));
    }
    assert!(received == data, "{} bytes", received.len());
    assert_eq!((job.wait_code(), site.marks()), (Some(3), "ran\n".into()));
}

#[test]
fn a_node_that_dies_loses_its_job_and_ends_what_is_left_of_it() {
    let mut site = Site::start(ANY_SCRIPT);
    let script = "echo ran >>marks; sleep 60 & echo $! >child; echo $$; wait";
    let mut job = site.spawn(script, &["--id", "once"]);
    let leader = job.line();
    site.kill();
    wait_until("the leader's end", || !is_alive(leader.parse().unwrap()));
    site.restart(|_| {});
    assert_eq!((job.line(), job.wait_code()), (String::new(), Some(255)));
    let child = site.wait_pid("child");
    wait_until("the child's end", || !is_alive(child));
    let again = json_lines(&site.script(script, &["--id", "once", "--json"])).remove(0);
    assert_eq!((&again["state"], &again["stdout"]), (&json!("lost"), &json!(leader + "\n")));
    assert_eq!((site.marks(), site.node.metric("jobs_total", &["lost"])), ("ran\n".into(), 1.0));
}

#[test]
fn a_drain_waits_for_jobs_until_its_deadline_and_takes_no_new_ones() {
    let sections = executor_yaml("jobs", ANY_SCRIPT, "") + "shutdown: {drain_timeout_ms: 6s}\n";
    let mut site = Site::with(&Folder::new(), &sections);
    let new = site.order(json!({}));
    let mut short = site.spawn("echo begun; until [ -e go ]; do sleep 0.05; done", &[]);
    let mut long = site.spawn("trap '' TERM; echo $$; exec sleep 60", &["--id", "long"]);
    let pid = long.line().parse().unwrap();
    short.line();
    site.node.signal(Signal::TERM);
    wait_until("the drain", || site.request("POST /orders HTTP/1.1", "").status() == 403 && !site.node.is_ready());
    site.folder.write("go", "");
    assert_eq!(short.wait_code(), Some(0));
    assert_refused(&site.post(&new), 503, "draining");
    assert_eq!((long.wait_code(), site.node.wait_exit().code(), is_alive(pid)), (Some(255), Some(0), false));
    site.restart(|_| {});
    assert_eq!(site.state("long"), "lost");
}

#[test]
fn only_ctrl_c_stops_a_job_and_only_one_that_the_command_has_started() {
    let site = Site::start(ANY_SCRIPT);
    let script = "while echo more; do sleep 0.05; done";
    let mut unread = site.script_command(script, &["--id", "long"]);
    let mut unread = unread.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    unread.stdout.take().unwrap().read_exact(&mut [0; 5]).unwrap();
    assert_failed(&unread.wait_with_output().unwrap(), 255, "job long has not been stopped");
    for (command, signal) in [
        (&mut site.command("job attach", &["long"]), Signal::INT),
        (&mut site.script_command(script, &["--id", "long"]), Signal::INT),
        (&mut site.script_command(script, &["--id", "terminated"]), Signal::TERM),
        (&mut site.script_command(script, &["--id", "interrupted"]), Signal::INT),
    ] {
        let mut running = Running::start(command);
        assert_eq!(running.line(), "more");
        running.signal(signal);
        assert_eq!(running.wait_code(), Some(255));
    }
    assert_eq!(["long", "terminated", "interrupted"].map(|id| site.state(id)), ["running", "running", "cancelled"]);
}

#[test]
fn the_reaper_of_a_supervised_child_takes_no_jobs_status() {
    let mut site = Site::start(ANY_SCRIPT);
    site.restart(|node| {
        node.args(["--", "sh", "-c", "while kill -CHLD $PPID; do sleep 0.01; done"]);
    });
    for code in 1..12 {
        assert_eq!(site.script(&format!("exit {code}"), &[]).status.code(), Some(code));
    }
}

#[test]
fn a_full_disk_refuses_a_job_before_it_starts_and_fails_one_that_fills_it() {
    if !is_root() {
        return;
    }
    let mut site = Site::start(ANY_SCRIPT);
    site.restart(|node| before_exec(node, mount_a_small_disk));
    let filler = format!("/proc/{}/root{}/filler", site.node.pid(), site.path("jobs"));
    assert!(fs::write(&filler, noise(2 << 20)).is_err());
    assert_refused(&site.post(&site.order(json!({}))), 507, "the disk of executor.state_dir is full");
    assert_eq!(site.marks(), "");
    fs::remove_file(filler).unwrap();
    assert_eq!(site.post(&site.order(json!({}))).status(), 200);
    assert_failed(&site.script("yes", &["--id", "big"]), 255, "No space left");
    assert_eq!(site.state("big"), "failed");
}

#[test]
fn two_nodes_cannot_share_a_folder() {
    let site = Site::start(ANY_SCRIPT);
    let mut second = Sidecar::spawn(&site.folder, &site.file, |_| {});
    assert_eq!(second.wait_exit().code(), Some(1));
    assert_contains(&second.log(), "another process uses");
}

#[test]
fn ctrl_c_stops_the_job_while_nobody_reads_its_output() {
    let site = Site::start(ANY_SCRIPT);
    let mut job = site.spawn("echo begun; head -c 30000000 /dev/zero; echo $$ >pid; exec sleep 60", &[]);
    assert_eq!(job.line(), "begun");
    let pid = site.wait_pid("pid");
    job.signal(Signal::INT);
    assert_eq!((job.wait_code(), is_alive(pid)), (Some(255), false));
}

#[test]
fn a_slip_on_the_command_line_is_named_and_output_that_is_lost_is_a_failure() {
    let site = Site::start(ANY_SCRIPT);
    assert_failed(&site.run("exec", &["uptime"]), 2, "put -- before the program");
    assert_failed(&site.run("exec", &["--", "echo hi"]), 255, "a single word");
    assert_failed(&site.run("copy", &["key", ":key"]), 255, "a whole path");
    let full = || fs::File::options().write(true).open("/dev/full").unwrap();
    assert_eq!(site.script_command("echo lost", &[]).stdout(full()).output().unwrap().status.code(), Some(255));
    assert_eq!(site.script_command("echo lost >&2", &[]).stderr(full()).output().unwrap().status.code(), Some(255));
}

#[test]
fn output_that_has_been_removed_is_a_failure_and_is_not_asked_for_for_ever() {
    let site = Site::start(ANY_SCRIPT);
    succeeded(site.script("echo gone", &["--id", "j"]));
    fs::remove_file(site.folder.path("jobs/j.out")).unwrap();
    assert_failed(&site.run("job attach", &["j"]), 255, "stored output cannot be read");
}

#[test]
fn as_pid_1_a_node_reaps_what_its_jobs_leave_behind() {
    if !is_root() {
        return;
    }
    let mut site = Site::start(ANY_SCRIPT);
    site.kill();
    site.folder.write("node.yaml", &site.file);
    let mut unshare = Command::new("unshare");
    unshare.args(["--pid", "--fork", "--kill-child", "--mount-proc", env!("CARGO_BIN_EXE_proxy-sidecar")]);
    let _node = Running::start(unshare.args(["--config", "node.yaml"]).current_dir(site.path("")));
    wait_until("the node", || site.script("true", &[]).status.success());
    assert_eq!(site.script("sleep 0.1 & echo $! >orphan; exit 3", &[]).status.code(), Some(3));
    wait_until("the orphan to be reaped", || site.script("test ! -e /proc/$(cat orphan)", &[]).status.success());
}
