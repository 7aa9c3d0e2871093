//! Troubles that pass by themselves, and so must not end the process or stop its traffic.

use std::fs::{self, File};
use std::io::Write;

use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::Signal;

use crate::support::chain::{HTTP_PORT, http_backend};
use crate::support::{Folder, Sidecar, http};

fn all_in_one(answer: &'static str, sections: &str) -> String {
    let backend = http_backend(http::backend(move |_| http::ok(answer)), "");
    format!(
        "embedded_gateway: {{enabled: true}}\nservice: {{implementation: api, specifier: one}}\n\
         terminator: {{enabled: true, backends: [{backend}]}}\n\
         initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::api'}}}}\n\
         admin: {{listen: '127.0.0.1:0'}}\n{sections}"
    )
}

fn served(sidecar: &Sidecar) -> String {
    http::get(sidecar.address(HTTP_PORT), "/").text()
}

#[test]
fn a_reload_that_hangs_holds_up_neither_traffic_nor_a_stop() {
    let folder = Folder::new();
    let path = folder.write("pipe.yaml", all_in_one("old", ""));
    let mut sidecar = Sidecar::spawn(&folder, "", |command| {
        command.arg("--config").arg(&path);
    })
    .ready();
    fs::remove_file(&path).unwrap();
    mkfifoat(CWD, &path, Mode::RWXU).unwrap();
    let begin_reload = || {
        sidecar.signal(Signal::HUP);
        // This returns once the process has opened the other end.
        File::options().write(true).open(&path).unwrap()
    };

    let mut pipe = begin_reload();
    assert_eq!(served(&sidecar), "old");
    pipe.write_all(all_in_one("new", "").as_bytes()).unwrap();
    drop(pipe);
    sidecar.wait_log("config reloaded");
    assert_eq!(served(&sidecar), "new");

    let _silent = begin_reload();
    sidecar.signal(Signal::TERM);
    assert!(sidecar.wait_exit().success());
}

#[test]
fn a_hangup_during_the_first_load_is_a_reload() {
    let folder = Folder::new();
    let path = folder.path("pipe.yaml");
    mkfifoat(CWD, &path, Mode::RWXU).unwrap();
    let sidecar = Sidecar::spawn(&folder, "", |command| {
        command.arg("--config").arg(&path);
    });
    let mut pipe = File::options().write(true).open(&path).unwrap();
    folder.write("pipe.yaml", all_in_one("new", ""));
    sidecar.signal(Signal::HUP);
    pipe.write_all(all_in_one("old", "").as_bytes()).unwrap();
    drop(pipe);
    sidecar.wait_log("config reloaded");
    assert_eq!(served(&sidecar.ready()), "new");
}

#[cfg(target_os = "linux")]
mod limits {
    use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

    use super::*;
    use crate::support::wait_until;

    /// `None` lifts it as far as it goes.
    fn limit(sidecar: &Sidecar, resource: Resource, current: Option<u64>) {
        let maximum = getrlimit(resource).maximum;
        prlimit(Some(sidecar.pid()), resource, Rlimit { current: current.or(maximum), maximum }).unwrap();
    }

    #[test]
    fn lines_that_find_no_room_are_counted_and_later_ones_are_written() {
        let sidecar = Sidecar::start(&all_in_one("hello", "audit: {path: audit.jsonl}"));
        limit(&sidecar, Resource::Fsize, Some(0));
        assert_eq!(served(&sidecar), "hello");
        assert_eq!(http::get(sidecar.address(HTTP_PORT), "/../refused").status(), 403);
        for lost in ["audit_dropped_total", "log_dropped_total"] {
            wait_until(lost, || sidecar.metric(lost, &[]) > 0.0);
        }
        limit(&sidecar, Resource::Fsize, None);
        http::get(sidecar.address(HTTP_PORT), "/later");
        let audit = sidecar.folder.path("audit.jsonl");
        wait_until("an audit line", || fs::read_to_string(&audit).unwrap().contains("/later"));
    }

    #[test]
    fn a_lack_of_descriptors_fails_a_reload_and_passes() {
        let sidecar = Sidecar::start(&all_in_one("old", "audit: {path: audit.jsonl}"));
        let new = all_in_one("new", "audit: {path: audit.jsonl}");
        limit(&sidecar, Resource::Nofile, Some(3));
        let mut waiting = http::Connection::open(sidecar.address(HTTP_PORT));
        waiting.send(http::GET);
        assert!(sidecar.try_reload(&new).unwrap_err().contains("open files"));
        limit(&sidecar, Resource::Nofile, None);
        assert_eq!(waiting.receive().text(), "old");
        sidecar.reload(&new);
        assert_eq!(served(&sidecar), "new");
    }
}
