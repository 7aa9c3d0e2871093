//! Completions in a real shell, and the man pages.

use std::fs;
use std::process::Command;

use super::outcome;
use crate::support::{Folder, assert_contains};

#[test]
fn bash_completes_commands_and_their_options() {
    let folder = Folder::new();
    let script = folder.write("completions", outcome(folder.command().args(["completions", "bash"])).unwrap());
    let complete = r#"source "$0"; COMP_WORDS=(proxy-sidecar "$@"); COMP_CWORD=$#
        spec=($(complete -p proxy-sidecar)); "${spec[-2]}" proxy-sidecar "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        echo "${COMPREPLY[*]}""#;
    for (line, expected) in [("rev", "revoke"), ("token --u", "--uses"), ("job at", "attach")] {
        assert_eq!(
            outcome(Command::new("bash").args(["-c", complete]).arg(&script).args(line.split(' '))).unwrap(),
            expected
        );
    }
}

#[test]
fn zsh_takes_the_first_word_for_the_command() {
    assert_contains(
        &outcome(Folder::new().command().args(["completions", "zsh"])).unwrap(),
        "case $line[1] in\n            (demo)",
    );
}

#[test]
fn each_command_has_a_man_page() {
    let folder = Folder::new();
    outcome(folder.command().args(["manual", "."])).unwrap();
    assert_contains(&fs::read_to_string(folder.path("proxy-sidecar.1")).unwrap(), "proxy\\-sidecar\\-join(1)");
    assert_contains(&fs::read_to_string(folder.path("proxy-sidecar-join.1")).unwrap(), "\\-\\-label");
}
