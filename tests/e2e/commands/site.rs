//! A gateway, a node with an executor, and a desk that commands it.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::chain::{GATEWAY_PORT, HTTP_PORT, client_yaml, gateway_yaml};
use crate::support::meddler::Meddler;
use crate::support::{Folder, Sidecar, assert_contains, http, wait_for};

pub const NODE: &str = "sv::node::one";
pub const ANY_SCRIPT: &str = "commands: [[sh, -c, '*']]";

/// An SSH key, as `ssh-keygen` makes and uses it.
pub struct Key {
    pub path: PathBuf,
}

impl Key {
    pub fn new(folder: &Folder, name: &str) -> Self {
        Self::of_kind(folder, name, &["-t", "ed25519", "-N", ""])
    }

    pub fn of_kind(folder: &Folder, name: &str, kind: &[&str]) -> Self {
        let path = folder.path(name);
        succeeded(Command::new("ssh-keygen").args(["-q", "-C", "", "-f"]).arg(&path).args(kind).output().unwrap());
        Self { path }
    }

    /// Its line in a signers file.
    pub fn line(&self, principals_and_options: &str) -> String {
        format!("{principals_and_options} {}", fs::read_to_string(self.path.with_extension("pub")).unwrap())
    }

    pub fn fingerprint(&self) -> String {
        let listed = succeeded(Command::new("ssh-keygen").arg("-lf").arg(&self.path).output().unwrap());
        listed.split(' ').nth(1).unwrap().to_owned()
    }

    pub fn sign(&self, namespace: &str, message: &str) -> String {
        let mut command = Command::new("ssh-keygen");
        command.args(["-q", "-Y", "sign", "-n", namespace, "-f"]).arg(&self.path);
        let armoured = succeeded(with_input(&mut command, message.as_bytes()));
        armoured.lines().filter(|line| !line.starts_with('-')).collect()
    }
}

pub struct Site {
    pub folder: Folder,
    pub key: Key,
    pub node: Sidecar,
    /// It has an initiator that leads to the executor, for requests that the command line would not make.
    pub gateway: Sidecar,
    pub file: String,
}

/// `context` has the keys of the one context `ops`, and `more` further keys of the section.
pub fn executor_yaml(name: &str, context: &str, more: &str) -> String {
    let contexts = format!("[{{name: ops, signers: ['*@ops'], {context}}}]");
    format!(
        "executor: {{enabled: true, state_dir: {name}, allowed_signers_file: signers, contexts: {contexts}, {more}}}\n"
    )
}

/// An initiator that leads to the node's executor.
pub fn front_yaml() -> String {
    let target = format!("target: {{topic: '{NODE}', backend_name: executor}}");
    format!("initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, {target}}}\n")
}

impl Site {
    pub fn start(context: &str) -> Self {
        Self::with(&Folder::new(), &executor_yaml("jobs", context, ""))
    }

    pub fn with(folder: &Folder, sections: &str) -> Self {
        Self::build(folder, sections, |gateway| gateway)
    }

    /// The meddler stands before the node.
    pub fn meddled(folder: &Folder, context: &str) -> (Self, Meddler) {
        let mut meddler = None;
        let sections = executor_yaml("jobs", context, "");
        let site = Self::build(folder, &sections, |gateway| meddler.insert(Meddler::before(gateway)).address);
        (site, meddler.unwrap())
    }

    fn build(folder: &Folder, sections: &str, way: impl FnOnce(SocketAddr) -> SocketAddr) -> Self {
        let gateway =
            Sidecar::start(&(gateway_yaml("") + &front_yaml() + "service: {implementation: front, specifier: one}"));
        let address = gateway.address(GATEWAY_PORT);
        let key = Key::new(folder, "key");
        folder.write("signers", key.line("ann@ops"));
        folder.write("desk.yaml", format!("gateway: {{address: '{address}', insecure: true}}"));
        let file = client_yaml(way(address), "node") + sections + "audit: {path: audit}\n";
        let node = Sidecar::spawn(folder, &file, |_| {}).ready();
        Self { folder: folder.clone(), key, node, gateway, file }
    }

    /// Kills the node, and starts it again after `adjust` has changed its command.
    pub fn restart(&mut self, adjust: impl FnOnce(&mut Command)) {
        self.kill();
        self.node = Sidecar::spawn(&self.folder, &self.file, adjust).ready();
    }

    pub fn kill(&mut self) {
        // It may have ended by itself.
        let _ = rustix::process::kill_process(self.node.pid(), Signal::KILL);
        self.node.wait_exit();
    }

    pub fn path(&self, name: &str) -> String {
        self.folder.path(name).display().to_string()
    }

    /// `command` may be two words. It names no nodes and no key.
    pub fn bare_command(&self, command: &str) -> Command {
        let mut program = self.folder.command();
        program.args(command.split(' ')).args(["--config", "desk.yaml"]).stdin(Stdio::null());
        program
    }

    pub fn command(&self, command: &str, args: &[&str]) -> Command {
        let mut program = self.bare_command(command);
        program.args(["--on", NODE, "--key", "key"]).args(args);
        program
    }

    pub fn run(&self, command: &str, args: &[&str]) -> Output {
        self.command(command, args).output().unwrap()
    }

    /// The script runs in the site's folder.
    pub fn script_command(&self, script: &str, options: &[&str]) -> Command {
        let mut command = self.command("exec", options);
        command.args(["--", "sh", "-c", &format!("cd {}; {script}", self.path(""))]);
        command
    }

    pub fn script(&self, script: &str, options: &[&str]) -> Output {
        self.script_command(script, options).output().unwrap()
    }

    pub fn spawn(&self, script: &str, options: &[&str]) -> Running {
        Running::start(&mut self.script_command(script, options))
    }

    pub fn state(&self, id: &str) -> Value {
        let jobs = json_lines(&self.run("job list", &["--json"]));
        jobs.into_iter().find(|job| job["id"] == id).unwrap_or_default()["state"].clone()
    }

    /// What a job has written to the file `marks`.
    pub fn marks(&self) -> String {
        fs::read_to_string(self.folder.path("marks")).unwrap_or_default()
    }

    /// The process whose id a job writes to this file.
    pub fn wait_pid(&self, name: &str) -> u32 {
        wait_for(name, || fs::read_to_string(self.folder.path(name)).ok()?.strip_suffix('\n')?.parse().ok())
    }

    /// An order that adds a line to `marks`, with `changes` in place of its fields.
    pub fn order(&self, changes: Value) -> String {
        let argv = ["sh", "-c", &format!("echo ran >>{}; echo hello", self.path("marks"))];
        let mut order =
            json!({"id": "one", "nodes": [NODE], "expires": in_seconds(300), "tool": "exec", "args": {"argv": argv}});
        order.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        order.to_string()
    }

    pub fn post(&self, order: &str) -> http::Message {
        self.post_as(&self.key, "/orders", order)
    }

    pub fn post_as(&self, key: &Key, path: &str, order: &str) -> http::Message {
        self.request(&format!("POST {path} HTTP/1.1\r\nx-signature: {}", key.sign("proxy-sidecar", order)), order)
    }

    pub fn follow_up(&self, key: &Key, request: &Value, body: &str) -> http::Message {
        let signature = key.sign("proxy-sidecar-job", &request.to_string());
        self.request(&format!("POST /jobs HTTP/1.1\r\nx-request: {request}\r\nx-signature: {signature}"), body)
    }

    pub fn request(&self, head: &str, body: &str) -> http::Message {
        http::ask(self.gateway.address(HTTP_PORT), http::with_body(&format!("{head}\r\nhost: test"), body))
    }
}

/// A command whose input and output the test holds. Dropping it kills it.
pub struct Running {
    pub child: Child,
    pub stdout: BufReader<ChildStdout>,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { stdout: BufReader::new(child.stdout.take().unwrap()), child }
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    pub fn write(&mut self, text: &str) {
        self.child.stdin.as_ref().unwrap().write_all(text.as_bytes()).unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn wait_code(&mut self) -> Option<i32> {
        wait_for("the command to end", || self.child.try_wait().unwrap()).code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn in_seconds(seconds: i64) -> String {
    let (now, span) = (SystemTime::now(), Duration::from_secs(seconds.unsigned_abs()));
    humantime::format_rfc3339_seconds(if seconds < 0 { now - span } else { now + span }).to_string()
}

pub fn with_input(command: &mut Command, input: &[u8]) -> Output {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    std::thread::scope(|scope| {
        // The command need not read it all.
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    })
}

/// Returns its standard output.
#[track_caller]
pub fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}: {}", output.status, String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn assert_failed(output: &Output, code: i32, cause: &str) {
    assert_contains(&String::from_utf8_lossy(&output.stderr), cause);
    assert_eq!(output.status.code(), Some(code));
}

#[track_caller]
pub fn assert_refused(answer: &http::Message, status: u16, cause: &str) {
    assert_contains(&answer.text(), cause);
    assert_eq!(answer.status(), status);
}

pub fn json_lines(output: &Output) -> Vec<Value> {
    str::from_utf8(&output.stdout).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn is_alive(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// For what only root can set up.
pub fn is_root() -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        // Unlike `eprintln!`, this is not captured.
        std::io::stderr().write_all(b"SKIPPED: a test of the executor needs root\n").unwrap();
    }
    is_root
}
