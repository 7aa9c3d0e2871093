//! Every kind of key, from a file and from a real `ssh-agent`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::site::*;
use crate::support::wait_until;

const KINDS: [&[&str]; 6] = [
    &["-t", "ed25519"],
    &["-t", "rsa", "-b", "2048"],
    &["-t", "rsa", "-b", "2048", "-m", "PEM"],
    &["-t", "ecdsa", "-b", "256"],
    &["-t", "ecdsa", "-b", "384"],
    &["-t", "ecdsa", "-b", "521"],
];

fn agent(site: &Site) -> Running {
    let agent = Running::start(Command::new("ssh-agent").args(["-D", "-a", &site.path("agent")]));
    wait_until("the agent", || site.folder.path("agent").exists());
    agent
}

fn add(site: &Site, key: &Key) {
    succeeded(Command::new("ssh-add").arg(&key.path).env("SSH_AUTH_SOCK", site.path("agent")).output().unwrap());
}

fn run_true(site: &Site, options: &[&str]) -> Command {
    let mut command = site.bare_command("exec");
    command.args(["--on", NODE]).args(options).args(["--", "true"]).env("HOME", site.path(""));
    command
}

#[test]
fn each_kind_signs_from_its_file_and_from_the_agent() {
    let site = Site::start("commands: [['true']]");
    let _agent = agent(&site);
    for (number, kind) in KINDS.into_iter().enumerate() {
        let name = format!("key{number}");
        let key = Key::of_kind(&site.folder, &name, &[kind, &["-N", ""]].concat());
        site.folder.write("signers", key.line("ann@ops"));
        succeeded(run_true(&site, &["--key", &name]).output().unwrap());
        // The earlier keys are still in the agent, and the node no longer knows them.
        add(&site, &key);
        fs::remove_file(&key.path).unwrap();
        for options in [&[][..], &["--key", &format!("{name}.pub")]] {
            succeeded(run_true(&site, options).env("SSH_AUTH_SOCK", site.path("agent")).output().unwrap());
        }
    }
}

#[test]
fn an_encrypted_key_asks_for_its_passphrase() {
    let site = Site::start("commands: [['true']]");
    let key = Key::of_kind(&site.folder, "locked", &["-t", "ed25519", "-N", "sesame"]);
    site.folder.write("signers", key.line("ann@ops"));
    let answering = |passphrase: &str| {
        let askpass = site.folder.write("askpass", format!("#!/bin/sh\necho {passphrase}\n"));
        fs::set_permissions(&askpass, Permissions::from_mode(0o700)).unwrap();
        let mut command = run_true(&site, &["--key", "locked"]);
        command.env("SSH_ASKPASS", askpass).env("SSH_ASKPASS_REQUIRE", "force").output().unwrap()
    };
    assert_failed(&answering("wrong"), 255, "ssh-keygen cannot use locked");
    succeeded(answering("sesame"));
}

#[test]
fn the_usual_file_comes_after_the_agent() {
    let site = Site::start("commands: [['true']]");
    let run = || run_true(&site, &[]).env("SSH_AUTH_SOCK", site.path("agent")).output().unwrap();
    assert_failed(&run(), 255, "there is no key to sign with: the SSH agent does not answer");
    assert_failed(&run_true(&site, &["--key", "signers"]).output().unwrap(), 255, "signers is not an SSH key");
    let _agent = agent(&site);
    add(&site, &Key::new(&site.folder, "unknown"));
    assert_failed(&run(), 255, "is not in the node's allowed_signers_file");
    fs::create_dir(site.folder.path(".ssh")).unwrap();
    fs::copy(&site.key.path, site.folder.path(".ssh/id_ed25519")).unwrap();
    succeeded(run());
}
