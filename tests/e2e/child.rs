//! The supervised child.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Folder, Sidecar, assert_contains, wait_until};

const FILE: &str = "
    embedded_gateway: {enabled: true}
    service: {implementation: box, specifier: one}
    relay: {enabled: true, listen: 'unix://relay.sock'}
    shutdown: {drain_timeout_ms: 1000}
";
/// Says when its traps are set, and then waits for as long as the sidecar lives.
const WAIT: &str = "echo ARMED; while kill -0 $PPID; do sleep 0.02; done";

fn supervise(file: &str, script: &str) -> Sidecar {
    Sidecar::spawn(&Folder::new(), file, |command| {
        command.args(["--", "sh", "-c", script]).envs([("AETHER_API_KEY", "secret"), ("OTHER", "kept")]);
    })
}

fn wait_line(sidecar: &Sidecar, line: &str) {
    wait_until(line, || sidecar.log().lines().any(|printed| printed == line));
}

#[test]
fn its_end_is_ours() {
    assert_eq!(supervise(FILE, "exit 7").wait_exit().code(), Some(7));
    assert_eq!(supervise(FILE, "kill -9 $$").wait_exit().code(), Some(137));
    let mut sidecar = Sidecar::spawn(&Folder::new(), FILE, |command| _ = command.args(["--", "./absent"]));
    assert_eq!(sidecar.wait_exit().code(), Some(1));
    assert_contains(&sidecar.log(), "cannot start ./absent");
    assert!(!sidecar.folder.path("relay.sock").exists());
}

#[test]
fn it_finds_the_socket_and_a_credential_only_without_a_relay() {
    let script = "test -S relay.sock; echo \"saw $? [$AETHER_API_KEY] $OTHER\"";
    wait_line(&supervise(FILE, script), "saw 0 [] kept");
    let without = "embedded_gateway: {enabled: true, listen: '127.0.0.1:0'}";
    wait_line(&supervise(without, script), "saw 1 [secret] kept");
    let with_key = "{enabled: true, api_keys: [{key: '${env:OTHER}', identities: ['*']}]}";
    wait_line(&supervise(&FILE.replacen("{enabled: true}", with_key, 1), "echo \"saw [$OTHER]\""), "saw []");
}

#[test]
#[cfg(target_os = "linux")]
fn it_cannot_read_our_environment() {
    let folder = Folder::new();
    folder.write("file.yaml", FILE.replace("\n    ", "\n"));
    // Root may read any process, so it runs the test without its capabilities.
    let is_root = folder.path("file.yaml").metadata().unwrap().uid() == 0;
    let mut command = Command::new(if is_root { "setpriv" } else { "env" });
    command.args(["--bounding-set=-all", "--inh-caps=-all"].iter().filter(|_| is_root));
    command.arg(env!("CARGO_BIN_EXE_proxy-sidecar")).current_dir(folder.path("")).env("LC_ALL", "C");
    let output = command.args(["--config", "file.yaml", "--", "sh", "-c", "cat /proc/$PPID/environ"]).output().unwrap();
    assert_contains(&String::from_utf8_lossy(&output.stderr), "environ: Permission denied");
}

#[test]
fn it_gets_signals_and_decides_what_they_mean() {
    let traps = "trap 'echo USR1' USR1; trap 'echo INT' INT; trap 'exit 1' HUP; trap 'exit 9' TERM";
    let mut sidecar = supervise(FILE, &format!("{traps}; {WAIT}"));
    wait_line(&sidecar, "ARMED");
    sidecar.reload(FILE);
    for (signal, line) in [(Signal::USR1, "USR1"), (Signal::INT, "INT")] {
        sidecar.signal(signal);
        wait_line(&sidecar, line);
    }
    wait_until("readiness", || sidecar.is_ready());
    sidecar.signal(Signal::TERM);
    assert_eq!(sidecar.wait_exit().code(), Some(9));
}

#[test]
fn one_that_ignores_sigterm_is_killed_at_the_deadline() {
    let mut sidecar = supervise(FILE, &format!("trap '' TERM; {WAIT}"));
    wait_line(&sidecar, "ARMED");
    sidecar.signal(Signal::TERM);
    assert_eq!(sidecar.wait_exit().code(), Some(137));
}

#[test]
#[ignore = "needs the right to make a PID namespace"]
fn as_pid_1_it_reaps_orphans() {
    let folder = Folder::new();
    folder.write("file.yaml", FILE.replace("\n    ", "\n"));
    // A zombie can still be signalled, so the loop ends only once the orphan is reaped.
    let script = "test $PPID = 1 || exit 1; orphan=$(sleep 0.1 >/dev/null & echo $!)
        for _ in $(seq 1000); do kill -0 $orphan || exit 7; sleep 0.02; done";
    let mut command = Command::new("unshare");
    command.args(["--pid", "--fork", env!("CARGO_BIN_EXE_proxy-sidecar")]).current_dir(folder.path(""));
    assert_eq!(
        command.args(["--config", "file.yaml", "--", "sh", "-c", script]).output().unwrap().status.code(),
        Some(7)
    );
}
