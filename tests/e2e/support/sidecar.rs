//! The binary under test, as a child process.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

use super::{http, wait_for, wait_until};

/// A temporary working directory. It lasts as long as any process that runs in it.
#[derive(Clone)]
pub struct Folder(Arc<TempDir>);

impl Folder {
    pub fn new() -> Self {
        Self(Arc::new(TempDir::new().unwrap()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Replaces a file in one step, so that nothing reads half of it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let draft = NamedTempFile::new_in(&*self.0).unwrap();
        fs::write(&draft, content).unwrap();
        draft.persist(self.path(name)).unwrap();
        self.path(name)
    }

    /// The binary, to be run here with an empty environment.
    pub fn command(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_proxy-sidecar"));
        command.current_dir(&*self.0).env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
    }
}

/// A running process. Dropping it kills it, fails the test if it panicked, and prints its log if the test failed.
pub struct Sidecar {
    pub folder: Folder,
    config: NamedTempFile,
    log: NamedTempFile,
    child: Child,
}

impl Sidecar {
    /// Starts a process and waits until it is ready. `yaml` may be indented, and gets an admin port if it has none.
    #[track_caller]
    pub fn start(yaml: &str) -> Self {
        Self::spawn(&Folder::new(), yaml, |_| {}).ready()
    }

    /// Does not wait. `adjust` can add arguments and environment variables.
    pub fn spawn(folder: &Folder, yaml: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let [config, log] = [(); 2].map(|()| NamedTempFile::new_in(&*folder.0).unwrap());
        fs::write(&config, complete(yaml)).unwrap();
        let output = File::options().append(true).open(&log).unwrap();
        let mut command = folder.command();
        command.arg("--config").arg(config.path());
        command.stdin(Stdio::null()).stdout(output.try_clone().unwrap()).stderr(output);
        adjust(&mut command);
        Self { folder: folder.clone(), config, log, child: command.spawn().unwrap() }
    }

    #[track_caller]
    pub fn ready(mut self) -> Self {
        wait_until("readiness", || {
            assert_eq!(self.child.try_wait().unwrap(), None, "the process ended");
            self.listening("admin.listen").is_some() && self.is_ready()
        });
        self
    }

    pub fn is_ready(&self) -> bool {
        self.admin("/readyz").status() == 200
    }

    /// The binary with a command, such as `status`, on this process's file.
    pub fn command(&self, name: &str) -> Command {
        let mut command = self.folder.command();
        command.args([name, "--config"]).arg(self.config.path());
        command
    }

    /// Where the listener of a key, such as `initiator.listen.bind`, was last bound.
    #[track_caller]
    pub fn address(&self, key: &str) -> SocketAddr {
        wait_for(key, || self.listening(key))
    }

    fn listening(&self, key: &str) -> Option<SocketAddr> {
        let line = self.logged("listening").into_iter().rfind(|line| line["key"] == key)?;
        line["address"].as_str()?.parse().ok()
    }

    /// Standard error and standard output so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into()
    }

    /// The JSON lines that contain `text`.
    pub fn logged(&self, text: &str) -> Vec<Value> {
        self.log().lines().filter(|line| line.contains(text)).flat_map(serde_json::from_str).collect()
    }

    #[track_caller]
    pub fn wait_log(&self, text: &str) -> Value {
        wait_for(&format!("{text:?} in the log"), || self.logged(text).pop())
    }

    #[track_caller]
    pub fn admin(&self, path: &str) -> http::Message {
        http::get(self.address("admin.listen"), path)
    }

    /// The sum of the series that have this name, less its prefix, and every one of `labels`, such as `result="ok"`.
    #[track_caller]
    pub fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let (page, name) = (self.admin("/metrics").text(), format!("proxy_sidecar_{name}"));
        let samples = page.lines().filter_map(|line| line.rsplit_once(' '));
        samples
            .filter(|(series, _)| series.split('{').next() == Some(&name))
            .filter(|(series, _)| labels.iter().all(|label| series.contains(label)))
            .map(|(_, value)| value.parse::<f64>().unwrap())
            .sum()
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// The most memory that it has had, in bytes.
    pub fn peak_memory(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Replaces the file, and tells the process nothing.
    pub fn rewrite(&self, yaml: &str) {
        self.folder.write(self.config.path().file_name().unwrap().to_str().unwrap(), complete(yaml));
    }

    #[track_caller]
    pub fn reload(&self, yaml: &str) {
        self.try_reload(yaml).unwrap();
    }

    /// Replaces the file and sends SIGHUP. An error is the reason that the process logged.
    #[track_caller]
    pub fn try_reload(&self, yaml: &str) -> Result<(), String> {
        let outcomes = || [self.logged("\"config reloaded"), self.logged("\"config not reloaded")];
        let [accepted, refused] = outcomes().map(|lines| lines.len());
        self.rewrite(yaml);
        self.signal(Signal::HUP);
        wait_for("the reload", || match outcomes() {
            [lines, _] if lines.len() > accepted => Some(Ok(())),
            [_, lines] => lines.get(refused).map(|line| Err(line["reason"].to_string())),
        })
    }

    #[track_caller]
    pub fn wait_exit(&mut self) -> ExitStatus {
        wait_for("the process to end", || self.child.try_wait().unwrap())
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let log = self.log();
        if thread::panicking() {
            eprintln!("--- file\n{}--- log\n{log}", fs::read_to_string(&self.config).unwrap_or_default());
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

/// Removes the indentation that a text has in a test, and adds the admin port.
fn complete(yaml: &str) -> String {
    let lines = || yaml.lines().filter(|line| !line.trim().is_empty());
    let margin = lines().map(|line| line.len() - line.trim_start().len()).min().unwrap_or_default();
    let yaml: String = lines().flat_map(|line| [&line[margin..], "\n"]).collect();
    if yaml.lines().any(|line| line.starts_with("admin:")) { yaml } else { yaml + "admin: {listen: '127.0.0.1:0'}\n" }
}
