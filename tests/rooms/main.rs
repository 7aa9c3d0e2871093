//! The shape of `src`: a room uses only rooms below it, and no two files import each other.

mod imports;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use self::imports::{Import, imports};

/// From the top. Rooms on one floor do not use each other, except on the lowest.
const FLOORS: [&[&str]; 13] = [
    &["lib", "fuzzing"],
    &["cli"],
    &["app"],
    &["terminator", "initiator", "relay", "executor", "portal"],
    &["outbound"],
    &["context", "opening", "orders", "gateway"],
    &["fleet"],
    &["link"],
    &["identity", "observe"],
    &["config"],
    &["exchange"],
    &["flow", "policy"],
    &["wire", "limits", "net", "failure", "background", "children"],
];

fn room(file: &str) -> &str {
    file.split(['/', '.']).next().unwrap()
}

fn floor(room: &str) -> usize {
    FLOORS.iter().position(|rooms| rooms.contains(&room)).unwrap_or_else(|| panic!("{room} needs a place in FLOORS"))
}

fn upward(imports: &BTreeSet<Import>) -> Vec<String> {
    let is_allowed = |user, used| user == used || floor(user) < floor(used) || floor(used) == FLOORS.len() - 1;
    let wrong = imports.iter().filter(|import| !is_allowed(room(&import.user), room(&import.used)));
    wrong.map(|import| format!("{} uses {} of {}", import.user, import.name, import.used)).collect()
}

fn mutual(imports: &BTreeSet<Import>) -> Vec<String> {
    let uses = imports.iter().filter(|import| !import.is_re_export);
    let pairs: BTreeSet<_> = uses.clone().map(|import| (&import.user, &import.used)).collect();
    let wrong = uses.filter(|import| pairs.contains(&(&import.used, &import.user)));
    wrong.map(|import| format!("{} uses {} of {}", import.user, import.name, import.used)).collect()
}

fn ours() -> BTreeSet<Import> {
    imports(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"))
}

#[test]
fn a_room_uses_only_rooms_below_it() {
    let wrong = upward(&ours());
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn no_two_files_import_each_other() {
    let wrong = mutual(&ours());
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_fault_is_found_behind_a_re_export_or_in_a_macro_and_not_in_a_test_or_a_comment() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("config")).unwrap();
    for (file, text) in [
        ("lib.rs", "mod config; mod net;"),
        ("config/mod.rs", "mod load; mod model; pub use self::{load::read as load, model::*};"),
        ("config/load.rs", "use super::Model; pub fn read() {}"),
        ("config/model.rs", "pub struct Model; fn f() { assert!(super::load::read()); }"),
        (
            "net.rs",
            "// crate::config::load\nuse crate::config::{Model}; #[cfg(test)] mod tests { use crate::config::load; }",
        ),
    ] {
        fs::write(folder.path().join(file), text).unwrap();
    }
    let found = imports(folder.path());
    assert_eq!(upward(&found), ["net.rs uses Model of config/model.rs"]);
    assert_eq!(
        mutual(&found),
        ["config/load.rs uses Model of config/model.rs", "config/model.rs uses read of config/load.rs"]
    );
}
