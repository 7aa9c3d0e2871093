//! `copy`: files stay under their folders, and appear whole or not at all.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};

use rustix::fs::{CWD, Mode, mkfifoat};
use serde_json::json;

use super::site::*;
use crate::support::chain::GATEWAY_PORT;
use crate::support::grpc::{Payload, pb};
use crate::support::{Folder, noise, wait_until};

/// A folder with `inside` in it, and a context for that.
fn shelf(more: &str) -> (Folder, String) {
    let folder = Folder::new();
    fs::create_dir(folder.path("inside")).unwrap();
    let inside = folder.path("inside").display().to_string();
    (folder, format!("read: [{inside}], write: [{inside}], {more}"))
}

fn site(more: &str) -> Site {
    let (folder, context) = shelf(more);
    Site::with(&folder, &executor_yaml("jobs", &context, ""))
}

fn remote(site: &Site, name: &str) -> String {
    format!(":{}/{name}", site.path("inside"))
}

fn names(site: &Site, folder: &str) -> Vec<String> {
    let entries = fs::read_dir(site.folder.path(folder)).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn no_link_or_special_file_leads_out_of_a_folder() {
    let site = site("");
    let secret = site.folder.write("secret", "kept");
    site.folder.write("up", "new");
    let inside = site.folder.path("inside");
    symlink(&secret, inside.join("absolute")).unwrap();
    symlink("../secret", inside.join("relative")).unwrap();
    symlink("..", inside.join("parent")).unwrap();
    symlink("../planted", inside.join("dangling")).unwrap();
    mkfifoat(CWD, inside.join("fifo"), Mode::RWXU).unwrap();
    for (name, cause) in [
        ("absolute", "leads out"),
        ("relative", "leads out"),
        ("parent/secret", "leads out"),
        ("../secret", "a path with .."),
        ("fifo", "not a regular file"),
        ("missing/", "No such file"),
    ] {
        assert_failed(&site.run("copy", &[&remote(&site, name), "down"]), 255, cause);
        assert_failed(&site.run("copy", &["up", &remote(&site, name)]), 255, cause);
    }
    assert_failed(&site.run("copy", &["up", &remote(&site, "dangling")]), 255, "not a regular file");
    assert_failed(&site.run("copy", &["up", &remote(&site, "parent")]), 255, "leads out");
    fs::hard_link(&secret, inside.join("hard")).unwrap();
    assert_failed(&site.run("copy", &[&remote(&site, "hard"), "down"]), 255, "hard link");
    succeeded(site.run("copy", &["up", &remote(&site, "hard")]));
    assert_eq!(fs::read(secret).unwrap(), b"kept");
    assert!(!names(&site, "").iter().any(|name| name == "down" || name == "planted" || name.starts_with(".proxy")));
}

#[test]
fn a_copy_follows_links_within_the_folder_and_keeps_modes() {
    let site = site("");
    let inside = site.folder.path("inside");
    fs::create_dir(inside.join("v2")).unwrap();
    symlink(inside.join("v2"), inside.join("current")).unwrap();
    let mode = || inside.join("v2/tool").metadata().unwrap().mode() & 0o7777;
    fs::set_permissions(site.folder.write("tool", ""), Permissions::from_mode(0o4750)).unwrap();
    succeeded(site.run("copy", &["tool", &remote(&site, "current")]));
    assert_eq!(mode(), 0o750);
    site.folder.write("tool", "second");
    succeeded(site.run("copy", &["tool", &remote(&site, "current/tool")]));
    assert_eq!(mode(), 0o750);
    fs::create_dir(site.folder.path("out")).unwrap();
    let local_mode = || site.folder.path("out/tool").metadata().unwrap().mode() & 0o7777;
    succeeded(site.run("copy", &[&remote(&site, "current/tool"), "out", "--detach"]));
    assert_eq!(local_mode(), 0o600);
    fs::set_permissions(site.folder.path("out/tool"), Permissions::from_mode(0o666)).unwrap();
    succeeded(site.run("copy", &[&remote(&site, "current/tool"), "out"]));
    assert_eq!(local_mode(), 0o666);
    assert_eq!(fs::read(site.folder.path("out/tool")).unwrap(), b"second");
}

#[test]
fn an_upload_that_is_changed_or_cut_leaves_the_old_file() {
    let mut site = site("");
    let run_key = Key::new(&site.folder, "run");
    let path = site.folder.write("inside/file", "old");
    let args = json!({"path": path, "size": 4, "blake3": blake3::hash(b"good").to_string()});
    let upload = |site: &Site, id: &str, from: u64, body: &str| {
        let order = site.order(json!({"id": id, "tool": "file.write", "args": args, "key": run_key.fingerprint()}));
        site.post_as(&site.key, "/orders?detach", &order);
        site.follow_up(&run_key, &json!({"node": NODE, "job": id, "action": {"upload": {"from": from}}}), body).text()
    };
    for (id, body) in [("changed", "evil"), ("longer", "good and evil")] {
        upload(&site, id, 0, body);
        assert_failed(&site.run("job attach", &[id]), 255, "does not match the order's size and digest");
    }
    upload(&site, "cut", 0, "go");
    site.restart(|_| {});
    assert_eq!((fs::read(&path).unwrap(), names(&site, "inside")), (b"old".into(), vec!["file".to_owned()]));

    for (from, body) in [(0, "go"), (0, "go"), (3, "d")] {
        assert_eq!(upload(&site, "in-parts", from, body), "{\"taken\":2}\n");
    }
    upload(&site, "in-parts", 2, "od");
    wait_until("the new file", || fs::read(&path).unwrap() == b"good");
}

#[test]
fn an_upload_goes_on_after_a_lost_link() {
    let (folder, context) = shelf("");
    let (site, meddler) = Site::meddled(&folder, &context);
    let data = noise(40 << 20);
    site.folder.write("up", &data);
    let (stalled, stall) = std::sync::mpsc::channel();
    let mut passed = 0;
    meddler.inflict(move |envelope| {
        passed += if envelope.number == pb::ProxyHttpBodyChunk::DOWN { envelope.payload.len() } else { 0 };
        if passed > 3 << 20 && stalled.send(()).is_ok() { vec![] } else { vec![envelope] }
    });
    let mut copy = Running::start(&mut site.command("copy", &["up", &remote(&site, "file")]));
    stall.recv().unwrap();
    drop(stall);
    assert!(names(&site, "inside").is_empty());
    meddler.cut(Some(site.gateway.address(GATEWAY_PORT)));
    assert_eq!(copy.wait_code(), Some(0));
    assert!(fs::read(site.folder.path("inside/file")).unwrap() == data);
}

#[test]
fn the_contexts_user_holds_for_files_and_programs_alike() {
    if !is_root() {
        return;
    }
    let site = site(&format!("user: nobody, {ANY_SCRIPT}"));
    let set_mode = |name, mode| fs::set_permissions(site.folder.path(name), Permissions::from_mode(mode)).unwrap();
    site.folder.write("up", "new");
    site.folder.write("inside/roots", "kept");
    set_mode("", 0o755);
    set_mode("inside/roots", 0o660);
    assert_failed(&site.run("copy", &["up", &remote(&site, "new")]), 255, "Permission denied");
    set_mode("inside", 0o777);
    assert_failed(&site.run("copy", &[&remote(&site, "roots"), "down"]), 255, "Permission denied");
    assert_failed(&site.run("copy", &["up", &remote(&site, "roots")]), 255, "Permission denied");
    succeeded(site.run("copy", &["up", &remote(&site, "new")]));
    let new = site.folder.path("inside/new").metadata().unwrap();
    assert_eq!((new.uid(), new.gid()), (65534, 65534));
    set_mode("inside/roots", 0o666);
    succeeded(site.run("copy", &["up", &remote(&site, "roots")]));
    assert_eq!(site.folder.path("inside/roots").metadata().unwrap().mode() & 0o777, 0o606);
    assert_eq!(succeeded(site.script("id -u; id -G >/dev/stdout", &[])), "65534\n65534\n");
    site.node.reload(&site.file.replace("nobody", "no-such-user"));
    assert_failed(&site.script("true", &[]), 255, "no-such-user does not exist");
}

#[test]
fn a_listed_folder_is_no_link_that_another_user_has_made() {
    if !is_root() {
        return;
    }
    let site = site("");
    fs::rename(site.folder.path("inside"), site.folder.path("elsewhere")).unwrap();
    site.folder.write("elsewhere/file", "secret");
    symlink("elsewhere", site.folder.path("inside")).unwrap();
    succeeded(site.run("copy", &[&remote(&site, "file"), "down"]));
    for (link_owner, parent_owner) in [(65534, 0), (0, 65534)] {
        lchown(site.folder.path("inside"), Some(link_owner), None).unwrap();
        lchown(site.folder.path(""), Some(parent_owner), None).unwrap();
        assert_failed(&site.run("copy", &[&remote(&site, "file"), "down"]), 255, "leads out");
        assert_failed(&site.run("copy", &["down", &remote(&site, "new")]), 255, "leads out");
    }
}
